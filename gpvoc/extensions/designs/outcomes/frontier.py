"""The frontier of designs when a result is several outcomes."""

import math
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Ints
from gpvoc.core.frontier import Frontier
from gpvoc.core.leaves import Leaves
from gpvoc.core.policies.base import BuiltInPolicy
from gpvoc.core.recommendation import Recommendation
from gpvoc.core.settings import Settings
from gpvoc.core.stopping import Learning
from gpvoc.core.trials import Result, Start
from gpvoc.core.voc import psi
from gpvoc.errors import ProblemError
from gpvoc.extensions.designs.candidates.base import Pool, Source
from gpvoc.extensions.designs.finalists import Finalists, Forecast, action_values, first_choices
from gpvoc.extensions.designs.frontier import SHOWN, DesignFrontier, distinct
from gpvoc.extensions.designs.leaves import DesignCut
from gpvoc.extensions.designs.model.observations import COUNT, MEAN, Design
from gpvoc.extensions.designs.outcomes.hypervolume_gain import HypervolumeGain, SeveralOutcomes
from gpvoc.extensions.designs.outcomes.models import OutcomeModel, Standings
from gpvoc.extensions.designs.space.declaration import Declaration
from gpvoc.gp.past import PastResults
from gpvoc.gp.prior import Prior
from gpvoc.problem.mdp import Action
from gpvoc.problem.playout import Outcomes
from gpvoc.problem.trajectory import Trajectory

DRAWN_DESIGNS = 384  # whose outcomes are drawn for the confidence


class TradeOffs(NamedTuple):
    """Outcomes by path, best first: of the Pareto front, and of all designs that could be on it.

    Attributes:
        estimated: The names of the outcomes whose values are the GP's estimates.
    """

    front: dict[tuple[Action, ...], Outcomes]
    measured: dict[tuple[Action, ...], Outcomes]
    estimated: tuple[str, ...]


class OutcomesFrontier(DesignFrontier):
    """Designs under a GP for each outcome.

    Its own `observations` count the trials, and its own `payoffs` learn which of them fail.
    Those also say which designs did well in related tasks, until the outcomes have their scales.
    """

    default_policy = HypervolumeGain()

    def __init__(
        self, source: Source, declared: Declaration, settings: Settings, earlier: Frontier | None
    ) -> None:
        super().__init__(source, declared, settings, None)
        self._fitted_outcomes = []
        for i, goal in enumerate(declared.goals):
            sign = goal.better if self._config.warp else 0
            recipe = self._recipe._replace(warp_sign=sign, failures=False)
            past = tuple(results for results in self._spec.past if results.outcome == goal.name)
            self._fitted_outcomes.append(
                OutcomeModel(goal, *self._untrained(recipe, past, 2 * i + 2))
            )
        self._latest_outcomes: list[OutcomeModel] | None = None
        self._results: list[tuple[int, Outcomes]] = []
        if isinstance(earlier, OutcomesFrontier):
            for ours, theirs in zip(self._fitted_outcomes, earlier.outcomes, strict=True):
                ours.payoffs.inherit(theirs.payoffs)
            for number, outcomes in earlier._results:
                if design := self._inherited(earlier, number):
                    self._take_outcomes(design, outcomes)

    @property
    def outcomes(self) -> list[OutcomeModel]:
        """Each outcome, with the GP of all results so far."""
        self._latest_outcomes = self._latest_outcomes or [
            o._replace(payoffs=o.payoffs.updated(o.observations)) for o in self._fitted_outcomes
        ]
        return self._latest_outcomes

    def decide(self, policy: BuiltInPolicy, rng: np.random.Generator) -> Recommendation:
        """Return the compromise. A root action is worth the utility of its best design."""
        observations, standings = self.observations, self._standings()
        # The answer is a measured design, even if each lacks an outcome.
        recent = observations.measured[observations.admitted[observations.measured]][-SHOWN:]
        designs = distinct([*self._shortlist(rng), *(observations.designs[i] for i in recent)])
        actions, each = self._first_actions(designs), self._under_each_outcome(designs)
        utilities = standings.utility(np.column_stack([part.payoffs() for part in each]))
        firsts, rows = first_choices(designs, actions), observations.find(designs)
        if len(standings.ranking()):
            best = 0  # the shortlist starts with that ranking
        else:
            measured = observations.rows(rows)[:, COUNT] > 0
            best = int(np.where(measured | ~measured.any(), utilities, -np.inf).argmax())
        values = action_values(utilities, firsts, len(actions), utilities.min() - 1, best)
        drawn = np.sort(np.argsort(-utilities, kind="stable")[:DRAWN_DESIGNS])
        draws = standings.utility(np.stack([part.payoff_draws(drawn, rng) for part in each], -1))
        draws = action_values(draws, firsts[drawn], len(actions), draws.min() - 1)
        prob_best, trade_offs = psi.probability_best(draws), self._trade_offs(standings)
        return Recommendation(actions, values, designs[best].path, draws, prob_best, trade_offs)

    def forecast(
        self, trajectories: Sequence[Trajectory], rng: np.random.Generator
    ) -> list[Forecast | None]:
        each = self._under_each_outcome(self._source.designs(trajectories))
        pairs = zip(self.outcomes, each, strict=True)
        return [part.forecast(rng) if outcome.payoffs.informed else None for outcome, part in pairs]

    def prior(self) -> Prior:
        if len(self.outcomes) > 1:
            raise ProblemError("a prior is of one outcome, and this search has several.")
        return self._prior_of(self.outcomes[0].payoffs, self.outcomes[0].observations)

    @property
    def learning(self) -> Learning:
        scales = [o.payoffs.learner.scale for o in self.outcomes if o.goal.objective]
        volume = math.prod(filter(None, scales)) if self._informed else None
        return Learning(volume, self._unknowns(self._exact))

    @property
    def _informed(self) -> bool:
        """Whether some outcome has varied, and no bound has been missed by every result alike."""
        flat = [outcome for outcome in self.outcomes if not outcome.payoffs.informed]
        missed = any((o.goal.violation(o.observations.table[:, MEAN]) > 0).any() for o in flat)
        return len(flat) < len(self.outcomes) and not missed

    @property
    def _exact(self) -> bool:
        return all(outcome.payoffs.exact for outcome in self.outcomes)

    def _past(self) -> tuple[PastResults, ...]:
        return tuple(results.as_merit() for results in self._spec.past if results.sign)

    def _keep_fit(self) -> None:
        self._fitted, self._fitted_outcomes = self.payoffs, self.outcomes

    def _candidates(self, pool: Pool, rng: np.random.Generator) -> SeveralOutcomes:
        return SeveralOutcomes(
            self.payoffs,
            self.observations,
            pool,
            self._rules,
            self.outcomes,
            self._standings(),
            rng,
        )

    def _parents(self, rng: np.random.Generator) -> list[Design]:
        """Return the front, its runners-up, and a few of the designs that cannot be ranked."""
        standings = self._standings()
        measured = self.observations.measured
        count = self._config.parents
        ranked, size = standings.ranking(), len(standings.front)
        others = rng.permutation(measured[~standings.whole[measured]])[: count // 2]
        numbers = [*rng.permutation(ranked[:size])[: 2 * count], *ranked[size:count], *others]
        return [self.observations.designs[number] for number in numbers]

    def _ranking(self) -> Ints:
        return self._standings().ranking()

    def _leaves_of(self, cut: DesignCut) -> Leaves:
        return cut.leaves(self.outcomes[0].payoffs, self.outcomes[0].observations)

    def _observe(self, start: Start, result: Result) -> Trajectory:
        self._take_outcomes(start.origin, result.estimate.outcomes or {})
        return ()

    def _take_outcomes(self, design: Design, outcomes: Outcomes) -> None:
        self._take(design, 0.0)
        self._results.append((self.observations.number(design), outcomes))
        self._latest_outcomes = None
        for goal, observations, _ in self._fitted_outcomes:
            if goal.name in outcomes:
                observations.record(observations.number(design), outcomes[goal.name])

    def _standings(self) -> Standings:
        return Standings(self.outcomes, self.observations)

    def _under_each_outcome(self, designs: Sequence[Design]) -> list[Finalists]:
        return [Finalists(designs, o.payoffs, o.observations, self.size) for o in self.outcomes]

    def _trade_offs(self, standings: Standings) -> TradeOffs:
        names, measured = [goal.name for goal in standings.goals], {}
        for number in standings.ranking():
            values = standings.values[number].tolist()
            measured[self.observations.designs[number].path] = dict(zip(names, values, strict=True))
        estimated = tuple(outcome.goal.name for outcome in self.outcomes if outcome.estimated)
        return TradeOffs(dict(islice(measured.items(), len(standings.front))), measured, estimated)
