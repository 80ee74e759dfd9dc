"""For UCT and its relatives: the leaves are the root actions, and only their averages count."""

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.gp.belief import Belief
from gpvoc.policies.base import Situation
from gpvoc.strategies.base import Strategy, Verdict
from gpvoc.strategies.fixed_depth import FixedDepth
from gpvoc.trees.forest import MEAN
from gpvoc.trees.frontier import frontier_at


class RootBandit(FixedDepth):
    """A belief is built only when someone asks for it."""

    def _begin(self, earlier: Strategy | None) -> None:
        self.frontier = frontier_at(self.forest, 1)

    def _belief_for_policy(self, expectant: bool = False) -> Belief | None:
        return None

    def _choose(self, situation: Situation) -> int | None:
        return self.policy.choose(situation)

    def _observe(self, edges: list[int], returns: list[float]) -> None:
        self._belief = None

    def estimates(self) -> Floats:
        return self.forest.table[self.frontier.edges, MEAN]

    def decide(self, budget: int | None, rng: np.random.Generator) -> Verdict:
        situation = self._situation(None, budget, rng)
        values = self.policy.values(situation, np.zeros(0))
        choice = self.policy.recommend(situation, values)
        return self._verdict(values, None, choice)
