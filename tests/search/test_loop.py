import math
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster

import gpvoc
from gpvoc.envs import BanditTree, ChoiceTree
from tests.problems import Arms


class Flaky(Arms):
    """Fails in the given way on the given calls."""

    def __init__(self, calls, fault):
        super().__init__()
        self.calls, self.fault = calls, fault

    def payoff(self, state, rng):
        value = super().payoff(state, rng)
        if len(self.pulls) not in self.calls:
            return value
        if isinstance(self.fault, BaseException):
            raise self.fault
        return self.fault


@pytest.mark.parametrize("fault", [OSError("disk"), math.nan, KeyboardInterrupt()])
def test_a_failure_is_raised_and_the_search_can_go_on(fault):
    planner = gpvoc.Planner(Flaky({6}, fault))
    expected = KeyboardInterrupt if isinstance(fault, KeyboardInterrupt) else gpvoc.RolloutError
    with pytest.raises(expected) as caught:
        planner.plan("root", 10)
    search = caught.value.search
    assert search.rollouts == 5
    assert planner.plan(search, 10).rollouts == 10
    assert search.belief.mean.isfinite().all()


@pytest.mark.parametrize("fault", [OSError("disk"), math.nan])
def test_failures_can_be_skipped_but_not_for_ever(fault):
    decision = gpvoc.Planner(Flaky(range(2, 100, 2), fault)).plan("root", 30, on_error="skip")
    assert (decision.rollouts, decision.failures) == (30, 29)
    with pytest.raises(gpvoc.RolloutError, match="21 rollouts failed in a row"):
        gpvoc.Planner(Flaky(range(100), fault)).plan("root", 30, on_error="skip")


@pytest.mark.parametrize("policy", [None, "uct", "thompson"])
def test_a_leaf_that_always_fails_does_not_stall_the_search(policy):
    decision = gpvoc.Planner(Arms((0, math.nan, 1), 0.1), policy).plan("root", 60, on_error="skip")
    assert (decision.action, decision.rollouts) == (2, 60)
    assert decision.failures <= 5


def test_workers_do_not_wait_for_the_slowest():
    arms, others_done, first = Arms(), threading.Event(), threading.Lock()
    payoff = arms.payoff

    def slow_once(state, rng):
        if first.acquire(blocking=False):
            assert others_done.wait(60)
        elif len(arms.pulls) >= 15:
            others_done.set()
        return payoff(state, rng)

    arms.payoff = slow_once
    with ThreadPoolExecutor(2) as pool:
        decision = gpvoc.Planner(arms).plan("root", 20, executor=pool)
    assert decision.rollouts == len(arms.pulls) == 20


def test_every_worker_is_kept_busy():
    everyone = threading.Barrier(8, timeout=60)
    tree = ChoiceTree({"x": range(20)}, lambda design: everyone.wait())
    with ThreadPoolExecutor(8) as pool:
        assert gpvoc.Planner(tree).plan((), 16, executor=pool).rollouts == 16


def test_rollouts_under_way_are_kept_when_another_fails():
    everyone = threading.Barrier(4, timeout=60)
    tree = ChoiceTree({"x": range(20)}, lambda design: 1 / everyone.wait())
    with (
        ThreadPoolExecutor(4) as pool,
        pytest.raises(gpvoc.RolloutError, match="ZeroDivision") as caught,
    ):
        gpvoc.Planner(tree).plan((), 4, executor=pool)
    assert caught.value.search.rollouts == 3


def test_processes_give_the_same_result_as_no_executor():
    planner = gpvoc.Planner(BanditTree(4))
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert planner.plan((0, 0), 12, executor=pool) == planner.plan((0, 0), 12)


def test_a_dask_cluster_survives_a_killed_worker():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))

        def kill_midway(search):
            if search.rollouts == 10:
                os.kill(victim, signal.SIGKILL)

        planner = gpvoc.Planner(BanditTree(3))
        decision = planner.plan((0, 0), 30, executor=client.get_executor(), progress=kill_midway)
        assert (decision.rollouts, decision.failures) == (30, 0)
        assert victim not in client.run(os.getpid, on_error="ignore").values()


def test_a_network_scores_whole_batches():
    tree, sizes = BanditTree(18), []
    network = torch.nn.Linear(1, 1).requires_grad_()
    torch.nn.init.ones_(network.weight)

    def score(states):
        sizes.append(len(states))
        return network(torch.tensor([tree.features(state) for state in states]))

    decision = gpvoc.Planner(tree, batch_rollout=score).plan(tree.root, 40, batch=16)
    assert (sizes, decision.action) == ([16, 16, 8], "right")


def test_a_batch_of_the_wrong_size_is_named():
    planner = gpvoc.Planner(BanditTree(), depth=2, batch_rollout=lambda states: np.zeros(3))
    with pytest.raises(gpvoc.RolloutError, match=r"shape \(3,\) for 16 states"):
        planner.plan((0, 0), 16)
