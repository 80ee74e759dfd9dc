"""The one loop: ask, evaluate, tell, until a limit is reached."""

import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from queue import SimpleQueue
from typing import NamedTuple

from gpvoc.errors import GpvocError, RolloutError
from gpvoc.problem.playout import Estimate
from gpvoc.search.evaluator import Evaluator
from gpvoc.search.search import Search, ledger_of
from gpvoc.search.trial import Trial

Results = Sequence[Estimate | Exception]


class Limits(NamedTuple):
    budget: int | None
    deadline: float | None  # on the monotonic clock
    cost: float | None
    failures: int  # in a row that are skipped


class Loop:
    """Carries out a search's trials, `batch` at a time, here or on an executor's workers."""

    def __init__(
        self,
        search: Search,
        evaluator: Evaluator,
        limits: Limits,
        batch: int,
        report: Callable[[Search], object] | None,
    ) -> None:
        self._search, self._evaluator, self._limits = search, evaluator, limits
        self._batch, self._report = batch, report
        self._running = 0
        self._failures = 0
        self._error: Exception | None = None
        self._limit: str | None = None
        self._ledger = ledger_of(search)
        self._ledger.take_over(limits.budget)

    def run(self) -> str | None:
        """Returns the limit that ended it, or None if the search ran out of trials."""
        while trials := self._next_trials():
            self._take(trials, self._evaluator.evaluate(trials))
        return self._outcome()

    def run_on(self, executor: Executor, workers: int) -> str | None:
        """Like `run`, refilling each worker as it finishes. Started rollouts are always awaited."""
        tasks: dict[Future[list[Estimate | Exception]], list[Trial]] = {}
        finished: SimpleQueue[Future[list[Estimate | Exception]]] = SimpleQueue()
        try:
            while True:
                try:
                    while len(tasks) < workers and (trials := self._next_trials()):
                        task = executor.submit(self._evaluator.evaluate, trials)
                        tasks[task] = trials
                        task.add_done_callback(finished.put)
                except Exception as error:
                    self._error = self._error or error
                if not tasks:
                    return self._outcome()
                task = finished.get()
                trials = tasks.pop(task)
                self._take(trials, _results(task, len(trials)))
        except KeyboardInterrupt:
            for task, trials in tasks.items():
                if not task.cancel() and task.done() and not task.exception():
                    self._take(trials, task.result())
            raise

    def _next_trials(self) -> list[Trial]:
        search, (budget, deadline, cost, _) = self._search, self._limits
        room = self._batch if budget is None else budget - search.rollouts - self._running
        if self._error:
            return []
        if room <= 0:
            self._limit = "budget"
        elif deadline is not None and time.monotonic() >= deadline:
            self._limit = "seconds"
        elif cost is not None and len(search.pending) == self._running and not search.worth(cost):
            self._limit = "cost"
        else:
            self._limit = None
            trials = search.ask(min(room, self._batch))
            self._running += len(trials)
            return trials
        return []

    def _take(self, trials: list[Trial], results: Results) -> None:
        """Tell every result. An error waits until the others are safe."""
        self._running -= len(trials)
        for trial, result in zip(trials, results, strict=True):
            try:
                if isinstance(result, Estimate):
                    self._failures = 0
                    self._ledger.tell(trial, result)
                    if self._report:
                        self._report(self._search)
                else:
                    self._fail(trial, result)
            except Exception as error:
                self._error = self._error or error

    def _fail(self, trial: Trial, cause: Exception) -> None:
        self._failures += 1
        if self._failures <= self._limits.failures and not isinstance(cause, BrokenExecutor):
            self._search.fail(trial)
            return
        if isinstance(cause, GpvocError) and not self._limits.failures:
            raise cause
        streak = f"{self._failures} rollouts failed in a row; " if self._failures > 1 else ""
        raise RolloutError(
            f"{streak}the rollout from {trial.state!r} (trial {trial.id}) raised {cause!r}. "
            "The work so far is in this error's .search, which plan() can continue."
        ) from cause

    def _outcome(self) -> str | None:
        if self._error:
            raise self._error
        return self._limit


def count_workers(executor: Executor) -> int:
    """`Executor` has no public size, so ask the standard ones and Dask's, and else the machine."""
    if client := getattr(executor, "_client", None):
        return sum(client.nthreads().values()) or 1
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def _results(task: Future[list[Estimate | Exception]], count: int) -> Results:
    try:
        return task.result()
    except Exception as error:
        return [error] * count
