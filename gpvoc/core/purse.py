"""Which fidelities the next trial may have, given what is left and how far each is trusted.

A value of computation weighs what one result tells of the leaves. It does not see that only full
results can show a cheap fidelity to be useless, nor that the answer has to be measured in full
before the money runs out. The rules here see to both.
"""

import copy
import math
from collections.abc import Sequence

import numpy as np

from gpvoc.arrays import Floats, Mask
from gpvoc.problem.fidelities import FULL

# The full results that it takes to have some idea of their scale, and of the trust.
RESULTS_TO_CALIBRATE = 4


class Purse:
    """A frontier's account of its trials. Arrays are by fidelity.

    Attributes:
        money: What further trials may cost.
        trials: How many further trials there may be.
        results: The results so far, with those that were measured elsewhere.
    """

    def __init__(self, costs: Sequence[float]) -> None:
        self.costs = np.array(costs)
        self.money = math.inf
        self.trials = math.inf
        self.pending = np.zeros(len(costs))
        self.results = np.zeros(len(costs))
        self.failures = np.zeros(len(costs))

    def copy(self) -> "Purse":
        return copy.deepcopy(self)

    def open(self, fidelity: int) -> None:
        self.money -= self.costs[fidelity]
        self.trials -= 1
        self.pending[fidelity] += 1

    @property
    def started(self) -> Floats:
        return self.pending + self.results + self.failures

    @property
    def calibrated(self) -> bool:
        """Whether there are enough full results for the search to judge that it may stop."""
        return bool(self.results[FULL] >= RESULTS_TO_CALIBRATE)

    @property
    def horizon(self) -> float:
        """The money to plan with. Without a limit, it is as much again as has been used."""
        most = self.trials * self.costs[FULL]
        if self.money < math.inf:
            return min(self.money, most)
        return min(max(self.started @ self.costs, RESULTS_TO_CALIBRATE * self.costs[FULL]), most)

    @property
    def on_last_result(self) -> bool:
        """Whether the money pays for just one more full result, so that the rest of it is spare."""
        return bool(self.costs[FULL] <= self.money < 2 * self.costs[FULL])

    def allowed(self, trust: Floats) -> Mask:
        """Return the `[k]` fidelities that may be chosen.

        Money that is spent on a cheap fidelity is wasted in so far as it is not to be trusted, and
        money for testing it on full results is wasted in so far as it is. With a trust of t, the
        two are kept in balance, and the cheap one may be a full result ahead:

            (1 - t) cheap spending ≤ t (full spending + the cost of a full result).

        Args:
            trust: `[k - 1]` the share of the full values' variance that each should explain.
        """
        full_cost = self.costs[FULL]
        allowed = (self.costs + full_cost <= self.money) & (self.trials > 1)
        if self.on_last_result:
            allowed[FULL] = not (self.pending[:FULL].any() and self.trials > 1)
            allowed[:FULL] &= self.failures[:FULL] <= self.results[:FULL]
            return allowed
        trust = trust * ((self.results + 1) / (self.results + self.failures + 1))[:FULL]
        spending = self.started * self.costs
        wasted = (1 - trust) * spending[:FULL]
        allowed[:FULL] &= wasted <= trust * (spending[FULL] + full_cost)
        if not (self.results[FULL] or self.pending[FULL]):
            # The first trial is in full, so that there is an answer whenever the search stops.
            allowed[:FULL] = False
        allowed[FULL] = full_cost <= self.money
        return allowed
