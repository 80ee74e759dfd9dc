"""The posterior at a shortlist of m designs, and what a kind of gain has to make of it.

There are k fidelities, of which k - 1 are cheap. Arrays lead with an axis of *chains*, which are
draws of the GP's hyperparameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.extensions.designs.fidelities.value import Plans, best_plans
from gpvoc.extensions.designs.model.payoffs import PayoffModel
from gpvoc.gp.belief import LowRankBelief
from gpvoc.gp.data import Inputs, labels_at
from gpvoc.gp.fidelity_kernel import LEVEL
from gpvoc.problem.fidelities import FULL


class Moves(NamedTuple):
    """One outcome's posterior means at the full fidelity, and how far a result would move them.

    Attributes:
        means: `[chains, m]`.
        direct: `[chains, m]` the standard deviation of the move that a full result makes.
        preview: `[chains, k - 1, m]` the move for each standard deviation of a preview's result. It
            is negative if the two run opposite ways.
        rest: `[chains, k - 1, m]` like `direct`, for a full result after that preview.
    """

    means: Floats
    direct: Floats
    preview: Floats
    rest: Floats


class JointBelief:
    """One outcome's posterior at m designs, at each of `count` fidelities.

    Attributes:
        deviations: `[chains, 1]` the prior standard deviation of the designs' full values.
    """

    def __init__(self, payoffs: PayoffModel, points: Floats, numbers: Ints, count: int) -> None:
        self._size = len(points)
        self._count = count
        labels = [labels_at(numbers, fidelity) for fidelity in (*range(count - 1), FULL)]
        inputs = Inputs.of(np.tile(points, (count, 1)), np.concatenate(labels))
        self._belief = LowRankBelief(payoffs.ensemble.at(inputs))
        prior = np.atleast_2d(self._belief.prior_variances)[:, self._at(FULL)].mean(axis=1)
        level = LEVEL * payoffs.learner.units.scale**2
        self.deviations = np.sqrt((prior - level).clip(min=1e-12 * level))[:, None]

    def expect(self, design: int, fidelity: int) -> None:
        self._belief.fantasise(self._at(fidelity).start + design)

    def moves(self) -> Moves:
        belief = self._belief
        full = self._at(FULL)
        means, variances, noises = np.atleast_2d(belief.means, belief.variances, belief.noises)
        previews = []
        for cheap in map(self._at, range(self._count - 1)):
            spread = np.sqrt(variances[:, cheap] + noises[:, cheap] + 1e-9 * self.deviations**2)
            previews.append(belief.pairs(full, cheap) / spread)
        preview = np.stack(previews, axis=1)
        left = (variances[:, None, full] - preview**2).clip(min=0)
        direct = _step(variances[:, full], noises[:, full])
        return Moves(means[:, full], direct, preview, _step(left, noises[:, None, full]))

    def _at(self, fidelity: int) -> slice:
        start = fidelity % self._count * self._size
        return slice(start, start + self._size)


class Values(NamedTuple):
    """The gain for each unit of cost: `[k - 1, m]` of previews, and `[m]` of full results."""

    previews: Floats
    full: Floats


class Prospects(ABC):
    """The values for cost at a shortlist of m candidates.

    Args:
        leaves: The shortlist, as leaves of the candidates.
        costs: Those of the fidelities.

    Attributes:
        unit: What a gain of 1 in `values_within` comes to in the problem's own units.
    """

    unit = 1.0

    def __init__(self, leaves: Ints, costs: Floats, beliefs: Sequence[JointBelief]) -> None:
        self._leaves = leaves
        self._costs = costs
        self._beliefs = beliefs

    def expect(self, design: int, fidelity: int) -> None:
        """Act as if a design of the shortlist had given its expected result at a fidelity."""
        for belief in self._beliefs:
            belief.expect(design, fidelity)

    @abstractmethod
    def values(self) -> Values:
        """Return the values in the problem's own units, if the next full result were the last."""

    def values_within(self, horizon: float, offered: Mask) -> Values:
        """Return the values for a search that has `horizon` to spend.

        Args:
            offered: `[k, m]` the previews and then the full results that may be chosen.
        """
        return self.values()

    def _plans(self, gains: Floats, chances: Floats) -> Plans:
        return best_plans(gains, chances, self._costs[:FULL], self._costs[FULL])


def _step(variances: Floats, noises: Floats) -> Floats:
    """Return the standard deviation of the move in a posterior mean that one result makes."""
    return variances / np.sqrt(variances + noises + 1e-300) + 1e-100
