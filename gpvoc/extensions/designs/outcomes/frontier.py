"""The frontier of designs when a result is several outcomes."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Ints
from gpvoc.core.policies.base import BuiltInPolicy
from gpvoc.core.recommendation import Recommendation
from gpvoc.core.voc import psi
from gpvoc.extensions.designs.candidates.base import Pool
from gpvoc.extensions.designs.finalists import action_values, first_choices
from gpvoc.extensions.designs.frontier import SHOWN, DesignFrontier, distinct
from gpvoc.extensions.designs.model.observations import COUNT, Design
from gpvoc.extensions.designs.outcomes.hypervolume_gain import HypervolumeGain, SeveralOutcomes
from gpvoc.extensions.designs.outcomes.standings import Standings
from gpvoc.problem.mdp import Action
from gpvoc.problem.playout import Outcomes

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
    """Compares designs by their Pareto front, and answers with a compromise."""

    default_policy = HypervolumeGain()

    def decide(self, policy: BuiltInPolicy, rng: np.random.Generator) -> Recommendation:
        """Return the compromise. A root action is worth the utility of its best design."""
        observations = self.observations
        standings = self._standings()
        # The answer is a measured design, even if each lacks an outcome.
        recent = observations.measured[observations.admitted[observations.measured]][-SHOWN:]
        designs = distinct([*self._shortlist(rng), *(observations.designs[i] for i in recent)])
        actions = self._first_actions(designs)
        each = self._finalists(designs)
        utilities = standings.utility(np.column_stack([part.payoffs() for part in each]))
        firsts = first_choices(designs, actions)
        rows = observations.find(designs)
        if len(standings.ranking()):
            best = 0  # the shortlist starts with that ranking
        else:
            measured = observations.rows(rows)[:, COUNT] > 0
            best = int(np.where(measured | ~measured.any(), utilities, -np.inf).argmax())
        values = action_values(utilities, firsts, len(actions), utilities.min() - 1, best)
        drawn = np.union1d(np.argsort(-utilities, kind="stable")[:DRAWN_DESIGNS], [best])
        draws = standings.utility(np.stack([part.payoff_draws(drawn, rng) for part in each], -1))
        regrets = draws.max(axis=0) - draws[np.searchsorted(drawn, best)]
        draws = action_values(draws, firsts[drawn], len(actions), draws.min() - 1)
        prob_best = psi.probability_best(draws)
        trade_offs = self._trade_offs(standings)
        answer = Recommendation(actions, values, designs[best].path, draws, prob_best, trade_offs)
        return self._tempered(answer)._replace(path_regrets=lambda: regrets)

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
        ranked = standings.ranking()
        size = len(standings.front)
        others = rng.permutation(measured[~standings.whole[measured]])[: count // 2]
        numbers = [*rng.permutation(ranked[:size])[: 2 * count], *ranked[size:count], *others]
        return [self.observations.designs[number] for number in numbers]

    def _ranking(self) -> Ints:
        return self._standings().ranking()

    def _standings(self) -> Standings:
        return Standings(self.outcomes, self.observations)

    def _trade_offs(self, standings: Standings) -> TradeOffs:
        names = [goal.name for goal in standings.goals]
        measured = {}
        for number in standings.ranking():
            values = standings.values[number].tolist()
            measured[self.observations.designs[number].path] = dict(zip(names, values, strict=True))
        estimated = tuple(outcome.goal.name for outcome in self.outcomes if outcome.estimated)
        return TradeOffs(dict(islice(measured.items(), len(standings.front))), measured, estimated)
