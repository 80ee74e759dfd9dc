"""The frontiers of designs when a trial has a fidelity."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.core.frontier import Frontier
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import Leaves
from gpvoc.core.policies.base import BuiltInPolicy
from gpvoc.core.purse import Purse
from gpvoc.core.settings import Settings
from gpvoc.core.stopping import Learning
from gpvoc.core.trials import Result, Start
from gpvoc.extensions.designs.candidates.base import Source
from gpvoc.extensions.designs.fidelities.choice import Choices, Preview, Previews, ValueForCost
from gpvoc.extensions.designs.fidelities.prospects import (
    OneOutcomeProspects,
    Prospects,
    SeveralOutcomesProspects,
)
from gpvoc.extensions.designs.finalists import Forecast
from gpvoc.extensions.designs.frontier import DesignFrontier
from gpvoc.extensions.designs.improvement import OneOutcome
from gpvoc.extensions.designs.model.observations import COUNT, PENDING, Design
from gpvoc.extensions.designs.outcomes.frontier import OutcomesFrontier
from gpvoc.extensions.designs.outcomes.hypervolume_gain import SeveralOutcomes
from gpvoc.extensions.designs.selection import Candidates
from gpvoc.extensions.designs.space.declaration import Declaration
from gpvoc.gp.data import Inputs
from gpvoc.problem.fidelities import FULL
from gpvoc.problem.trajectory import Trajectory


class PricedDesigns(DesignFrontier):
    """Designs of one outcome. All that it inherits is of the full fidelity.

    The first design is measured at every fidelity, which ties their levels together. The rest of
    the initial design is at the cheapest one.

    Attributes:
        shortlist: The candidates that are weighed for a preview, beside two for each of a batch.
    """

    shortlist = 128

    def __init__(
        self,
        source: Source,
        declared: Declaration | None,
        settings: Settings,
        earlier: Frontier | None,
    ) -> None:
        super().__init__(source, declared, settings, earlier)
        assert self.dynamics.fidelities
        self._purse = Purse(self.dynamics.fidelities.costs)
        self._pending: list[Preview] = []
        self._failed: set[Preview] = set()
        self._previewed: set[Preview] = set()
        for number, reading in (*self.observations.results, *self.observations.cheap):
            self._note_result(number, reading.fidelity)  # from before a move

    @property
    def trust(self) -> Floats:
        """`[k - 1]` the share of the outcomes' variance that each cheap fidelity should explain."""
        return np.mean([outcome.payoffs.trust for outcome in self.outcomes], axis=0)

    def allow(self, money: float, trials: float) -> None:
        self._purse.money = money
        self._purse.trials = trials

    def knowledge(
        self, n: int, budget: int | None, rng: np.random.Generator
    ) -> KnowledgeState | None:
        if n and (self._purse.money < self._purse.costs[FULL] or self._first_preview()):
            return None
        if (plain := super().knowledge(n, budget, rng)) is None:
            return None
        assert isinstance(plain.details, Candidates)
        closed = {*self._failed, *self._pending}
        if not (plain.details.noisy and self._rules.sampling.repeats):
            closed |= self._previewed
        previews = Previews(self.trust, self._pending, closed)
        prospects = partial(self._prospects, plain.details, rng)
        size = self.shortlist + 2 * n
        return Choices(plain, self.default_policy, prospects, size, self._purse, previews)

    def rules(self, policy: BuiltInPolicy) -> Sequence[BuiltInPolicy]:
        return [ValueForCost()]

    def worth(self, state: KnowledgeState, cost: float) -> bool:
        assert isinstance(state, Choices)
        full_pays = super().worth(state.plain, cost * self._purse.costs[FULL])
        return full_pays or state.highest_preview_value() > cost

    def start(self, leaves: list[int], state: KnowledgeState) -> list[Start]:
        assert isinstance(state, Choices)
        chosen = [(state.candidates.design(i), f) for i, f in map(state.split, leaves)]
        return [self._at(self._open(design), fidelity) for design, fidelity in chosen if design]

    def unguided(self, n: int, rng: np.random.Generator) -> list[Start]:
        """Start one trial of the initial design, or else a full one that needs no policy."""
        if first := self._first_preview():
            number, fidelity = first
            return [self._at(self._open(self.observations.designs[number]), fidelity)]
        allowed = self._purse.allowed(self.trust)
        opening = len(self.observations) < self._initial_size or not self._informed
        if not (allowed[FULL] or (opening and allowed.any())):
            return []
        cheapest = int(np.where(allowed, self._purse.costs, np.inf).argmin())
        known = len(self.observations)
        if self._pending and not opening and self._due_repeat() is None:
            return []
        starts = super().unguided(1, rng)
        if len(self.observations) > known:
            return [self._at(starts[0], cheapest if cheapest < len(allowed) - 1 else FULL)]
        if not allowed[FULL]:
            for start in starts:
                super().release(start)
            return []
        starts = starts or list(map(self._open, self._only_previewed()[: int(opening)]))
        return [self._at(start, FULL) for start in starts]

    def resume_at(self, trajectory: Trajectory, fidelity: int) -> Start:
        return self._at(self.resume(trajectory), fidelity)

    def release(self, start: Start) -> None:
        self._purse.pending[start.fidelity] -= 1
        if start.fidelity == FULL:
            super().release(start)
        else:
            self._pending.remove(self._preview(start))

    def leaves(self) -> Leaves:
        """Return the leaves, whose GP has the cheap results among its training rows."""
        return replace(super().leaves(), single_targets=None)

    def forecast(
        self, trajectories: Sequence[Trajectory], rng: np.random.Generator
    ) -> list[Forecast | None]:
        """Return no forecast of an outcome until its full results show what its units are."""
        forecasts = zip(self.outcomes, super().forecast(trajectories, rng), strict=True)
        return [f if len(set(o.payoffs.unwarped.targets.mean)) > 1 else None for o, f in forecasts]

    @property
    def learning(self) -> Learning:
        measured = len(self.observations.measured)
        unknowns = 0 if self._results.exact and measured >= self.size else self.size
        ready = self._purse.calibrated or not unknowns
        return Learning(super().learning.scale, unknowns, ready, self._purse.costs[FULL])

    def _observe(self, start: Start, result: Result) -> Trajectory:
        super()._observe(start, result)
        if start.terminal:
            self._note_result(*self._preview(start))
        return ()

    def _fail(self, start: Start) -> None:
        """Take a failed preview for a failure of its design, unless that has worked in full."""
        self._purse.failures[start.fidelity] += 1
        if start.fidelity != FULL:
            self._failed.add(trial := self._preview(start))
            if self.observations.table[trial[0], COUNT]:
                return
        super()._fail(start)

    def _prospects(
        self, candidates: Candidates, rng: np.random.Generator, leaves: Ints
    ) -> Prospects:
        assert isinstance(candidates, OneOutcome)
        return OneOutcomeProspects(candidates, self.payoffs, leaves, self._purse.costs)

    def _parents(self, rng: np.random.Generator) -> list[Design]:
        """Return the best measured designs, and the best of those that have only had previews."""
        if designs := self._only_previewed():
            order = np.argsort(-self._promise(designs), kind="stable")
            designs = [designs[i] for i in order[: self._config.parents]]
        return [*designs, *super()._parents(rng)]

    def _promise(self, designs: Sequence[Design]) -> Floats:
        """Return numbers that are higher for the designs that are expected to be better."""
        return self.sign * self._expected_payoffs(designs)[:, 0]

    def _expected_payoffs(self, designs: Sequence[Design]) -> Floats:
        """Return the `[designs, outcomes]` posterior means at the full fidelity."""
        points = np.array([design.point for design in designs])
        columns = []
        for outcome in self.outcomes:
            means = outcome.payoffs.ensemble.mean(
                Inputs.of(points, outcome.observations.find(designs))
            )
            columns.append(outcome.payoffs.warp.undo(np.atleast_2d(means).mean(axis=0)))
        return np.column_stack(columns)

    def _due_repeat(self) -> int | None:
        """Return a design that is due a full repeat. The last full result has a better use."""
        return super()._due_repeat() if self._purse.money >= 2 * self._purse.costs[FULL] else None

    def _only_previewed(self) -> list[Design]:
        """Return the designs that may be the answer, and have had previews but no other trial."""
        observations = self.observations
        untried = ~observations.table.any(axis=1) & observations.admitted
        numbers = sorted({number for number, _ in self._previewed if untried[number]})
        return [observations.designs[number] for number in numbers]

    def _first_preview(self) -> Preview | None:
        """Return a fidelity that has had no trial, at a design that is measured in full."""
        untried = self._purse.started[:FULL] == 0
        untried &= self._purse.costs[:FULL] < self._purse.costs[FULL]
        if not untried.any():
            return None
        untried &= self._purse.allowed(np.ones(len(untried)))[:FULL]
        observations = self.observations
        in_full = observations.table[:, [COUNT, PENDING]].any(axis=1) & observations.admitted
        if untried.any() and in_full.any():
            return int(in_full.argmax()), int(untried.argmax())
        return None

    def _at(self, start: Start, fidelity: int) -> Start:
        """Return a start that was opened in full, at a fidelity and paid for."""
        self._purse.open(fidelity)
        start = start._replace(fidelity=fidelity)
        if fidelity != FULL:
            self._pending.append(trial := self._preview(start))
            self.observations.previewed.add(trial[0])
            super().release(start)
        return start

    def _preview(self, start: Start) -> Preview:
        return self.observations.numbers[start.origin.key], start.fidelity

    def _note_result(self, number: int, fidelity: int) -> None:
        self._purse.results[fidelity] += 1
        if fidelity != FULL:
            self._previewed.add((number, fidelity))


class PricedOutcomes(PricedDesigns, OutcomesFrontier):
    """Designs of several outcomes. Each has its own GP, and so its own trust in each fidelity."""

    shortlist = 48

    def _prospects(
        self, candidates: Candidates, rng: np.random.Generator, leaves: Ints
    ) -> Prospects:
        assert isinstance(candidates, SeveralOutcomes)
        informed = [outcome for outcome in self.outcomes if outcome.payoffs.informed]
        return SeveralOutcomesProspects(candidates, informed, leaves, self._purse.costs, rng)

    def _promise(self, designs: Sequence[Design]) -> Floats:
        return self._standings().utility(self._expected_payoffs(designs))
