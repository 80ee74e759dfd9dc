"""The account of one root's trials: which are pending, told or failed, in memory and on disk."""

import math
import os
import uuid
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gpvoc.core.engine import Engine
from gpvoc.core.frontier import Event, Frontier, Past, Result, Settings, Start
from gpvoc.errors import GpvocWarning
from gpvoc.extensions.critic.learning.memos import Memo
from gpvoc.extensions.designs.outcomes.goals import Outcomes
from gpvoc.problem.dynamics import MAX_STEPS
from gpvoc.problem.mdp import Action
from gpvoc.problem.playout import Estimate
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Trajectory
from gpvoc.search.journal.records import Entry, Journal
from gpvoc.search.paths import whole_line
from gpvoc.search.runner import checked_result
from gpvoc.search.trial import Trial

FATAL_ATTEMPTS = 2  # restarts with a trial, each without an end, after which it is set aside
SEED_STRIDE = 0x9E3779B1  # odd, so that no two of 2³² trials share a seed
UNUSED = {
    "exploration": "it does not descend by UCT, as one with a depth or policy='uct' does",
    "lookahead": "only a growing tree over listed transitions, without a payoff, seeks proofs",
}


class TrialLog:
    """Issues trials, and passes each result on to the engine exactly once.

    Attributes:
        budget: That of the loop that is running, for policies that plan by it.
        exhausted: Whether the engine had nothing more to ask.
        playout_steps: Calls to the model that the built-in playouts have made.
    """

    def __init__(
        self,
        moves: RootedProblem,
        settings: Settings,
        earlier: Frontier | None,
        seed: int,
        next_id: int,
    ) -> None:
        self._moves, self._settings, self.dynamics = moves, settings, moves.dynamics
        self._earlier, self._seed, self.next_id = earlier, seed, next_id
        self.engine = Engine(moves, settings, earlier)
        self.added: dict[int, float | Outcomes] = {}
        self._told: dict[int, tuple[Start, Result]] = {}
        self._kept: list[Trajectory] = []
        self._written: set[str] = set()  # what the journal's memos have described
        self._withdrawn: dict[int, tuple[Trajectory, bool]] = {}  # and whether each had been added
        self._resumed: set[int] = set()
        self.pending: dict[int, tuple[Trial, Start]] = {}
        self.failed: dict[int, Start] = {}
        self.results: dict[int, float | Outcomes] = {}
        self.budget: int | None = None
        self.exhausted = self._warned = self._said_overruled = False
        self.playout_steps = 0
        self._unissued: list[Trial] = []  # pending, but no one is working on them
        self._origin = uuid.uuid4().hex
        self._journal: Journal | None = None
        self._chosen = settings.chosen
        self._warn_of_unused()

    @property
    def frontier(self) -> Frontier:
        return self.engine.frontier

    @property
    def overruled(self) -> bool:
        """Whether the horizon has put 0 in the place of what the user's estimate would say."""
        return self._settings.estimator and self.dynamics.cut_to_zero

    def keep_journal(self, path: str | os.PathLike[str]) -> None:
        """Take in what the file holds, and write to it from now on."""
        journal = Journal(path, self.dynamics, self._moves.root, self._origin)
        try:
            self._read(journal)
        except BaseException:
            journal.close()
            raise
        self._journal = journal

    def ask(self, n: int, rng: np.random.Generator) -> list[Trial]:
        if n > len(self._unissued) and not self.frontier.solved:
            starts = self.engine.propose(n - len(self._unissued), self.budget, rng)
            self.exhausted = not (starts or self.pending)
            # All are opened before any is written, so that a full disk loses none.
            opened = [self._open(self.next_id, self._next_seed(), start) for start in starts]
            if self._journal:
                for trial, start in zip(opened, starts, strict=True):
                    self._journal.asked(trial.id, trial.seed, self.frontier.line(start))
        trials, self._unissued = self._unissued[:n], self._unissued[n:]
        return trials

    def take_over(self, budget: int | None) -> None:
        """Prepare for a loop that will carry out all pending trials itself."""
        self.budget, self._unissued = budget, [trial for trial, _ in self.pending.values()]
        self._flush()

    def check(self, trial: Trial) -> None:
        ours = isinstance(trial, Trial) and trial.origin == self._origin
        kept = self.pending, self.results, self.failed, self.added, self._withdrawn
        if not (ours and any(trial.id in ids for ids in kept)):
            raise ValueError(f"{trial!r} is not a trial of this search; expected one from ask().")

    def tell(self, trial: Trial, estimate: Estimate) -> None:
        number, length = trial.id, estimate.calls
        if (told := self.results.get(number, self.added.get(number))) is not None:
            if estimate.told != told:
                raise ValueError(
                    f"trial {number} was told {told!r}, and now a different "
                    f"result, {estimate.told!r}; each trial has one, unless that is withdrawn."
                )
            self._flush()
            return
        line, added = self._withdrawn.pop(number, (None, False))
        if line:
            self.failed[number] = self.frontier.resume(line)
            self.frontier.release(self.failed[number])
        try:
            if self._journal:
                self._journal.told(number, estimate.told, length)
        finally:  # a full disk must not lose the result
            start = self.failed.pop(number, None) or self._settle(number)
            (self.added if added else self.results)[number] = estimate.told
            result = Result(number, estimate, trial.seed, length, added)
            self._told[number], self.exhausted = (start, _without_steps(result)), False
            self.playout_steps += length
            if kept := self.engine.record(start, result):
                self._kept.append(kept)
        if self._journal and (memo := self.frontier.memo(number, self._written)):
            self._journal.noted(number, memo)
        if kept and self._journal:
            self._journal.found(kept)
        if self._chosen:
            self._warn_of_unused()
        self.warn_if_overruled()
        if estimate.cut and not self._warned:
            self._warned = True
            _warn(
                f"a rollout from {trial.state!r} was cut after the limit of {MAX_STEPS:,} steps; "
                "give the problem a horizon, or a discount below 1."
            )

    def fail(self, number: int) -> None:
        if number in self._told:
            raise ValueError(f"trial {number} cannot fail: it has a result already.")
        if number in self.pending:
            self.failed[number] = start = self._settle(number)
            self.frontier.fail(start)
            if self._journal:
                self._journal.mark("fail", number)

    def add(self, path: Iterable[Action], value: float | Mapping[str, Any]) -> Trial:
        line = whole_line(self._moves, path)
        offset, weight = self._moves.worth(line)
        trial = Trial(self.next_id, line[-1].state, self._next_seed(), True, 0, None, self._origin)
        estimate = checked_result(value, trial, self.dynamics.goals)
        rest = (estimate.value - offset) / weight if weight else 0.0
        cut_short = self.dynamics.options(line[-1].state)
        own = offset + weight * self.dynamics.horizon_value(line[-1].state)
        known = cut_short or (self.dynamics.exact and not self.dynamics.has_payoff)
        if known and not math.isclose(offset + weight * rest, own, rel_tol=1e-6, abs_tol=1e-9):
            _warn(
                f"add got {value!r}, but no payoff ends that line, and its rewards come to "
                f"{own!r}; the search goes by the problem's own."
            )
        self.next_id += 1
        self._withdrawn[trial.id] = line, True
        try:
            if self._journal:
                self._journal.asked(trial.id, trial.seed, line, added=True)
        finally:
            self.tell(trial, estimate._replace(value=rest))
        return trial

    def withdraw(self, number: int) -> None:
        """An engine cannot unlearn, so a new one replays all the other events."""
        if number in self._withdrawn:
            return
        if number not in self._told:
            raise ValueError(f"trial {number} has no result to withdraw.")
        old, written, (start, result) = self.frontier, set[str](), self._told.pop(number)
        self._withdrawn[number] = old.line(start), result.added
        (self.added if result.added else self.results).pop(number)
        events: dict[int, Event] = {n: (old.line(s), None) for n, s in self.failed.items()}
        for n, (start, result) in self._told.items():
            events[n] = old.line(start), result._replace(memo=old.memo(n, written))
        self.engine, self.exhausted = Engine(self._moves, self._settings, self._earlier), False
        self._replay(sorted(events.items()), self._kept)
        for n, (trial, start) in self.pending.items():
            resumed = self.frontier.resume(old.line(start))
            self.pending[n] = trial, resumed._replace(round=start.round)
        if self._journal:
            self._journal.mark("withdraw", number)

    def hold(self, path: Iterable[Action]) -> Trial:
        """A pending trial for a whole line that someone else chose. No journal hears of it."""
        start = self.frontier.resume(whole_line(self._moves, path))
        self._open(self.next_id, self._next_seed(), start)
        return self._unissued.pop()

    def drop(self, trial: Trial) -> None:
        self.frontier.forget(self._settle(trial.id))

    def attempt(self, trials: list[Trial]) -> None:
        """Note which trials are run again after a restart, in case they were its cause."""
        for trial in trials if self._resumed else ():
            if trial.id in self._resumed and self._journal:
                self._journal.mark("attempt", trial.id)

    def spare(self, trials: list[Trial]) -> None:
        """Note that trials ended without killing the process."""
        for trial in trials:
            if trial.id in self._resumed and self._journal:
                self._journal.mark("spare", trial.id)

    def close(self) -> None:
        if self._journal:
            self._journal.close()

    def warn_if_overruled(self) -> None:
        if self.overruled and not self._said_overruled:
            self._said_overruled = True
            _warn(
                f"the horizon of {self.dynamics.horizon} steps cuts states that could go on, and "
                "they count as 0 whatever your rollout says of them; define "
                "horizon_value(state) to give them a value, or to confirm the 0."
            )

    def _warn_of_unused(self) -> None:
        for name in sorted(name for name in self._chosen if not self.frontier.uses(name)):
            self._chosen.remove(name)
            _warn(f"{name}= has no effect on this search: {UNUSED[name]}.")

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
        self.frontier.release(start)
        return start

    def _replay(
        self,
        events: list[tuple[int, Event]],
        kept: list[Trajectory],
        withdrawn: Sequence[Memo] = (),
    ) -> None:
        starts = self.engine.replay(Past([event for _, event in events], kept, withdrawn))
        for (number, (_, result)), start in zip(events, starts, strict=True):
            if result:
                self._told[number] = start, result._replace(memo=None)
            else:
                self.failed[number] = start

    def _read(self, journal: Journal) -> None:
        self._origin, entries, self._kept = journal.origin, journal.entries(), journal.lines()
        self.next_id = max(self.next_id, journal.next_id)
        events: list[tuple[int, Event]] = []
        unfinished: list[Entry] = []
        for entry in entries:
            if entry.withdrawn or (entry.added and entry.value is None):
                self._withdrawn[entry.id] = entry.line, entry.added
            elif entry.value is not None:
                (self.added if entry.added else self.results)[entry.id] = entry.value
                events.append((entry.id, (entry.line, entry.result(self.dynamics.discount))))
            elif entry.attempts >= FATAL_ATTEMPTS:  # as bad as failing again and again
                events += [(entry.id, (entry.line, None))] * (FATAL_ATTEMPTS + 1)
                _set_aside(journal, entry)
            elif entry.failed:
                events.append((entry.id, (entry.line, None)))
            elif entry.rest is None:
                unfinished.append(entry)
        self._replay(events, self._kept, journal.withdrawn_memos())
        for entry in unfinished:
            self._open(entry.id, entry.seed, self.frontier.resume(entry.line))
            self._resumed.add(entry.id)


def _without_steps(result: Result) -> Result:
    """They would fill the memory; a frontier keeps what it needs of them for its memo."""
    estimate = result.estimate
    if estimate.steps is None and estimate.findings is None:
        return result
    return result._replace(estimate=estimate._replace(steps=None, findings=None))


def _set_aside(journal: Journal, entry: Entry) -> None:
    if not entry.failed:
        journal.mark("fail", entry.id)
        _warn(
            f"trial {entry.id}, from {entry.line[-1].state!r}, was under way each time that the "
            "process died; it now counts as failed."
        )


def _warn(message: str) -> None:
    warnings.warn(message, GpvocWarning, stacklevel=3)
