"""From features to points, which have one coordinate for each choice."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats

MAX_RANKED = 64  # distinct values of a feature that are compared by their ranks
NONE = -1.0  # the coordinate of no category


class Column(NamedTuple):
    """`categories` 0/1 features of which at most one is set, or else one number.

    Attributes:
        knots: The numbers that lie evenly spaced from 0 to 1, with straight lines in between.
        log: Whether those lines are straight in the logarithm.
        levels: How many values it takes; 0 if too many to count.
    """

    categories: int = 0
    knots: tuple[float, ...] = (0.0, 1.0)
    log: bool = False
    levels: int = 0

    @classmethod
    def ranking(cls, values: Sequence[float]) -> "Column":
        """Distinct sorted values by their ranks."""
        knots = tuple(map(float, values))
        spare = knots[0] + max(abs(knots[0]), 1.0)
        return cls(0, knots if knots[1:] else (knots[0], spare), levels=len(knots))

    @classmethod
    def of(cls, numbers: Floats) -> "Column":
        """The scale that suits a sample of a number."""
        values = np.unique(numbers)
        if len(values) <= min(MAX_RANKED, max(len(numbers) // 2, 2)):  # settings that recur
            return cls.ranking(values.tolist())
        low, high = values[[0, -1]].tolist()
        # Such as learning rates: many orders of magnitude, and most values at the low end.
        log = low > 0 and high >= 100 * low and bool(np.mean(numbers < 0.15 * high) > 0.5)
        return cls(0, (low, high), log)

    @property
    def width(self) -> int:
        return self.categories or 1

    @property
    def spread(self) -> float:
        """The mean distance between two random designs; see `kernel.py`."""
        if self.categories:
            return 1 - 1 / max(self.categories, 2)
        return (self.levels + 1) / (self.levels - 1) / 6 if self.levels > 1 else 1 / 6


class Columns:
    """A category's coordinate is its number, and a number's lies about between 0 and 1."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self.columns = list(columns)
        self.categorical = np.array([column.categories > 0 for column in columns], np.bool_)
        self.continuous = any(not (column.categories or column.levels) for column in columns)
        self.starts = np.cumsum([0, *(column.width for column in columns)]).tolist()
        self._knots = [np.log(c.knots) if c.log else np.array(c.knots) for c in columns]

    def __len__(self) -> int:
        return len(self.columns)

    @classmethod
    def plain(cls, count: int) -> "Columns":
        """Points that are the features themselves."""
        return cls([Column()] * count)

    @classmethod
    def of(cls, features: Floats) -> "Columns":
        """Find the one-hot groups and the numbers' scales in a sample `[n, d]`."""
        binary = ((features == 0) | (features == 1)).all(axis=0)
        columns, start = [], 0
        while start < len(binary):
            stop, ones = start, np.zeros(len(features))
            while stop < len(binary) and binary[stop] and (ones + features[:, stop]).max() <= 1:
                ones, stop = ones + features[:, stop], stop + 1
            grouped = stop - start > 1 and ones.all()
            columns.append(Column(stop - start) if grouped else Column.of(features[:, start]))
            start += columns[-1].width
        return cls(columns)

    def points(self, features: Floats) -> Floats:
        """`[n, columns]` from `[n, d]`."""
        points = np.empty((len(features), len(self)))
        for j, column in enumerate(self.columns):
            block = features[:, self.starts[j] : self.starts[j + 1]]
            if column.categories:
                points[:, j] = np.where(block.any(axis=1), block.argmax(axis=1), NONE)
            else:
                points[:, j] = self.coordinates(j, block[:, 0])
        return points

    def coordinates(self, column: int, numbers: Floats) -> Floats:
        knots = self._knots[column]
        numbers = np.log(numbers.clip(min=1e-300)) if self.columns[column].log else numbers
        return _along(numbers, knots, np.arange(len(knots)) / (len(knots) - 1))

    def features(self, points: Floats) -> Floats:
        """The inverse of `points`."""
        blocks = []
        for column, knots, values in zip(self.columns, self._knots, points.T, strict=True):
            if column.categories:
                blocks.append(values[:, None] == np.arange(column.categories))
            else:
                numbers = _along(values, np.arange(len(knots)) / (len(knots) - 1), knots)
                blocks.append(np.exp(numbers) if column.log else numbers)
        return np.column_stack(blocks).astype(np.float64)


def _along(x: Floats, knots: Floats, heights: Floats) -> Floats:
    """Interpolation that carries straight on past the ends."""
    left = (np.searchsorted(knots, x, side="right") - 1).clip(0, len(knots) - 2)
    share = (x - knots[left]) / (knots[left + 1] - knots[left])
    return (1 - share) * heights[left] + share * heights[left + 1]
