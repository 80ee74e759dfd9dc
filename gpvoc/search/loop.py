"""The one loop: ask, evaluate, tell, until a limit is reached."""

import math
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from typing import NamedTuple

from gpvoc.errors import GpvocError, RolloutError
from gpvoc.problem.playout import Estimate
from gpvoc.search.failures import Failure
from gpvoc.search.runner import Results, RolloutRunner
from gpvoc.search.search import Search, log_of
from gpvoc.search.trial import Trial
from gpvoc.search.workers import Fatal, Workers, unsendable


class Limits(NamedTuple):
    """When a loop stops."""

    budget: int | None
    deadline: float | None  # on the monotonic clock
    cost: float | None
    model_calls: int | None
    failures: int  # in a row that are skipped


class Loop:
    """Carries out a search's trials, `batch` at a time, here or on an executor's workers."""

    def __init__(
        self, search: Search, limits: Limits, batch: int, report: Callable[[Search], object] | None
    ) -> None:
        self._search, self._limits, self._batch, self._report = search, limits, batch, report
        self._running = 0
        self._failures = 0
        self._error: BaseException | None = None
        self._limit: str | None = None
        self._log = log_of(search)
        self._log.take_over(limits.budget, limits.model_calls)

    def run(self, runner: RolloutRunner) -> str | None:
        """Run the trials here. Return the limit that ended the search, or None if none did."""
        while trials := self._next_trials():
            self._take(trials, runner.evaluate(trials))
        return self._outcome()

    def run_on(self, workers: Workers) -> str | None:
        """Run the trials on workers, refilling each as it finishes. Return as `run` does.

        Started rollouts are awaited, after Ctrl-C too, and a second one leaves at once.
        """
        try:
            while self._refill(workers) or workers.busy:
                self._collect(workers)
        except KeyboardInterrupt:
            workers.cancel_unstarted()
            self._limits = self._limits._replace(failures=0)  # the signal may reach the workers
            while workers.busy:
                self._collect(workers)
            raise
        return self._outcome()

    def _refill(self, workers: Workers) -> bool:
        """Give every free worker a task. Return whether there may be more to do."""
        try:
            while not self._stops():
                if not workers.has_room():
                    return True
                if not (trials := self._next_trials()):
                    break
                try:
                    workers.submit(trials)
                except Exception as error:
                    raise unsendable(error) from error.__cause__ or error.__context__
        except Exception as error:
            self._error = self._error or error
        return False

    def _collect(self, workers: Workers) -> None:
        if (finished := workers.next_finished()) is None:
            return
        if not finished.late:
            return self._take(finished.trials, finished.results)
        for trial, result in zip(finished.trials, finished.results, strict=True):
            if isinstance(result, Estimate) and self._room > 0:
                self._running += 1
                self._take([trial], [result])

    @property
    def _room(self) -> int:
        budget = self._limits.budget
        return self._batch if budget is None else budget - self._search.rollouts - self._running

    @property
    def _affordable(self) -> int:
        """The rollouts that may start within `model_calls`, if each is the longest so far."""
        if self._limits.model_calls is None:
            return self._batch
        left = self._limits.model_calls - self._log.calls_spent
        max_rollout_calls = self._log.max_rollout_calls
        if max_rollout_calls is None:
            return min(left, 1) - self._running
        return math.ceil(left / max_rollout_calls) - self._running

    def _stops(self) -> bool:
        deadline = self._limits.deadline
        late = deadline is not None and time.monotonic() >= deadline
        if self._room <= 0:
            self._limit = "budget"
        elif self._affordable <= 0:
            self._limit = "model_calls"
        else:
            self._limit = "seconds" if late else None
        return bool(self._error or self._limit)

    def _next_trials(self) -> list[Trial]:
        search, cost = self._search, self._limits.cost
        if self._stops():
            return []
        if cost is not None and len(search.pending) == self._running and not search.worth(cost):
            self._limit = "cost"
            return []
        trials = search.ask(min(self._room, self._affordable, self._batch))
        self._log.attempt(trials)
        self._running += len(trials)
        return trials

    def _take(self, trials: list[Trial], results: Results) -> None:
        """Tell every result. An error waits until the others are safe."""
        self._running -= len(trials)
        for trial, result in zip(trials, results, strict=True):
            try:
                if isinstance(result, Estimate):
                    self._failures = 0
                    self._log.tell(trial, result)
                    if self._report:
                        self._report(self._search)
                elif isinstance(result, Fatal) and not isinstance(result.error, BrokenExecutor):
                    self._error = self._error or result.error
                else:
                    self._fail(trial, result)
            except Exception as error:
                self._error = self._error or error

    def _fail(self, trial: Trial, failure: Failure) -> None:
        self._failures += 1
        cause = failure.error
        if not isinstance(failure, Fatal):
            if self._failures <= self._limits.failures:
                self._search.fail(trial)
                return
            self._log.survived([trial])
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
