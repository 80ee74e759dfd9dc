"""One constraint: a weighted sum, or a count of non-zeros, between two bounds."""

from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Mask

TOLERANCE = 1e-10  # of the size of a sum's terms


class Constraint(NamedTuple):
    """A constraint. A choice that a design lacks counts as 0, and is free of those on it alone.

    Attributes:
        weights: `[variables]`.
        counts: Whether each number that is not zero counts as 1.
        negated: Whether the total must lie outside the bounds. Only for one listed choice.
    """

    text: str
    weights: Floats
    low: float
    high: float
    counts: bool = False
    negated: bool = False

    @property
    def single(self) -> bool:
        """Whether it only narrows one variable."""
        return not self.counts and np.count_nonzero(self.weights) == 1

    def terms(self, numbers: Floats) -> Floats:
        known = np.nan_to_num(numbers)
        return (known != 0 if self.counts else known) * self.weights

    def holds(self, numbers: Floats, error: float = 0.0) -> Mask:
        """Return which `[k]` designs obey. An equality may be off by the share `error`."""
        terms = self.terms(numbers)
        lenient = self.low == self.high and not (self.single or self.counts)
        total, size = terms.sum(axis=-1), np.abs(terms).sum(axis=-1)
        slack = size * max(TOLERANCE, error if lenient else 0)
        holds = ((self.low - slack <= total) & (total <= self.high + slack)) != self.negated
        return holds | (self.single & np.isnan(numbers[..., self.weights != 0]).all(axis=-1))
