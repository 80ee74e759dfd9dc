"""Keeping an executor's workers busy, and giving up on those that hang."""

import os
import pickle
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import Any, NamedTuple

from gpvoc.errors import ProblemError, RolloutError
from gpvoc.search.failures import Failure
from gpvoc.search.runner import Results, RolloutRunner
from gpvoc.search.trial import Trial

POLL = 0.1  # seconds between looks at a cluster's size and at the clock


class Finished(NamedTuple):
    """A task's trials and results. They are `late` if the trials had been given up on."""

    trials: list[Trial]
    results: Results
    late: bool = False


class Workers:
    """The tasks that are under way on an executor.

    Args:
        size: How many to keep going; by default as many as the executor has workers just now.
    """

    def __init__(
        self,
        executor: Executor | None,
        runner: RolloutRunner,
        size: int | None,
        timeout: float | None,
    ) -> None:
        self._executor = executor or _Threads()
        self._runner = runner
        self._size = size if executor else 1
        self._timeout = timeout
        self._client = getattr(executor, "_client", None)  # Dask's
        self._tasks: dict[Future[Results], tuple[list[Trial], float]] = {}
        self._hung: dict[Future[Results], list[Trial]] = {}
        self._counted = -POLL, 0

    @property
    def busy(self) -> bool:
        return bool(self._tasks)

    def has_room(self) -> bool:
        size, stuck = self._count(), 0 if isinstance(self._executor, _Threads) else len(self._hung)
        all_stuck = 0 < size <= stuck and not self._tasks
        if all_stuck and not wait(self._hung, self._timeout, FIRST_COMPLETED).done:
            raise RolloutError(f"all {size} workers are stuck in rollouts that passed the timeout.")
        return len(self._tasks) + stuck < size

    def submit(self, trials: list[Trial]) -> None:
        # Dask would answer a call that it has seen before from its cache, failures included.
        task = self._executor.submit(_evaluate, self._runner, trials, uuid.uuid4().hex)
        self._tasks[task] = trials, time.monotonic()

    def next_finished(self) -> Finished | None:
        """Wait a moment for one task."""
        if not (tasks := [*self._tasks, *self._hung]):
            time.sleep(POLL)
        for task in wait(tasks, POLL, FIRST_COMPLETED).done:
            late = task in self._hung
            trials = self._hung.pop(task) if late else self._tasks.pop(task)[0]
            return Finished(trials, _results(task, len(trials)), late)
        for task, (trials, began) in self._tasks.items():
            if self._timeout is not None and time.monotonic() - began > self._timeout:
                del self._tasks[task]
                self._hung[task] = trials
                error = TimeoutError(f"no result within the timeout of {self._timeout:g} s")
                return Finished(trials, [Failure(error)] * len(trials))
        return None

    def cancel_unstarted(self) -> None:
        if not self._client:  # Dask would drop running tasks too
            self._tasks = {task: entry for task, entry in self._tasks.items() if not task.cancel()}

    def _count(self) -> int:
        """Return the executor's size, which has no public name: a standard one's, or Dask's."""
        if not self._client:
            return (
                self._size or getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1
            )
        if time.monotonic() - self._counted[0] >= POLL:
            self._counted = time.monotonic(), sum(self._client.nthreads().values())
        if not self._counted[1] and getattr(self._client.cluster, "_adaptive", None):
            return self._size or 1  # an adaptive cluster grows only when it has work
        return (self._size or self._counted[1]) if self._counted[1] else 0


class _Threads(Executor):
    """An executor with a thread for each task, which does not keep the process alive."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **_: Any) -> Future[Any]:
        task: Future[Any] = Future()
        task.set_running_or_notify_cancel()

        def run() -> None:
            try:
                task.set_result(function(*arguments))
            except BaseException as error:
                task.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        return task


def unsendable(error: BaseException) -> BaseException:
    """Return the error to raise when a task could not even be handed over."""
    if isinstance(error, (pickle.PickleError, TypeError, AttributeError, ImportError)):
        named = ProblemError(
            f"the problem, its states or its rollout cannot be sent to the workers ({error}). "
            "Define classes and functions at the top of a module, or use threads."
        )
        named.__cause__ = error
        return named
    return error


def _evaluate(runner: RolloutRunner, trials: list[Trial], _: str) -> Results:
    return runner.evaluate(trials)


def _results(task: Future[Results], count: int) -> Results:
    """Return a task's results. The runner catches a rollout's errors, so any is the executor's."""
    try:
        return task.result()
    except BaseException as error:
        ours = isinstance(error, ProblemError) or not isinstance(error, Exception)
        fatal = ours or isinstance(error, BrokenExecutor) or unsendable(error) is not error
        return [Fatal(unsendable(error)) if fatal else Failure(error)] * count


class Fatal(Failure):
    """A failure that is no fault of the trial's, and after which it is no use going on."""
