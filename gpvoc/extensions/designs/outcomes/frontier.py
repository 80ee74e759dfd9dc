"""The frontier of designs, when a result is several outcomes."""

import math
from collections.abc import Sequence

import numpy as np

from gpvoc.arrays import Ints
from gpvoc.core.frontier import Forecast, Frontier, Result, Settings, Start
from gpvoc.core.leaves import Leaves
from gpvoc.errors import ProblemError
from gpvoc.extensions.designs.candidates.base import Pool, Source
from gpvoc.extensions.designs.finalists import Finalists
from gpvoc.extensions.designs.frontier import PARENTS, SHOWN, DesignFrontier, distinct
from gpvoc.extensions.designs.model.observations import MEAN, Design, Observations
from gpvoc.extensions.designs.model.payoffs import PayoffModel
from gpvoc.extensions.designs.outcomes.acquisition import HypervolumeGain
from gpvoc.extensions.designs.outcomes.compromise import Compromise
from gpvoc.extensions.designs.outcomes.goals import Outcomes
from gpvoc.extensions.designs.outcomes.models import Outcome, Standings
from gpvoc.extensions.designs.payoff_frontier import PayoffFrontier
from gpvoc.gp.prior import Prior
from gpvoc.problem.trajectory import Trajectory

FILLING = 3  # results that only fill in the front count as one without progress


class OutcomesFrontier(DesignFrontier):
    """Its own `observations` count the trials, and its own `payoffs` learn which of them fail."""

    def __init__(
        self,
        source: Source,
        stock: Sequence[Design],
        size: float,
        settings: Settings,
        earlier: Frontier | None,
    ) -> None:
        super().__init__(source, stock, size, settings, None)
        self._kept = [
            Outcome(goal, *self._untrained(goal.better, 2 * i + 2))
            for i, goal in enumerate(self.dynamics.goals)
        ]
        for outcome in self._kept:
            outcome.payoffs.waste = None
        self._now: list[Outcome] | None = None
        self._results: list[tuple[int, Outcomes]] = []
        if isinstance(earlier, OutcomesFrontier):
            self._inherit(earlier)

    @property
    def outcomes(self) -> list[Outcome]:
        """With the GPs of all results so far."""
        self._now = self._now or [
            o._replace(payoffs=o.payoffs.updated(o.observations, self.effort)) for o in self._kept
        ]
        return self._now

    def standings(self) -> Standings:
        return Standings(self.outcomes, self.observations)

    # Choosing

    def due(self, n: int, budget: int | None, rng: np.random.Generator) -> list[Start]:
        self._kept = self.outcomes
        return super().due(n, budget, rng)

    @property
    def informed(self) -> bool:
        return self._ready

    @property
    def _ready(self) -> bool:
        """A bound that every result has missed alike gives no lead, so the search must roam."""
        flat = [outcome for outcome in self.outcomes if not outcome.payoffs.informed]
        missed = any((o.goal.violation(o.observations.table[:, MEAN]) > 0).any() for o in flat)
        return len(flat) < len(self.outcomes) and not missed

    @property
    def _exact(self) -> bool:
        return all(outcome.payoffs.exact for outcome in self.outcomes)

    @property
    def scale(self) -> float | None:
        """That of a hypervolume."""
        scales = [o.payoffs.learner.scale for o in self.outcomes if o.goal.objective]
        return math.prod(filter(None, scales)) if self._ready else None

    def _acquisition(self, pool: Pool, rng: np.random.Generator) -> HypervolumeGain:
        standings = self.standings()
        return HypervolumeGain(self.outcomes, standings, self.payoffs, self.observations, pool, rng)

    def _since_best(self) -> int:
        """Only a continuous front holds a search for ever; the gaps in a listed one run out."""
        if not self.encoder.columns.continuous:
            return 0
        told = np.array([number for number, _ in self._results], np.int64)
        return self.standings().stall(told) // FILLING

    def _answers(self) -> Ints:
        return self.standings().ranking()

    def _parents(self, rng: np.random.Generator) -> list[Design]:
        """The front, its runners-up, and a few of the designs that cannot be ranked."""
        standings, measured = self.standings(), self.observations.measured
        ranked, size = standings.ranking(), len(standings.front)
        others = rng.permutation(measured[~standings.whole[measured]])[: PARENTS // 2]
        numbers = [*rng.permutation(ranked[:size])[: 2 * PARENTS], *ranked[size:PARENTS], *others]
        return [self.observations.designs[number] for number in numbers]

    # Taking in what happens

    def record(self, start: Start, result: Result) -> Trajectory:
        self._take_outcomes(self._number(start.route), result.estimate.outcomes or {})
        return ()

    def _take_outcomes(self, number: int, outcomes: Outcomes) -> None:
        self._take(number, 0.0)
        self._results.append((number, outcomes))
        self._now, design = None, self.observations.designs[number]
        for goal, observations, _ in self._kept:
            if goal.name in outcomes:
                observations.record(observations.number(design), outcomes[goal.name])

    def _inherit(self, earlier: PayoffFrontier) -> None:
        assert isinstance(earlier, OutcomesFrontier)
        for ours, theirs in zip(self._kept, earlier.outcomes, strict=True):
            ours.payoffs.inherit(theirs.payoffs)
        for number, outcomes in earlier._results:
            if rest := self._rest_of(earlier, number):
                self._take_outcomes(self._number(rest), outcomes)

    # For deciding, and for looking at

    def finalists(self, rng: np.random.Generator) -> Leaves:
        observations = self.observations
        # The answer is a measured design, even if each lacks an outcome.
        measured = observations.measured[observations.admitted[observations.measured]][-SHOWN:]
        designs = distinct([*self._shortlist(rng), *(observations.designs[i] for i in measured)])
        return Compromise(designs, self._each(designs), self.standings(), observations)

    def forecast(
        self, lines: Sequence[Trajectory], rng: np.random.Generator
    ) -> list[Forecast | None]:
        each = zip(self.outcomes, self._each(self.designs(lines)), strict=True)
        return [part.forecast(rng) if o.payoffs.informed else None for o, part in each]

    def prior(self) -> Prior:
        if len(self._kept) > 1:
            raise ProblemError("a prior is of one outcome, and this search has several.")
        return super().prior()

    @property
    def _shown_model(self) -> tuple[PayoffModel, Observations]:
        return self.outcomes[0].payoffs, self.outcomes[0].observations

    def _each(self, designs: Sequence[Design]) -> list[Finalists]:
        actions = self._first_actions(designs)
        return [
            Finalists(designs, actions, o.payoffs, o.observations, 1, self.size, self.leaves)
            for o in self.outcomes
        ]
