"""The account of one root's trials: which are pending, told or failed, in memory and on disk."""

import os
import uuid
import warnings

import numpy as np

from gpvoc.errors import GpvocWarning
from gpvoc.problem.dynamics import MAX_STEPS, Dynamics
from gpvoc.problem.mdp import State
from gpvoc.problem.playout import Estimate
from gpvoc.search.journal.records import Journal
from gpvoc.search.trial import Trial
from gpvoc.strategies.base import Past, Start, Strategy

SEED_STRIDE = 0x9E3779B1  # odd, so that no two of 2³² trials share a seed


class Ledger:
    """Issues trials, and passes each result on to the strategy exactly once.

    Attributes:
        budget: That of the loop that is running, for policies that plan by it.
        exhausted: Whether the strategy had nothing more to ask.
        playout_steps: Calls to the model that the built-in playouts have made.
    """

    def __init__(self, strategy: Strategy, dynamics: Dynamics, seed: int, next_id: int) -> None:
        self.strategy, self.dynamics, self._seed, self.next_id = strategy, dynamics, seed, next_id
        self.pending: dict[int, tuple[Trial, Start]] = {}
        self.failed: dict[int, Start] = {}
        self.results: dict[int, float] = {}
        self.budget: int | None = None
        self.exhausted = self._warned = False
        self.playout_steps = 0
        self._unissued: list[Trial] = []  # pending, but no one is working on them
        self._origin = uuid.uuid4().hex
        self._journal: Journal | None = None

    def keep_journal(self, path: str | os.PathLike[str], root: State) -> None:
        """Take in what the file holds, and write to it from now on."""
        journal = Journal(path, self.dynamics.problem, root, self._origin)
        try:
            self._read(journal)
        except BaseException:
            journal.close()
            raise
        self._journal = journal

    def ask(self, n: int, rng: np.random.Generator) -> list[Trial]:
        if n > len(self._unissued) and not self.strategy.solved:
            starts = self.strategy.propose(n - len(self._unissued), self.budget, rng)
            self.exhausted = not (starts or self.pending)
            # All are opened before any is written, so that a full disk loses none.
            opened = [self._open(self.next_id, self._next_seed(), start) for start in starts]
            if self._journal:
                for trial, start in zip(opened, starts, strict=True):
                    self._journal.asked(trial.id, trial.seed, self.strategy.line(start))
        trials, self._unissued = self._unissued[:n], self._unissued[n:]
        return trials

    def take_over(self, budget: int | None) -> None:
        """Prepare for a loop that will carry out all pending trials itself."""
        self.budget, self._unissued = budget, [trial for trial, _ in self.pending.values()]
        self._flush()

    def check(self, trial: Trial) -> None:
        ours = isinstance(trial, Trial) and trial.origin == self._origin
        if not (ours and any(trial.id in ids for ids in (self.pending, self.results, self.failed))):
            raise ValueError(f"{trial!r} is not a trial of this search; expected one from ask().")

    def tell(self, trial: Trial, estimate: Estimate) -> None:
        number, steps = trial.id, len(estimate.choices or ())
        if number in self.results:
            if estimate.value != self.results[number]:
                raise ValueError(
                    f"trial {number} was told {self.results[number]!r}, and now a different "
                    f"result, {estimate.value!r}; each trial has one."
                )
            self._flush()
            return
        try:
            if self._journal:
                self._journal.told(number, estimate.value, steps)
        finally:  # a full disk must not lose the result
            start = self.failed.pop(number, None) or self._settle(number)
            self.results[number], self.exhausted = estimate.value, False
            self.playout_steps += steps
            line = self.strategy.record(start, estimate)
        if self._journal and (memo := self.strategy.memo()):
            self._journal.noted(number, memo)
        if line and self._journal:
            self._journal.found(line)
        if estimate.cut and not self._warned:
            self._warned = True
            warnings.warn(
                f"a rollout from {trial.state!r} was cut after the limit of {MAX_STEPS:,} steps; "
                "give the problem a horizon, or a discount below 1.",
                GpvocWarning,
                stacklevel=2,
            )

    def fail(self, number: int) -> None:
        if number in self.results:
            raise ValueError(f"trial {number} cannot fail: it has a result already.")
        if number in self.pending:
            self.failed[number] = start = self._settle(number)
            self.strategy.fail(start)
            if self._journal:
                self._journal.failed(number)

    def close(self) -> None:
        if self._journal:
            self._journal.close()

    def _flush(self) -> None:
        """Write what an earlier failure of the journal left over."""
        if self._journal:
            self._journal.flush()

    def _next_seed(self) -> int:
        return (self._seed + self.next_id * SEED_STRIDE) % 2**32

    def _open(self, number: int, seed: int, start: Start) -> Trial:
        steps_left = self.dynamics.max_depth - start.depth
        trial = Trial(
            number,
            start.state,
            seed,
            start.terminal,
            steps_left,
            start.leaf,
            self._origin,
            start.playout,
        )
        self.pending[number] = trial, start
        self._unissued.append(trial)
        self.next_id = max(self.next_id, number + 1)
        return trial

    def _settle(self, number: int) -> Start:
        trial, start = self.pending.pop(number)
        if self._unissued:
            self._unissued = [other for other in self._unissued if other is not trial]
        self.strategy.release(start)
        return start

    def _read(self, journal: Journal) -> None:
        self._origin, entries = journal.origin, journal.entries()
        past = Past([], [], journal.lines())
        for entry in entries:
            self.next_id = max(self.next_id, entry.id + 1)
            if entry.value is not None:
                self.results[entry.id] = entry.value
                past.results.append(entry.result(self.dynamics.discount))
            elif entry.failed:
                past.failures.append(entry.line)
        self.strategy.restore(past)
        for entry in entries:
            if entry.value is None and (entry.failed or entry.rest is None):
                self._open(entry.id, entry.seed, self.strategy.resume(entry.line))
                if entry.failed:
                    self.failed[entry.id] = self._settle(entry.id)
