import os
import signal
import threading
import traceback
import weakref
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pytest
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
