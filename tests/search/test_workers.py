import os
import signal
import tempfile
import threading
import time
import traceback
import weakref
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster

import gpvoc
from gpvoc.envs import ChoiceTree

LOCAL = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}


class TwoArgumentError(Exception):
    def __init__(self, step, residual):
        super().__init__(f"step {step}, residual {residual}")


def diverging(design):
    if design["x"] == 1:
        raise TwoArgumentError(3, 1e9)
    return design["x"]


def planner_of(score, size=3):
    return gpvoc.Planner(ChoiceTree({"x": range(size)}, score))


def test_a_process_pool_outlives_any_exception_and_an_unsendable_problem():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        with pytest.raises(gpvoc.RolloutError, match="residual") as caught:
            planner_of(diverging).plan((), 3, executor=pool)
        assert "in diverging" in "".join(traceback.format_exception(caught.value))
        with pytest.raises(gpvoc.ProblemError, match="cannot be sent") as caught:
            planner_of(lambda design: 0).plan((), 3, executor=pool, on_error="skip")
        assert caught.value.search.decision().failures == 0
        assert planner_of(diverging).plan((), 2, executor=pool, on_error="skip").action == 2


def test_a_failure_holds_on_to_nothing():
    held = weakref.WeakSet()

    def leaky(design):
        held.add(model := threading.Event())
        raise MemoryError(type(model))

    with ThreadPoolExecutor(1) as pool, pytest.raises(gpvoc.RolloutError) as caught:
        planner_of(leaky).plan((), 1, executor=pool)
    assert isinstance(caught.value.__cause__, MemoryError)
    assert not held


@pytest.mark.parametrize("threads", [0, 2])
def test_a_hung_rollout_is_given_up_on(threads):
    release = threading.Event()
    planner = planner_of(lambda design: release.wait(60) if design["x"] == 1 else design["x"])
    with ThreadPoolExecutor(2) as pool:
        try:
            decision = planner.plan(
                (), 3, executor=pool if threads else None, timeout=0.5, on_error="skip"
            )
        finally:
            release.set()
    assert (decision.action, decision.rollouts) == (2, 3)
    assert decision.failures >= 1


class Foreign(Executor):
    """An executor of a kind that gpvoc does not know."""

    def __init__(self, pool):
        self.submit, self._max_workers = pool.submit, 1


def quick_but_for_one(design):
    time.sleep(1.5 * (design["x"] == 1))
    return design["x"]


def test_the_timeout_counts_a_rollout_but_not_the_start_of_its_process(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    pool = ProcessPoolExecutor(1, get_context("spawn"), time.sleep, [0.5])
    with pool, pytest.raises(gpvoc.RolloutError, match=r"from \(1,\).*timeout") as caught:
        planner_of(quick_but_for_one).plan((), 3, executor=pool, timeout=0.4)
    assert caught.value.search.decision().failures == 0
    assert not list(tmp_path.glob("gpvoc-*"))


@pytest.mark.parametrize("wrap", [lambda pool: pool, Foreign], ids=["threads", "foreign"])
def test_the_timeout_counts_neither_a_slow_start_nor_the_queue(wrap):
    planner = planner_of(lambda design: time.sleep(0.15) or design["x"], 8)
    with ThreadPoolExecutor(1, initializer=time.sleep, initargs=[0.8]) as pool:
        decision = planner.plan((), 6, executor=wrap(pool), workers=6, timeout=0.5)
    assert (decision.rollouts, decision.failures) == (6, 0)


@pytest.mark.parametrize("wrap", [lambda pool: pool, Foreign], ids=["threads", "foreign"])
def test_a_queue_behind_stuck_workers_ends_the_search_and_has_not_failed(wrap):
    release = threading.Event()
    planner = planner_of(lambda design: release.wait(60))
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(gpvoc.RolloutError, match="all 1 workers are stuck") as caught:
            planner.plan((), 3, executor=wrap(pool), workers=3, timeout=0.1, on_error="skip")
        release.set()
    assert caught.value.search.decision().failures == 1
    assert len(caught.value.search.pending) == 2


def test_a_dask_client_is_an_executor_whose_timeout_counts_rollouts_alone():
    with Client(n_workers=1, threads_per_worker=1, **LOCAL) as client:
        busy = client.submit(time.sleep, 0.8)
        decision = planner_of(lambda design: 0).plan((), 3, executor=client, workers=3, timeout=0.5)
        assert (decision.rollouts, decision.failures, busy.done()) == (3, 0, True)
        with pytest.raises(gpvoc.RolloutError, match=r"from \(1,\).*timeout"):
            planner_of(quick_but_for_one).plan((), 3, executor=client, timeout=0.4)


def test_a_timeout_leaves_a_score_the_callers_settings():
    seen = set()

    def score(design):
        seen.add((torch.ones(1).device.type, torch.is_grad_enabled(), np.geterr()["under"]))
        return design["x"]

    with torch.device("meta"), torch.no_grad(), np.errstate(under="call", call=lambda *_: None):
        planner_of(score).plan((), 2, timeout=60)
    assert seen == {("meta", False, "call")}


@pytest.fixture
def _interruptible():
    """A shell's background jobs start with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("_interruptible")
def test_ctrl_c_keeps_what_finishes_and_a_second_one_leaves():
    everyone, release, told = threading.Barrier(3, timeout=60), threading.Event(), threading.Event()

    def run(design):
        everyone.wait()
        if design["x"] == 0:
            release.wait(0.5)  # for the last submit to return
            os.kill(os.getpid(), signal.SIGINT)
            told.wait(60)
            os.kill(os.getpid(), signal.SIGINT)
        release.wait(1.5 if design["x"] == 1 else 60)
        return 0.0

    with ThreadPoolExecutor(3) as pool:
        with pytest.raises(KeyboardInterrupt) as caught:
            planner_of(run).plan((), 3, executor=pool, progress=lambda search: told.set())
        release.set()
    assert (caught.value.search.rollouts, len(caught.value.search.pending)) == (1, 2)


def test_dask_waits_for_workers_and_runs_a_failed_trial_again(tmp_path):
    planner = planner_of(lambda design: len((tmp_path / "licence").read_text()))
    with (
        LocalCluster(n_workers=0, threads_per_worker=2, **LOCAL) as cluster,
        Client(cluster) as client,
    ):
        assert planner.plan((), seconds=0.3, executor=client.get_executor()).rollouts == 0
        threading.Timer(0.3, cluster.scale, [1]).start()
        with pytest.raises(gpvoc.RolloutError) as caught:
            planner.plan((), 3, executor=client.get_executor())
        assert len(caught.value.search.pending) == 2
        (tmp_path / "licence").write_text("yes")
        assert planner.plan(caught.value.search, 3, executor=client.get_executor()).rollouts == 3
