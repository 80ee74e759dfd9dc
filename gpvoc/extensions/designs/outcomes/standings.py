"""How the measured designs stand, under a GP for each outcome."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.extensions.designs.model.observations import Observations
from gpvoc.extensions.designs.model.outcome import OutcomeModel
from gpvoc.extensions.designs.outcomes.hypervolume import undominated

WHOLE_FRONT = 0.25  # the chance that the reference point lies below all of the front
REFERENCE_MARGIN = 0.1  # of the front's extent, by which it then does
TIE_BREAK = 0.01  # the weight of a design's other objectives beside its worst


class Standings:
    """How the measured designs compare: which are feasible, and which are on the Pareto front.

    Arrays of values are `[..., outcomes]`, and of merits `[..., objectives]`.

    Attributes:
        values: Each observed design's estimates, with NaN for an outcome that it lacks.
        whole: The designs that have every outcome and obey the constraints.
        front: The numbers of those that meet the bounds, and that no other such design beats.
    """

    def __init__(self, outcomes: Sequence[OutcomeModel], observations: Observations) -> None:
        self.goals = [outcome.goal for outcome in outcomes]
        self.values = np.column_stack([o.estimates(observations.designs) for o in outcomes])
        self._scales = np.array([outcome.payoffs.learner.scale or 1.0 for outcome in outcomes])
        self._objectives = [i for i, goal in enumerate(self.goals) if goal.objective]
        self.whole: Mask = ~np.isnan(self.values).any(axis=1) & observations.admitted
        numbers = np.flatnonzero(self.whole & (self.violation(self.values) <= 0))
        self.front: Ints = numbers[undominated(self.merits(self.values[numbers]))]

    def merits(self, values: Floats) -> Floats:
        merits = values[..., self._objectives]
        for column, i in enumerate(self._objectives):
            merits[..., column] = self.goals[i].merit(values[..., i])
        return merits

    def violation(self, values: Floats) -> Floats:
        """Return how far the worst bound is broken, in units of spread; negative if none is."""
        parts = [goal.violation(values[..., i]) for i, goal in enumerate(self.goals)]
        return (np.stack(parts, axis=-1) / self._scales).max(axis=-1)

    def reference(self, rng: np.random.Generator) -> Floats:
        """Return an `[objectives]` point to measure hypervolume from.

        Nobody has said how bad is too bad, so it is drawn: mostly some quantile of the results, up
        to their median, and now and then a point below the whole front. On average that gives the
        front's ends less weight than its middle, but never none.
        """
        merits = self.merits(self.values)
        share = rng.uniform(0, 0.5)
        seen = [column[~np.isnan(column)] for column in merits.T]
        point = np.array([np.quantile(column, share) if len(column) else 0.0 for column in seen])
        best = merits[self.front]
        if len(best) and (rng.random() < WHOLE_FRONT or not (best > point).all(axis=1).any()):
            point = np.minimum(point, best.min(axis=0) - REFERENCE_MARGIN * self._extent)
        return point

    def utility(self, values: Floats) -> Floats:
        """Return 1 less the worst shortfall from the front's best, as a share of its extent.

        That is Chebyshev's scalarisation. Designs outside the bounds come below all others.
        """
        merits = self.merits(values)
        violation = self.violation(values)
        if not self._objectives:
            return -np.tanh(violation)
        known = self.merits(self.values[self.front] if len(self.front) else self.values)
        best = np.nan_to_num(np.fmax.reduce(known, axis=0, initial=np.nan))
        shortfalls = (best - merits) / self._extent
        worst = (1 - TIE_BREAK) * shortfalls.max(axis=-1) + TIE_BREAK * shortfalls.mean(axis=-1)
        squashed = np.where(worst > 1, 2 - 1 / worst.clip(min=1), worst)  # from here on, below 2
        return np.where(violation > 0, -2 - violation - TIE_BREAK * squashed, 1 - squashed)

    def ranking(self) -> Ints:
        """Return the designs that have every outcome: the front first, then by utility."""
        numbers = np.flatnonzero(self.whole)
        behind = ~np.isin(numbers, self.front)
        return numbers[np.lexsort([-self.utility(self.values[numbers]), behind])]

    @cached_property
    def _extent(self) -> Floats:
        merits = self.merits(self.values[self.front])
        scales = self._scales[self._objectives]
        extent = np.ptp(merits, axis=0) if len(merits) else 0 * scales
        return np.where(extent > 0, extent, scales)
