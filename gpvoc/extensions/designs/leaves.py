"""A cut whose leaves are finished designs, and the GP over it."""

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.core.leaves import Leaves, TreeModel
from gpvoc.core.tree.cut import Cut
from gpvoc.extensions.designs.model.observations import COUNT, MEAN, Design, Observations
from gpvoc.extensions.designs.model.payoffs import PayoffModel


class DesignCut:
    """A cut, and the design at each of its leaves.

    Attributes:
        leaf_of: The first leaf of each design, by its key.
        firsts: `[m]` the first leaf that has the same design as each.
    """

    def __init__(self, cut: Cut, designs: Sequence[Design]) -> None:
        self.cut = cut
        self.designs = designs
        self._points = np.array([design.point for design in designs])
        self.leaf_of: dict[Hashable, int] = {}
        self.firsts = np.array([self.leaf_of.setdefault(d.key, i) for i, d in enumerate(designs)])

    def model(self, payoffs: PayoffModel, observations: Observations) -> TreeModel:
        """Return the GP at the leaves. Its belief is of warped payoffs."""
        numbers = len(observations) + np.arange(len(self.designs))
        for key, number in observations.numbers.items():
            if key in self.leaf_of:
                numbers[self.leaf_of[key]] = number
        surrogate = payoffs.at(self._points, numbers[self.firsts])
        counts, averages = observations.rows(numbers[self.firsts]).T[[COUNT, MEAN]]
        return TreeModel(
            self.cut.tree, self.cut.sign, surrogate, surrogate.belief, counts, averages
        )

    def leaves(self, payoffs: PayoffModel, observations: Observations) -> Leaves:
        results = partial(_observations, payoffs, observations)
        targets = partial(_single_targets, payoffs, observations)
        return Leaves(self.cut, self.model(payoffs, observations), results, targets)


def _observations(payoffs: PayoffModel, observations: Observations) -> tuple[Floats, Floats]:
    numbers, results = observations.single_results()
    return payoffs.columns.features(observations.points[numbers]), results


def _single_targets(payoffs: PayoffModel, observations: Observations) -> tuple[Ints, Floats]:
    """Return each result's training row and its target, under the warp's tangent at their mean."""
    numbers, results = observations.single_results()
    kept = np.isin(numbers, payoffs.numbers)
    rows = np.searchsorted(payoffs.numbers, numbers[kept])
    means = observations.table[numbers[kept], MEAN]
    deviations = payoffs.warp.slope(means) * (results[kept] - means)
    return rows, payoffs.data.targets.mean[rows] + deviations
