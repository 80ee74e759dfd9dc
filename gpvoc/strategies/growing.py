"""For any problem: a frontier that starts at the root's actions and splits where rollouts go."""

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.gp.evidence import Evidence
from gpvoc.policies.base import Situation
from gpvoc.problem.line import Line
from gpvoc.problem.playout import Estimate, play_out_keeping_steps
from gpvoc.strategies.base import Strategy
from gpvoc.strategies.fixed_depth import FixedDepth
from gpvoc.trees.forest import Route
from gpvoc.trees.frontier import Frontier, SplitRule
from gpvoc.trees.growth import split_where_earned
from gpvoc.trees.hindsight import Hindsight


class Growing(FixedDepth):
    """Each revision cuts the forest anew. Playouts also inform the prior, in hindsight."""

    playout = staticmethod(play_out_keeping_steps)

    def _begin(self, earlier: Strategy | None) -> None:
        self._hindsight = Hindsight(self.graph)

    def _revise(self) -> None:
        self.frontier, self._belief = self._cut(), None
        super()._revise()

    def _cut(self) -> Frontier:
        return Frontier(self.forest, self._split())

    def _split(self) -> SplitRule:
        return split_where_earned(self.forest, self.priors.noise_ratio)

    def _trend(self, evidence: Evidence) -> Floats:
        if self.priors.given is not None or not self.frontier.sites:
            return super()._trend(evidence)
        frontier, usual = self.frontier, self.forest.returns.mean
        # A deeper leaf has less left to earn, by about one step's reward a level.
        fall = frontier.mean_reward - (1 - self.graph.dynamics.discount) * usual
        trend = np.array(
            [
                self._hindsight.gain(frontier.route_to(leaf), choice, usual) - fall * depth
                for leaf, (_, depth, choice) in enumerate(frontier.sites)
            ]
        )
        return trend - np.average(trend, weights=(evidence.counts > 0) + 1e-9)

    def _choose(self, situation: Situation) -> int | None:
        leaf = super()._choose(situation)
        # There is more to be found below the frontier, even if no leaf can change the decision.
        return situation.best(situation.belief.variances) if leaf is None else leaf

    def _take(self, route: Route, estimate: Estimate) -> Line:
        super()._take(route, estimate)
        if estimate.notes is not None:
            self._hindsight.add(route, estimate.notes, self.forest.history[-1][1][0])
        return ()
