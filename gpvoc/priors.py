"""The prior over a frontier's leaves: the user's, or the best that the search has learnt."""

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.frontier import Frontier
from gpvoc.gp.evidence import Evidence
from gpvoc.gp.layout import Layout
from gpvoc.gp.leaf_prior import GivenPrior, LeafPrior
from gpvoc.gp.learning import Hyperparameters, LearntPrior
from gpvoc.gp.prior import Prior
from gpvoc.hindsight import Hindsight
from gpvoc.spread import Spread


class PriorSource:
    """Supplies the prior whenever a belief is built.

    Attributes:
        given: The user's prior, if any.
        learnt: The latest fit, if there is none.
        informed: False while a learnt prior has no scale yet.
        noise_ratio: The variance of a return about its leaf's value, over that among the leaves.
    """

    def __init__(self, given: Prior | None, learnt: Hyperparameters) -> None:
        self.given, self.learnt = given, learnt
        self.informed = given is not None or learnt.logs is not None
        self.noise_ratio = learnt.noise_ratio
        self._layout: tuple[Frontier, Layout] | None = None

    def prior(
        self, frontier: Frontier, evidence: Evidence, spread: Spread, hindsight: Hindsight | None
    ) -> LeafPrior:
        """The prior for a frontier, refitted if it is learnt. Only growing ones have hindsight."""
        dynamics = frontier.graph.dynamics
        if not frontier.sites:
            return GivenPrior(Prior.independent(), frontier.features)
        if self.given is not None:
            self.given.check_features(frontier.features.shape[1], dynamics.problem.feature_names)
            prior = GivenPrior(self.given, frontier.features)
            self.noise_ratio = self.given.noise / (prior.variance.mean() or 1.0)
            return prior

        if self._layout is None or self._layout[0] is not frontier:
            direct = len(frontier.payoffs) == len(frontier.sites)
            layout = Layout(frontier.features, frontier.lineage, dynamics.has_features, direct)
            self._layout = frontier, layout
        layout, trend = self._layout[1], np.zeros(len(frontier.sites))
        if hindsight:
            trend = _trend(frontier, hindsight, spread.mean)
            trend -= np.average(trend, weights=(evidence.counts > 0) + 1e-9)
        self.learnt = self.learnt.refit(layout, evidence._replace(mean=evidence.mean - trend))
        self.informed, self.noise_ratio = self.learnt.logs is not None, self.learnt.noise_ratio
        return LearntPrior(self.learnt, layout, trend)


def _trend(frontier: Frontier, hindsight: Hindsight, usual: float) -> Floats:
    """`[m]` how the leaves are expected to differ, before their own rollouts."""
    # A deeper leaf has less left to earn, by about one step's reward a level.
    fall = frontier.mean_reward - (1 - frontier.graph.dynamics.discount) * usual
    return np.array(
        [
            hindsight.gain(frontier.route_to(leaf), choice, usual) - fall * depth
            for leaf, (_, depth, choice) in enumerate(frontier.sites)
        ]
    )
