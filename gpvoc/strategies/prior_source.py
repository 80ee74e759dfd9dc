"""The prior over a frontier's leaves: the user's, or the best that the search has learnt."""

from gpvoc.arrays import Floats
from gpvoc.gp.evidence import Evidence
from gpvoc.gp.layout import Layout
from gpvoc.gp.learning import Hyperparameters, LearntPrior
from gpvoc.gp.leaves import GivenPrior, LeafPrior
from gpvoc.gp.prior import Prior
from gpvoc.trees.frontier import Frontier


class PriorSource:
    """Supplies the prior whenever a belief is built.

    Attributes:
        given: The user's prior, if any.
        learnt: The latest fit, if there is none.
        informed: False while a learnt prior has no scale yet.
        noise_ratio: The variance of a return about its leaf's value, over that among the leaves.
    """

    def __init__(self, given: Prior | None, learnt: Hyperparameters | None = None) -> None:
        self.given, self.learnt = given, learnt or Hyperparameters()
        self.informed = given is not None or self.learnt.logs is not None
        self.noise_ratio = self.learnt.noise_ratio
        self._layout: tuple[Frontier, Layout] | None = None

    def prior(self, frontier: Frontier, evidence: Evidence, trend: Floats) -> LeafPrior:
        """The prior for a frontier. A learnt one is refitted, and has `trend` in its mean."""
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
        layout = self._layout[1]
        self.learnt = self.learnt.refit(layout, evidence._replace(mean=evidence.mean - trend))
        self.informed, self.noise_ratio = self.learnt.logs is not None, self.learnt.noise_ratio
        return LearntPrior(self.learnt, layout, trend)
