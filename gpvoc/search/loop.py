"""One call to `plan`: Algorithm 1's steps within the caller's limits, so that no result is lost."""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from typing import NamedTuple

from gpvoc.core.algorithm import search_by_voc
from gpvoc.core.frontier import next_refit
from gpvoc.errors import GpvocError, RolloutError
from gpvoc.problem.playout import Estimate
from gpvoc.search.decision import Decision
from gpvoc.search.failures import Failure
from gpvoc.search.runner import RolloutRunner
from gpvoc.search.search import Search, log_of
from gpvoc.search.trial import Trial
from gpvoc.search.workers import Fatal, Workers, unsendable

Finished = Sequence[tuple[Trial, Estimate | Failure]]

# The results grow by this factor between two looks at the confidence, which take time.
CONFIDENCE_GROWTH = 1.08


class Limits(NamedTuple):
    """When a search stops.

    Attributes:
        deadline: A time on the monotonic clock.
        failures: How many failures in a row are skipped.
    """

    budget: int | None
    deadline: float | None
    cost: float | None
    model_calls: int | None
    failures: int
    confidence: float | None = None
    tolerance: float = 0.0
    spend: float | None = None


class LimitedSearch:
    """The steps of a search, `batch` trials at a time.

    An error stops the search, but is raised only by `decide`. By then the rollouts that were under
    way have come in, and their results are safe.
    """

    def __init__(
        self, search: Search, limits: Limits, batch: int, report: Callable[[Search], object] | None
    ) -> None:
        self._search = search
        self._limits = limits
        self._batch = batch
        self._report = report
        self._running: set[int] = set()
        self._failures = 0  # in a row
        self._error: BaseException | None = None
        self._limit: str | None = None
        self._sure = False
        self._look_at = 0
        self._log = log_of(search)
        self._log.take_over(limits.budget, limits.model_calls, limits.spend)

    def run_here(self, runner: RolloutRunner) -> Decision:
        """Run the search with the rollouts on this thread."""
        return search_by_voc(self, _ThisThread(runner))

    def run_on(self, workers: Workers) -> Decision:
        """Run the search on workers. Ctrl-C awaits the started rollouts; a second one leaves."""
        pool = _Pool(workers, self._stop_with)
        try:
            return search_by_voc(self, pool)
        except KeyboardInterrupt:
            workers.cancel_unstarted()
            self._limits = self._limits._replace(failures=0)  # the signal may reach the workers
            while pool.busy:
                for trial, result in pool.finished():
                    self.update(trial, result)
            raise

    def should_stop(self) -> bool:
        deadline = self._limits.deadline
        if self._room <= 0:
            self._limit = "budget"
        elif self._affordable <= 0:
            self._limit = "model_calls"
        elif deadline is not None and time.monotonic() >= deadline:
            self._limit = "seconds"
        elif not self._error and self._is_sure():
            self._limit = "confidence"
        else:
            self._limit = None
        return bool(self._error or self._limit)

    def choose(self) -> list[Trial]:
        search = self._search
        cost = self._limits.cost
        try:
            all_issued = cost is not None and len(search.pending) == len(self._running)
            if cost is not None and all_issued and not search.worth(cost):
                self._limit = "cost"
                return []
            trials = search.ask(min(self._room, self._affordable, self._batch))
            self._log.attempt(trials)
            if not trials and self._log.ledger.is_short:
                self._limit = "spend"
        except Exception as error:
            self._stop_with(error)
            return []
        self._running.update(trial.id for trial in trials)
        return trials

    def update(self, trial: Trial, result: Estimate | Failure) -> None:
        timed_out_before = trial.id not in self._running
        if timed_out_before and not (isinstance(result, Estimate) and self._room > 0):
            return
        self._running.discard(trial.id)
        try:
            if isinstance(result, Estimate):
                self._failures = 0
                self._log.tell(trial, result)
                if self._report:
                    self._report(self._search)
            elif isinstance(result, Fatal) and not isinstance(result.error, BrokenExecutor):
                self._stop_with(result.error)
            else:
                self._fail(trial, result)
        except Exception as error:
            self._stop_with(error)

    def decide(self) -> Decision:
        if self._error:
            raise self._error
        decision = self._search.decision()
        if self._limit and decision.stopped != "solved":
            return replace(decision, stopped=self._limit)
        return decision

    @property
    def _room(self) -> int:
        """The rollouts that may start within the budget."""
        if self._limits.budget is None:
            return self._batch
        return self._limits.budget - self._search.rollouts - len(self._running)

    @property
    def _affordable(self) -> int:
        """The rollouts that may start within `model_calls`, if each is the longest so far."""
        if self._limits.model_calls is None:
            return self._batch
        left = self._limits.model_calls - self._log.calls_spent
        max_rollout_calls = self._log.max_rollout_calls
        if max_rollout_calls is None:
            return min(left, 1) - len(self._running)
        return math.ceil(left / max_rollout_calls) - len(self._running)

    def _is_sure(self) -> bool:
        """Return whether the confidence has been reached.

        Once it has, every further result calls for another look, since those that were under way
        may undo it.
        """
        wanted = self._limits.confidence
        results = self._search.rollouts
        if wanted is not None and results >= self._look_at:
            try:
                self._sure = self._search.confidence(self._limits.tolerance) >= wanted
            except Exception as error:
                self._stop_with(error)
            self._look_at = results + 1 if self._sure else next_refit(results, CONFIDENCE_GROWTH)
        return self._sure

    def _stop_with(self, error: BaseException) -> None:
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


class _ThisThread:
    """A simulator that carries out each batch as soon as it is started."""

    def __init__(self, runner: RolloutRunner) -> None:
        self._runner = runner
        self._done: Finished = ()

    @property
    def busy(self) -> bool:
        return bool(self._done)

    def has_room(self) -> bool:
        return not self._done

    def start(self, trials: list[Trial]) -> None:
        self._done = list(zip(trials, self._runner.evaluate(trials), strict=True))

    def finished(self) -> Finished:
        done = self._done
        self._done = ()
        return done


class _Pool:
    """A simulator whose rollouts run on workers. It hands its own errors to `on_error`."""

    def __init__(self, workers: Workers, on_error: Callable[[BaseException], None]) -> None:
        self._workers = workers
        self._on_error = on_error

    @property
    def busy(self) -> bool:
        return self._workers.busy

    def has_room(self) -> bool:
        try:
            return self._workers.has_room()
        except Exception as error:
            self._on_error(error)
            return False

    def start(self, trials: list[Trial]) -> None:
        try:
            self._workers.submit(trials)
        except Exception as error:
            self._on_error(unsendable(error))

    def finished(self) -> Finished:
        task = self._workers.next_finished()
        return list(zip(task.trials, task.results, strict=True)) if task else ()
