"""Records of a frontier's leaves at one moment."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.core.tree.backup import Tree
from gpvoc.core.tree.cut import Cut, cut_at
from gpvoc.core.tree.forest import Forest
from gpvoc.gp.belief import Belief
from gpvoc.gp.export import Catalogue
from gpvoc.gp.surrogate import Surrogate
from gpvoc.problem.graph import Graph
from gpvoc.problem.mdp import Action
from gpvoc.problem.rooted import RootedProblem

# A leaf's average is far from its prior mean if they differ by this many standard deviations.
FAR = 4.0


class TreeModel(NamedTuple):
    """A tree, and the Gaussian process over its leaves.

    Attributes:
        sign: The factor from the leaves' returns to values for the root's player.
        belief: The surrogate's posterior, with any rank-one updates since.
        counts: `[m]` the number of results at each leaf.
        averages: `[m]` the mean of those results.
        label_features: Gives the features of each label, if the GP knows its inputs by labels.
    """

    tree: Tree
    sign: int
    surrogate: Surrogate
    belief: Belief
    counts: Floats
    averages: Floats
    label_features: Callable[[], Floats] | None = None

    def far_from_prior(self) -> bool:
        """Return whether the results contradict the prior, as when it is in the wrong units.

        They do if most leaves' averages are far from their prior means, or if the averages vary far
        less than the prior's noise alone would make them.
        """
        seen = self.counts > 0
        belief = self.belief
        if not seen.any():
            return False
        averages = self.surrogate.warp.apply(self.averages[seen])
        noises = belief.noises[seen] / self.counts[seen]
        deviations = np.sqrt(belief.prior_variances[seen] + noises)
        far = np.abs(averages - belief.prior_means[seen]) > FAR * deviations
        alike = len(set(averages)) >= 4 and averages.var() < noises.min() / FAR**6
        return bool(2 * far.sum() > len(far) or alike)

    def catalogue(self) -> Catalogue:
        """Return the features of the leaves and of the training data."""
        process = self.surrogate.process
        leaves = self.surrogate.leaves
        if self.label_features is None:
            return Catalogue(process, leaves)
        features = self.label_features()
        data = self.surrogate.data.inputs
        return Catalogue(
            process, leaves, features[leaves.labels[:, 0]], features[data.labels[:, 0]]
        )


@dataclass(frozen=True)
class Leaves:
    """A frontier's leaves as users see them. The parts that take time are given as functions.

    Attributes:
        cut: The states and actions above the leaves.
        observations: Gives the features `[n, d]` and the returns `[n]` of the results.
        single_targets: Gives each single target's row in the GP's pooled data, and the targets.
            None if the GP was not trained on single results.
    """

    cut: Cut
    model: TreeModel
    observations: Callable[[], tuple[Floats, Floats]]
    single_targets: Callable[[], tuple[Ints, Floats]] | None = None


class RootResults:
    """The results at each of some root actions, for frontiers that keep no forest.

    Args:
        results: The first action and the return of every result.
    """

    def __init__(
        self,
        rooted: RootedProblem,
        actions: Sequence[Action],
        results: Sequence[tuple[Action, float]],
    ) -> None:
        self._rooted = rooted
        self._actions = tuple(actions)
        leaf_of = {action: leaf for leaf, action in enumerate(actions)}
        self._leaves = np.array([leaf_of[a] for a, _ in results if a in leaf_of], np.int64)
        self._returns = np.array([value for action, value in results if action in leaf_of])
        self.counts = np.bincount(self._leaves, minlength=len(actions)).astype(np.float64)
        totals = np.bincount(self._leaves, self._returns, len(actions))
        self.averages = totals / self.counts.clip(min=1)

    def cut(self) -> Cut:
        """Return a cut whose leaves are the actions. Its calls to the model are not counted."""
        dynamics = self._rooted.dynamics.uncounted()
        root = self._rooted.root
        graph = Graph(dynamics, root, self._rooted.seed, self._actions, interval_points=0)
        return cut_at(Forest(graph), 1)

    def leaves(self, model: TreeModel) -> Leaves:
        """Return the actions as leaves, under a model of them."""
        cut = self.cut()
        return Leaves(cut, model, lambda: (cut.features[self._leaves], self._returns))
