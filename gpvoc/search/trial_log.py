"""The log of one root's trials: which are pending, told or failed, in memory and on disk."""

import math
import os
import uuid
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from gpvoc.core.engine import Engine
from gpvoc.core.frontier import Frontier
from gpvoc.core.recommendation import Recommendation
from gpvoc.core.trials import Event, History, Note, Result, Start
from gpvoc.dispatch import Road, Traits
from gpvoc.errors import warn
from gpvoc.problem.fidelities import FULL
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.playout import Estimate, Outcomes
from gpvoc.problem.trajectory import Trajectory
from gpvoc.search.base_action import Confirmation, Progress
from gpvoc.search.journal.recipe import Recipe
from gpvoc.search.journal.records import Entry, Journal
from gpvoc.search.ledger import Ledger
from gpvoc.search.notices import Notices
from gpvoc.search.paths import whole_trajectory
from gpvoc.search.runner import Told, checked_result
from gpvoc.search.shared_seeds import SharedSeeds
from gpvoc.search.trial import Trial

FATAL_ATTEMPTS = 2  # restarts with a trial, each without an end, after which it is set aside
SEED_STRIDE = 0x9E3779B1  # odd, so that no two of 2³² trials share a seed


class TrialLog:
    """Issues trials, and passes each result on to the engine exactly once.

    Attributes:
        budget: The budget of the loop that is running, for policies that plan by it.
        ledger: The trials' fidelities, and what they have cost.
        exhausted: Whether the engine had nothing more to ask.
        playout_calls: The calls to the model that the built-in playouts have made.
        max_rollout_calls: The most calls that one rollout has made; None before the first.
    """

    def __init__(self, traits: Traits, seed: int, next_id: int, earlier: "TrialLog | None") -> None:
        self.traits = traits
        self.dynamics = traits.dynamics
        self._settings = traits.settings
        self._seed = seed
        self.next_id = next_id
        self._start_engine()
        self.added: dict[int, float | Outcomes] = {}
        self._told: dict[int, tuple[Start, Result]] = {}
        self._kept: list[Trajectory] = []
        self._written: set[str] = set()  # what the journal's notes have described
        self._withdrawn: dict[int, tuple[Trajectory, bool]] = {}  # and whether each had been added
        self._resumed: set[int] = set()
        self._shared: dict[int, SharedSeeds] = defaultdict(SharedSeeds)  # by fidelity
        self.ledger = Ledger(self.dynamics.fidelities)
        self.pending: dict[int, tuple[Trial, Start]] = {}
        self.failed: dict[int, Start] = {}
        self.results: dict[int, float | Outcomes] = {}
        self.budget: int | None = None
        self.exhausted = False
        self.playout_calls = 0
        self.max_rollout_calls: int | None = None
        self._journal_calls = 0
        self._call_limit = math.inf
        self._unissued: list[Trial] = []  # pending, but no one is working on them
        self._origin = uuid.uuid4().hex
        self._journal: Journal | None = None
        self._confirmation: Confirmation | None = None
        if policy := self._settings.base_policy:
            before = earlier._confirmation if earlier else None
            self._confirmation = Confirmation(policy, traits.rooted, before)
        self.notices = Notices(traits)
        self.notices.check_options(self.frontier)

    @property
    def frontier(self) -> Frontier:
        return self.engine.frontier

    @property
    def told(self) -> list[tuple[State, float | Outcomes]]:
        """The state and the result of each trial that was told or added, if it is in full."""
        return [
            (start.state, result.estimate.told)
            for start, result in self._told.values()
            if result.fidelity == FULL
        ]

    def in_turn(self) -> list[tuple[int, float | Outcomes | None]]:
        """Return the fidelity and the result of each trial that has ended; None for a failure."""
        ended: dict[int, float | Outcomes | None] = dict.fromkeys(self.failed)
        ended |= self.results | self.added
        return [(self.ledger.fidelity(number), ended[number]) for number in sorted(ended)]

    @property
    def model_calls(self) -> int:
        """The calls to the model, a journal's included."""
        return self.dynamics.calls + self.playout_calls + self._journal_calls

    @property
    def calls_spent(self) -> int:
        """The calls that count against a limit, in which each rollout is one at least."""
        return max(self.model_calls, len(self.results))

    def keep_journal(self, path: str | os.PathLike[str], recipe: Recipe) -> None:
        """Take in what the file holds, and write to it from now on."""
        root = self.traits.rooted.root
        declared = self.traits.declared
        journal = Journal(path, self.dynamics, declared, root, self._settings, self._origin, recipe)
        try:
            self._read(journal)
        except BaseException:
            journal.close()
            raise
        self._journal = journal

    def ask(self, n: int, rng: np.random.Generator) -> list[Trial]:
        if n > len(self._unissued) and not self.frontier.solved:
            wanted = n - len(self._unissued)
            self._allow()
            if self._confirmation:
                starts = self._confirmation.propose(self.engine, wanted, self._progress(), rng)
            else:
                starts = self.engine.propose(wanted, self.budget, rng)
            self.exhausted = not (starts or self.pending or self.ledger.is_short)
            # All are opened before any is written, so that a full disk loses none.
            opened = [self._open(self.next_id, self._seed_for(start), start) for start in starts]
            if self._journal:
                for trial, start in zip(opened, starts, strict=True):
                    self._journal.asked(trial.id, trial.seed, start.trajectory, start.fidelity)
            if self._outgrown():
                self._rebuild()
        trials = self._unissued[:n]
        self._unissued = self._unissued[n:]
        return trials

    def decide(self, rng: np.random.Generator) -> Recommendation:
        """Return the frontier's answer, in which an action that has only failed has no part."""
        answer = self.engine.decide(rng)
        if self._outgrown():  # looking for the best design may meet the first chance
            self._rebuild()
            answer = self.engine.decide(rng)
        if self.frontier.solved:
            return answer
        if self._confirmation:
            return self._confirmation.decide(self.frontier, answer, self._progress())
        return answer.without(self._only_failed())

    def worth(self, cost: float, rng: np.random.Generator) -> bool:
        """Return whether some number of further rollouts would gain more than `cost` each."""
        self._allow()
        if self.engine.worth(cost, len(self._told), rng):
            return True
        confirmation = self._confirmation
        return bool(confirmation and confirmation.worth(self.engine, cost, self._progress(), rng))

    def take_over(self, budget: int | None, model_calls: int | None, spend: float | None) -> None:
        """Prepare for a loop that will carry out the pending trials itself, if it can pay."""
        has_answer = any(result.fidelity == FULL for _, result in self._told.values())
        affordable = self.ledger.set_limit(spend, has_answer)
        self.budget = budget
        self._unissued = [trial for trial, _ in self.pending.values() if affordable(trial.id)]
        self._call_limit = math.inf if model_calls is None else model_calls
        self._flush()

    def check(self, trial: Trial) -> None:
        ours = isinstance(trial, Trial) and trial.origin == self._origin
        kept = self.pending, self.results, self.failed, self.added, self._withdrawn
        if not (ours and any(trial.id in ids for ids in kept)):
            raise ValueError(f"{trial!r} is not a trial of this search; expected one from ask().")

    def tell(self, trial: Trial, estimate: Estimate) -> None:
        number = trial.id
        if (told := self.results.get(number, self.added.get(number))) is not None:
            if estimate.told != told:
                raise ValueError(
                    f"trial {number} was told {told!r}, and now a different "
                    f"result, {estimate.told!r}; each trial has one, unless that is withdrawn."
                )
            if estimate.variances != self._told[number][1].estimate.variances:
                raise ValueError(
                    f"trial {number} was told {told!r} with another error; withdraw that first."
                )
            self._flush()
            return
        trajectory, added = self._withdrawn.pop(number, (None, False))
        if trajectory and number not in self.failed:
            self._reopen(number, trajectory)
        try:
            if self._journal:
                calls = self.model_calls + estimate.model_calls
                self._journal.told(number, estimate, trial._playout, calls)
        finally:  # a full disk must not lose the result
            start = self.failed.pop(number, None) or self._settle(number)
            (self.added if added else self.results)[number] = estimate.told
            calls = estimate.model_calls
            self.exhausted = False
            self.playout_calls += calls
            limit = self._call_limit - self.playout_calls - self._journal_calls
            result = Result(number, estimate, trial.seed, calls, added, call_limit=limit)
            result = result._replace(fidelity=start.fidelity)
            self._keep(start, result)
            if kept := self.frontier.record(start, result):
                self._kept.append(kept)
        if self._journal:
            note = self.frontier.note(number, self._written) or {}
            if self._confirmation:
                note = note | self._confirmation.note(number)
            if estimate.noisy:
                note = note | {"noisy": True}
            if note:
                self._journal.noted(number, note)
        if kept and self._journal:
            self._journal.found(kept)
        if self._outgrown():
            self._rebuild()
        self.notices.check_horizon()
        self.notices.check_prior(self.frontier, len(self._told))

    def fail(self, number: int) -> None:
        if number in self._told:
            raise ValueError(f"trial {number} cannot fail: it has a result already.")
        if number in self.pending:
            self.failed[number] = start = self._settle(number)
            self.frontier.record(start, None)
            if self._journal:
                self._journal.mark("fail", number)

    def add(self, path: Iterable[Action], value: Told, name: Hashable = None) -> Trial:
        fidelity = self.ledger.number(name)
        trajectory = whole_trajectory(self.traits.rooted, self.traits.declared, path)
        offset, weight = self.traits.rooted.discounted(trajectory)
        trial = Trial(
            self.next_id, trajectory[-1].state, self._next_seed(), True, 0, None, self._origin
        )
        trial = replace(trial, fidelity=self.ledger.name(fidelity))
        estimate = checked_result(value, trial, self.traits.declared)
        rest = (estimate.value - offset) / weight if weight else 0.0
        cut_short = self.dynamics.options(trajectory[-1].state)
        own = offset + weight * self.dynamics.horizon_value(trajectory[-1].state)
        known = cut_short or (self.dynamics.exact and not self.dynamics.has_payoff)
        if known and not math.isclose(offset + weight * rest, own, rel_tol=1e-6, abs_tol=1e-9):
            warn(
                f"add got {value!r}, but no payoff ends that line, and its rewards come to "
                f"{own!r}; the search goes by the problem's own."
            )
        self.frontier.check_place(trajectory)
        self.ledger.note(trial.id, fidelity)
        self._reopen(trial.id, trajectory)
        self.next_id += 1
        self._withdrawn[trial.id] = trajectory, True
        try:
            if self._journal:
                self._journal.asked(trial.id, trial.seed, trajectory, fidelity, added=True)
        finally:
            self.tell(trial, estimate.scaled(0.0, 1 / (weight or 1))._replace(value=rest))
        return trial

    def withdraw(self, number: int) -> None:
        """Take back a result. A frontier cannot unlearn, so a new one replays all other events."""
        if number in self._withdrawn:
            return
        if number not in self._told:
            raise ValueError(f"trial {number} has no result to withdraw.")
        start, result = self._told.pop(number)
        self._withdrawn[number] = start.trajectory, result.added
        (self.added if result.added else self.results).pop(number)
        if self._confirmation:
            self._confirmation.withdraw(number)
        self._rebuild()
        if self._journal:
            self._journal.mark("withdraw", number)

    def hold(self, path: Iterable[Action], name: Hashable = None) -> Trial:
        """Return a pending trial for a path that someone else chose. No journal hears of it."""
        trajectory = whole_trajectory(self.traits.rooted, self.traits.declared, path)
        start = self.frontier.resume_at(trajectory, self.ledger.number(name))
        self._open(self.next_id, self._next_seed(), start)
        return self._unissued.pop()

    def drop(self, trial: Trial) -> None:
        """Forget a pending trial, which no journal has heard of."""
        self._settle(trial.id)

    def attempt(self, trials: list[Trial]) -> None:
        """Note which trials are run again after a restart, in case they were its cause."""
        for trial in trials:
            if trial.id in self._resumed and self._journal:
                self._journal.mark("attempt", trial.id)

    def survived(self, trials: list[Trial]) -> None:
        """Note that trials ended without killing the process."""
        for trial in trials:
            if trial.id in self._resumed and self._journal:
                self._journal.mark("spare", trial.id)

    def close(self) -> None:
        if self._journal:
            self._journal.close(self.model_calls)

    def _only_failed(self) -> set[Action]:
        """Return the root's actions that have only failed, if some other has a result."""
        if not (self.failed and self.told):
            return set()
        worked = {start.trajectory[0].action for start, _ in self._told.values()}
        return {start.trajectory[0].action for start in self.failed.values()} - worked

    def _progress(self) -> Progress:
        trials = len(self.results) + len(self.pending)
        return Progress(trials, self.budget, self._only_failed())

    def _allow(self) -> None:
        trials = (self.budget or 0) - len(self.results) - len(self.pending)
        self.frontier.allow(self.ledger.left, trials if trials > 0 else math.inf)

    def _flush(self) -> None:
        """Write what an earlier failure of the journal left over."""
        if self._journal:
            self._journal.flush()

    def _next_seed(self) -> int:
        return (self._seed + self.next_id * SEED_STRIDE) % 2**32

    def _seed_for(self, start: Start) -> int:
        if start.terminal and self.dynamics.problem.paired:
            return self._shared[start.fidelity].take(start.state, self._next_seed())
        return self._next_seed() if start.seed is None else start.seed

    def _reopen(self, number: int, trajectory: Trajectory) -> None:
        """Make a start for a trial that is not pending, so that it can be told a result."""
        self.failed[number] = self.frontier.resume_at(trajectory, self.ledger.fidelity(number))
        self.frontier.release(self.failed[number])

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
            start.playout or self.frontier.playout,
            self.ledger.name(start.fidelity),
        )
        self.ledger.open(number, start.fidelity)
        self.pending[number] = trial, start
        self._unissued.append(trial)
        self.next_id = max(self.next_id, number + 1)
        return trial

    def _settle(self, number: int) -> Start:
        trial, start = self.pending.pop(number)
        if self._unissued:
            self._unissued = [other for other in self._unissued if other is not trial]
        self.ledger.settle(number)
        self.frontier.release(start)
        return start

    def _keep(self, start: Start, result: Result) -> None:
        """Keep a result without its steps. A frontier has what it needs of those for its note."""
        estimate = result.estimate
        seen = self.dynamics.seen
        seen.chance |= estimate.chance
        seen.noisy_rollout |= estimate.noisy or "noisy" in (result.note or {})
        if self._settings.has_estimator and not start.terminal and estimate.variance():
            seen.noisy_rollout = True
        self.max_rollout_calls = max(self.max_rollout_calls or 0, start.depth + result.model_calls)
        if self._confirmation:
            self._confirmation.record(start, result)
        if estimate.steps is not None or estimate.experience or result.note:
            result = result._replace(
                estimate=estimate._replace(steps=None, experience=None), note=None
            )
        self._told[result.trial] = start, result

    def _start_engine(self) -> None:
        self._road = Road.of(self.traits)
        self.engine = Engine(self._road.frontier(self.traits), self._settings)
        self._seen_then = (False, False)

    def _outgrown(self) -> bool:
        """Return whether chance or noise has shown the problem to be of another kind."""
        seen = self.dynamics.seen
        if self._seen_then == (seen.chance, seen.noisy_rollout):
            return False
        self._seen_then = seen.chance, seen.noisy_rollout
        return Road.of(self.traits) != self._road

    def _rebuild(self) -> None:
        """Replay every event on a new frontier, and move the pending trials to it."""
        old = self.frontier
        written = set[str]()
        events: dict[int, Event] = {n: (start.trajectory, None) for n, start in self.failed.items()}
        for number, (start, result) in self._told.items():
            events[number] = start.trajectory, result._replace(note=old.note(number, written))
        self._start_engine()
        self._replay(sorted(events.items()))
        self.exhausted = False
        for number, (trial, start) in self.pending.items():
            resumed = self.frontier.resume_at(start.trajectory, start.fidelity)
            self.pending[number] = trial, resumed._replace(round=start.round)

    def _replay(self, events: list[tuple[int, Event]], withdrawn: Sequence[Note] = ()) -> None:
        """Bring a frontier without results up to date, or the one that the events call for."""
        fidelities = [self.ledger.fidelity(number) for number, _ in events]
        starts = self.frontier.replay(
            History([event for _, event in events], self._kept, withdrawn, fidelities)
        )
        for (number, (_, result)), start in zip(events, starts, strict=True):
            if result is None:
                self.failed[number] = start
            elif number in self._told:
                self._told[number] = start, self._told[number][1]
            else:
                self._keep(start, result)
        if self._outgrown():
            self._start_engine()
            self._replay(events, withdrawn)
        self.notices.check_options(self.frontier)

    def _read(self, journal: Journal) -> None:
        self._origin = journal.origin
        entries = journal.entries()
        self._kept = journal.trajectories()
        self.next_id = max(self.next_id, journal.next_id)
        journal.verify(entries)
        self._journal_calls = journal.calls(entries)
        events: list[tuple[int, Event]] = []
        unfinished: list[Entry] = []
        for entry in entries:
            if self.dynamics.problem.paired and not entry.added:
                self._shared[entry.fidelity].note(entry.trajectory[-1].state, entry.seed)
            ended = entry.value is not None or entry.failed or entry.attempts >= FATAL_ATTEMPTS
            self.ledger.note(entry.id, entry.fidelity, paid=ended and not entry.added)
            if entry.withdrawn or (entry.added and entry.value is None):
                self._withdrawn[entry.id] = entry.trajectory, entry.added
            elif entry.value is not None:
                (self.added if entry.added else self.results)[entry.id] = entry.value
                events.append((entry.id, (entry.trajectory, entry.result(self.dynamics.discount))))
            elif entry.attempts >= FATAL_ATTEMPTS:  # as bad as failing again and again
                events += [(entry.id, (entry.trajectory, None))] * (FATAL_ATTEMPTS + 1)
                _set_aside(journal, entry)
            elif entry.failed:
                events.append((entry.id, (entry.trajectory, None)))
            elif entry.rest is None:
                unfinished.append(entry)
        self._replay(events, journal.withdrawn_notes())
        for entry in unfinished:
            start = self.frontier.resume_at(entry.trajectory, entry.fidelity)
            self._open(entry.id, entry.seed, start)
            self._resumed.add(entry.id)


def _set_aside(journal: Journal, entry: Entry) -> None:
    if not entry.failed:
        journal.mark("fail", entry.id)
        warn(
            f"trial {entry.id}, from {entry.trajectory[-1].state!r}, was under way each time "
            "that the process died; it now counts as failed."
        )
