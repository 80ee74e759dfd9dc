"""From features to points, which have one coordinate for each choice.

*Features* are the numbers by which a user describes a state. A *point* is what the default kernel
takes. It has one *column* for each number, scaled to lie about between 0 and 1, and one for each
group of one-hot features, which holds the index of the category.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpvoc.arrays import Floats, Mask

# A feature with at most this many distinct values may be scaled by their ranks.
MAX_RANKED = 64
# This is the coordinate of a one-hot group in which no feature is set.
NONE = -1.0


class Column(NamedTuple):
    """One coordinate of a point: a number, or a group of 0/1 features of which at most one is set.

    Attributes:
        categories: The number of features in the group, or 0 for a number.
        knots: Rising values of the number, which map to evenly spaced coordinates from 0 to 1.
            Other values are interpolated linearly.
        log: Whether that interpolation is linear in the number's logarithm.
        levels: How many values the number takes, or 0 if they are too many to count.
    """

    categories: int = 0
    knots: tuple[float, ...] = (0.0, 1.0)
    log: bool = False
    levels: int = 0

    @classmethod
    def ranking(cls, values: Sequence[float]) -> "Column":
        """Return the column that compares distinct sorted values by their ranks."""
        knots = tuple(map(float, values))
        spare = knots[0] + max(abs(knots[0]), 1.0)
        return cls(0, knots if knots[1:] else (knots[0], spare), levels=len(knots))

    @classmethod
    def of(cls, numbers: Floats) -> "Column":
        """Return the column whose scale suits a sample of a number."""
        values = np.unique(numbers)
        # Values that recur are probably the options of a setting, whose order matters most.
        if len(values) <= min(MAX_RANKED, max(len(numbers) // 2, 2)):
            return cls.ranking(values.tolist())
        return cls(0, tuple(values[[0, -1]].tolist()), bool(_logarithmic(numbers)))

    @property
    def width(self) -> int:
        return self.categories or 1

    @property
    def spread(self) -> float:
        """The mean distance between two random designs, as `DefaultKernel` measures it."""
        if self.categories:
            return 1 - 1 / max(self.categories, 2)
        return (self.levels + 1) / (self.levels - 1) / 6 if self.levels > 1 else 1 / 6


class Columns:
    """The map from features to points.

    A category's coordinate is its number, and a number's lies about between 0 and 1.
    """

    def __init__(self, columns: Sequence[Column]) -> None:
        self.columns = list(columns)
        self.categorical = np.array([column.categories > 0 for column in columns], np.bool_)
        self.continuous = any(not (column.categories or column.levels) for column in columns)
        self.starts = np.cumsum([0, *(column.width for column in columns)]).tolist()
        # Linear columns, of which there may be hundreds, are converted in one array operation. The
        # others are converted one by one.
        linear = [not (c.categories or c.log or c.knots[2:]) for c in columns]
        self._nonlinear = [j for j, plain in enumerate(linear) if not plain]
        ends = np.array([(c.knots[0], c.knots[-1]) for c in columns]).reshape(-1, 2)
        self._low, self._high = ends.T.copy()

    def __len__(self) -> int:
        return len(self.columns)

    @classmethod
    def plain(cls, count: int) -> "Columns":
        """Return the columns whose points are the features themselves."""
        return cls([Column()] * count)

    @classmethod
    def spanning(cls, features: Floats) -> "Columns":
        """Return a column for each feature, scaled to that feature's range in a sample `[n, d]`."""
        ordered = np.sort(features, axis=0)
        levels = 1 + (np.diff(ordered, axis=0) > 1e-12 * np.abs(ordered[1:])).sum(axis=0)
        low = ordered[0]
        high = np.where(levels > 1, ordered[-1], low + np.abs(low).clip(min=1))
        fields = (part.tolist() for part in (low, high, _logarithmic(features), levels))
        return cls([Column(0, (a, b), log, n) for a, b, log, n in zip(*fields, strict=True)])

    @classmethod
    def of(cls, features: Floats) -> "Columns":
        """Find the one-hot groups and the numbers' scales in a sample `[n, d]`."""
        binary = ((features == 0) | (features == 1)).all(axis=0)
        columns = []
        start = 0
        while start < len(binary):
            stop = start
            ones = np.zeros(len(features))
            # Extend the group for as long as no row has two of its features set.
            while stop < len(binary) and binary[stop] and (ones + features[:, stop]).max() <= 1:
                ones = ones + features[:, stop]
                stop += 1
            grouped = stop - start > 1 and ones.all()
            columns.append(Column(stop - start) if grouped else Column.of(features[:, start]))
            start += columns[-1].width
        return cls(columns)

    def points(self, features: Floats) -> Floats:
        """Return the `[n, columns]` points of `[n, d]` features."""
        return self.transform(torch.from_numpy(features)).numpy()

    def transform(self, features: Tensor) -> Tensor:
        """Return the points of `[..., d]` features as a tensor, with gradients."""
        low = torch.from_numpy(self._low)
        span = torch.from_numpy(self._high - self._low)
        points = (features[..., self.starts[:-1]] - low) / span
        for j in self._nonlinear:
            block = features[..., self.starts[j] : self.starts[j + 1]]
            if self.categorical[j]:
                points[..., j] = block.argmax(-1).where(block.any(-1), int(NONE))
            else:
                points[..., j] = self.coordinates(j, block[..., 0])
        return points

    def coordinates(self, column: int, numbers: Tensor) -> Tensor:
        """Interpolate numbers between a column's knots, and extrapolate linearly past its ends."""
        knots = numbers.new_tensor(self.columns[column].knots)
        if self.columns[column].log:
            numbers = numbers.clamp(min=1e-300).log()
            knots = knots.log()
        left = torch.bucketize(numbers.detach().contiguous(), knots[1:-1], right=True)
        return (left + (numbers - knots[left]) / knots.diff()[left]) / (len(knots) - 1)

    def features(self, points: Floats) -> Floats:
        """Return the `[n, d]` features of `[n, columns]` points."""
        features = np.empty((len(points), self.starts[-1]))
        features[:, self.starts[:-1]] = (1 - points) * self._low + points * self._high
        for j in self._nonlinear:
            column = self.columns[j]
            block = features[:, self.starts[j] : self.starts[j + 1]]
            if column.categories:
                block[:] = points[:, j, None] == np.arange(column.categories)
                continue
            knots = np.log(column.knots) if column.log else np.array(column.knots)
            place = points[:, j] * (len(knots) - 1)
            place = np.where(np.abs(place - place.round()) < 1e-12, place.round(), place)
            left = np.floor(place).clip(0, len(knots) - 2).astype(np.int64)
            numbers = (left + 1 - place) * knots[left] + (place - left) * knots[left + 1]
            block[:, 0] = np.exp(numbers) if column.log else numbers
        return features


def _logarithmic(numbers: Floats) -> Mask:
    """Return which columns span orders of magnitude and crowd their low end, as rates do."""
    low, high = numbers.min(axis=0), numbers.max(axis=0)
    return (low > 0) & (high >= 100 * low) & ((numbers < 0.15 * high).mean(axis=0) > 0.5)
