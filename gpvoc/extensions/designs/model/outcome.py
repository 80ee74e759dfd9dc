"""One thing that is measured of each design: what is wanted of it, its results and its GP."""

from collections.abc import Sequence

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.extensions.designs.model.observations import COUNT, MEAN, Design, Observations
from gpvoc.extensions.designs.model.payoffs import PayoffModel
from gpvoc.extensions.designs.outcomes.goals import Goal
from gpvoc.gp.results import Reading


class OutcomeModel:
    """One outcome's results, which are numbered on their own, and the GP that learns from them.

    Attributes:
        fitted: The GP as of the latest choice. Looking at a search leaves it as it is.
    """

    def __init__(self, goal: Goal, observations: Observations, untrained: PayoffModel) -> None:
        self.goal = goal
        self.observations = observations
        self.fitted = untrained
        self._latest: PayoffModel | None = None

    @property
    def payoffs(self) -> PayoffModel:
        """The GP of all results so far."""
        self._latest = self._latest or self.fitted.updated(self.observations)
        return self._latest

    def keep_fit(self) -> None:
        """Learn on from the GP of all results so far."""
        self.fitted = self.payoffs

    def record(self, design: Design, reading: Reading) -> None:
        self.observations.record(self.observations.number(design), reading)
        self._latest = None

    def fail(self, design: Design) -> None:
        self.observations.fail(self.observations.number(design))
        self._latest = None

    @property
    def relaxed_goal(self) -> Goal:
        """The goal, with each bound that a result sits on moved halfway to the nearest miss.

        A GP is symmetric, so it would give such a design only an even chance of meeting the bound.
        """
        goal = self.goal
        means = self.observations.table[self.observations.measured, MEAN]
        low, high = goal.low, goal.high
        if low in means and (means < low).any():
            low = (low + means[means < low].max()) / 2
        if high in means and (means > high).any():
            high = (high + means[means > high].min()) / 2
        return goal._replace(low=low, high=high)

    @property
    def estimated(self) -> bool:
        """Whether noise has shown, so that the GP's estimates stand in for the results."""
        return self.payoffs.noisy and self.payoffs.informed

    def estimates(self, designs: Sequence[Design]) -> Floats:
        """Return each design's value, or NaN.

        Results are taken at their word until noise shows. So are those that reach a bound by more
        than their own standard error, since a bound is a promise.
        """
        observations = self.observations
        payoffs = self.payoffs
        values = np.where(observations.table[:, COUNT] > 0, observations.table[:, MEAN], np.nan)
        if self.estimated:
            counts, _, squares = observations.pooled(payoffs.numbers)
            means = payoffs.unwarped.targets.mean
            stated = payoffs.unwarped.noise.next_known
            errors = np.sqrt(np.maximum(squares / (counts - 1).clip(min=1), stated) / counts)
            smoothed = payoffs.warp.undo(payoffs.smoothed)
            values[payoffs.numbers] = np.where(
                self.goal.violation(means) >= errors, means, smoothed
            )
        numbers = observations.find(designs).astype(np.int64)
        return np.append(values, np.nan)[numbers.clip(max=len(values))]
