"""Keeping an executor's workers busy, and giving up on those that hang.

A timeout is for the rollout alone. Before that, a task may wait in a queue, or for its worker to
start and to import the problem, and a future does not tell when this is over. So each task carries
a flag, which its worker sets, and the task's clock runs from when the flag is seen.
"""

import contextvars
import os
import pickle
import tempfile
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import torch

from gpvoc.arrays import default_device
from gpvoc.errors import ProblemError, RolloutError
from gpvoc.search.failures import Failure
from gpvoc.search.runner import Results, RolloutRunner
from gpvoc.search.trial import Trial

POLL = 0.1  # seconds between looks at a cluster's size and at the clock


class DaskClient(Protocol):
    """A `distributed.Client`, whose own futures are not those of `concurrent.futures`."""

    def get_executor(self) -> Executor: ...


class Finished(NamedTuple):
    """A task's trials and results. They are `late` if the trials had been given up on."""

    trials: list[Trial]
    results: Results
    late: bool = False


class _Flag(Protocol):
    """The part of `threading.Event` by which a worker says that it has begun a task."""

    def set(self) -> object: ...

    def is_set(self) -> bool: ...

    def clear(self) -> object: ...


@dataclass
class _Task:
    """Trials that are with the executor, and when a worker was first seen to have begun them."""

    trials: list[Trial]
    flag: _Flag | None
    began: float | None = None


class Workers:
    """The tasks that are under way on an executor.

    Args:
        size: How many to keep going; by default as many as the executor has workers just now.
    """

    def __init__(
        self,
        executor: Executor | DaskClient | None,
        runner: RolloutRunner,
        size: int | None,
        timeout: float | None,
    ) -> None:
        if executor is None:
            executor = _Threads()
            size = 1
        self._executor: Any = getattr(executor, "get_executor", lambda: executor)()
        self._client = getattr(self._executor, "_client", None)  # Dask's
        self._runner = runner
        self._size = size
        self._timeout = timeout
        self._tasks: dict[Future[Results], _Task] = {}
        self._hung: dict[Future[Results], list[Trial]] = {}
        self._greeting: Future[Results] | None = None
        self._cluster_threads = 0
        self._counted_at = -POLL
        self._looked_at = -POLL

    @property
    def busy(self) -> bool:
        return bool(self._tasks)

    def has_room(self) -> bool:
        size = self._wanted()
        if not self._tasks and self._all_stuck(size):
            raise _stuck_error(size)
        return len(self._tasks) + self._stuck < size

    def submit(self, trials: list[Trial]) -> None:
        flag = self._new_flag()
        try:
            if self._timeout is not None and flag is None and self._greeting is None:
                self._greeting = self._send([], None)
            self._tasks[self._send(trials, flag)] = _Task(trials, flag)
        except BaseException:
            if flag:
                flag.clear()
            raise

    def next_finished(self) -> Finished | None:
        """Wait a moment for one task."""
        self._start_clocks()
        if not (futures := [*self._tasks, *self._hung]):
            time.sleep(POLL)
        for future in wait(futures, POLL, FIRST_COMPLETED).done:
            late = future in self._hung
            trials = self._hung.pop(future) if late else self._remove(future)
            return Finished(trials, _results(future, len(trials)), late)
        return self._next_overdue() or self._next_stranded()

    def cancel_unstarted(self) -> None:
        if not self._client:  # Dask would drop running tasks too
            for future in list(self._tasks):
                if future.cancel():
                    self._remove(future)

    def _send(self, trials: list[Trial], flag: _Flag | None) -> Future[Results]:
        # Dask would answer a call that it has seen before from its cache, failures included.
        return self._executor.submit(_evaluate, self._runner, trials, flag, uuid.uuid4().hex)

    def _remove(self, future: Future[Results]) -> list[Trial]:
        task = self._tasks.pop(future)
        if task.flag:
            task.flag.clear()
        return task.trials

    # The timeout

    def _new_flag(self) -> _Flag | None:
        """Return a flag that the workers can reach, if one is needed and a way is known."""
        if self._timeout is None:
            return None
        if self._client:
            from distributed import Event

            return Event(client=self._client)
        if isinstance(self._executor, ProcessPoolExecutor):
            return _FileFlag()
        if isinstance(self._executor, ThreadPoolExecutor | _Threads):
            return threading.Event()
        return None

    def _start_clocks(self) -> None:
        """Note which tasks have begun.

        An executor of an unknown kind gets no flags. Its workers count as started once it has
        answered an empty task, the greeting, and they are taken to work in the order of the queue.
        """
        if self._timeout is None or time.monotonic() - self._looked_at < POLL:
            return
        self._looked_at = time.monotonic()
        greeted = self._greeting is not None and self._greeting.done()
        free_workers = self._capacity() - self._stuck
        for place, task in enumerate(self._tasks.values()):
            if task.began is None:
                begun = task.flag.is_set() if task.flag else greeted and place < free_workers
                task.began = time.monotonic() if begun else None

    def _next_overdue(self) -> Finished | None:
        """Give up on a task that has passed the timeout. Its worker stays busy with it."""
        if self._timeout is None:
            return None
        for future, task in self._tasks.items():
            if task.began is not None and time.monotonic() - task.began > self._timeout:
                self._hung[future] = self._remove(future)
                error = TimeoutError(f"no result within the timeout of {self._timeout:g} s")
                return Finished(task.trials, [Failure(error)] * len(task.trials))
        return None

    def _next_stranded(self) -> Finished | None:
        """Take back the queued tasks if every worker is stuck. Their trials have not failed."""
        queued = [future for future, task in self._tasks.items() if task.began is None]
        if not (queued and self._all_stuck(capacity := self._capacity())):
            return None
        trials = []
        for future in queued:
            future.cancel()
            trials += self._remove(future)
        return Finished(trials, [Fatal(_stuck_error(capacity))] * len(trials))

    def _all_stuck(self, workers: int) -> bool:
        """Return whether so many workers are stuck, and stay so for another timeout."""
        if not 0 < workers <= self._stuck:
            return False
        return not wait(self._hung, self._timeout, FIRST_COMPLETED).done

    # Numbers of workers

    @property
    def _stuck(self) -> int:
        """The workers that are lost to hung tasks. A thread of our own is replaced."""
        return 0 if isinstance(self._executor, _Threads) else len(self._hung)

    def _wanted(self) -> int:
        """Return how many tasks to keep going."""
        if capacity := self._capacity():
            return self._size or capacity
        # An empty cluster is waited for, but an adaptive one grows only when it has work.
        adaptive = self._client and getattr(self._client.cluster, "_adaptive", None)
        return (self._size or 1) if adaptive else 0

    def _capacity(self) -> int:
        """Return how many tasks the executor can run at once. A pool has no public name for it."""
        if not self._client:
            known = getattr(self._executor, "_max_workers", None)
            return known or self._size or os.cpu_count() or 1
        if time.monotonic() - self._counted_at >= POLL:
            self._cluster_threads = sum(self._client.nthreads().values())
            self._counted_at = time.monotonic()
        return self._cluster_threads


class _FileFlag:
    """A flag for another process on this machine, which sets it by deleting an empty file.

    The events of `multiprocessing` cannot be sent with a task.
    """

    def __init__(self) -> None:
        descriptor, name = tempfile.mkstemp(prefix="gpvoc-queued-")
        os.close(descriptor)
        self._path = Path(name)

    def set(self) -> None:
        self._path.unlink(missing_ok=True)

    def is_set(self) -> bool:
        return not self._path.exists()

    def clear(self) -> None:
        """Leave no file behind. The flag is of no use after this."""
        self._path.unlink(missing_ok=True)


class _Threads(Executor):
    """An executor with a thread for each task, which does not keep the process alive.

    The caller asked for no threads, so a task gets the settings that a new thread would lose:
    context variables, such as NumPy's handling of errors, and torch's device and gradient mode.
    """

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **_: Any) -> Future[Any]:
        task: Future[Any] = Future()
        task.set_running_or_notify_cancel()
        device = default_device()
        gradients = torch.is_grad_enabled()

        def run() -> None:
            on_device = nullcontext() if device.type == "cpu" else device
            try:
                with on_device, torch.set_grad_enabled(gradients):
                    task.set_result(function(*arguments))
            except BaseException as error:
                task.set_exception(error)

        threading.Thread(target=contextvars.copy_context().run, args=[run], daemon=True).start()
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


def _stuck_error(workers: int) -> RolloutError:
    return RolloutError(f"all {workers} workers are stuck in rollouts that passed the timeout.")


def _evaluate(runner: RolloutRunner, trials: list[Trial], flag: _Flag | None, _: str) -> Results:
    if flag:
        flag.set()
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
