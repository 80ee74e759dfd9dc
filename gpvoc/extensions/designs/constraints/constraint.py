"""One constraint: a weighted sum, or a count of non-zeros, between two bounds."""

from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Mask

TOLERANCE = 1e-10  # of a sum's grain
ROUNDING = 2e-15  # of the size of a sum's terms, which arithmetic cannot get right


class Constraint(NamedTuple):
    """A constraint. A choice that a design lacks counts as 0, and is free of those on it alone.

    Attributes:
        weights: `[variables]`.
        counts: Whether each number that is not zero counts as 1.
        negated: Whether the total must lie outside the bounds. Only for one listed choice.
        span: How far the total can vary.
        grain: How far its continuous terms can vary, or else its finest step.
        traces: `[variables]` the amounts up to which a number does not help to reach a count.
    """

    text: str
    weights: Floats
    low: float
    high: float
    counts: bool = False
    negated: bool = False
    span: float = 0.0
    grain: float = 0.0
    traces: Floats | float = 0.0

    @property
    def single(self) -> bool:
        """Whether it only narrows one variable."""
        return not self.counts and np.count_nonzero(self.weights) == 1

    def terms(self, numbers: Floats) -> Floats:
        known = np.nan_to_num(numbers)
        return (known != 0 if self.counts else known) * self.weights

    def slack(self, size: Floats | float) -> Floats:
        """Return by how much a total of terms of that size may miss a bound."""
        return TOLERANCE * np.minimum(size, self.grain) + ROUNDING * np.asarray(size)

    def holds(self, numbers: Floats, error: float = 0.0) -> Mask:
        """Return which `[k]` designs obey. An equality may be off by the share `error`."""
        terms = self.terms(numbers)
        total = terms.sum(axis=-1)
        size = np.abs(terms).sum(axis=-1)
        if self.counts:
            weighable = (np.abs(np.nan_to_num(numbers)) > self.traces) @ self.weights
            return (self.low <= weighable) & (total <= self.high)
        slack = self.slack(size)
        if self.low == self.high and not self.single:
            slack = np.maximum(slack, error * np.minimum(size, 10 * self.span))
        holds = ((self.low - slack <= total) & (total <= self.high + slack)) != self.negated
        return holds | (self.single & np.isnan(numbers[..., self.weights != 0]).all(axis=-1))
