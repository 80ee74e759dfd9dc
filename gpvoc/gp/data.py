"""What the GP is asked about, and what it is trained on."""

import math
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints, Numbers, finite_array
from gpvoc.errors import DataError

# The most points that a search fits hyperparameters to; and their pairs, times the columns.
SAMPLE_POINTS, SAMPLE_ENTRIES = 256, 2**23
# The most payoffs in a GP. Of more, it has the best half and a sample of the rest.
MAX_POINTS = 1536


class Inputs(NamedTuple):
    """What the GP knows of `m` leaves or results.

    Attributes:
        points: `[m, columns]` coordinates for the kernel.
        labels: `[m, g]` for the random effects, which equal labels share. The first is an identity.
        offsets: `[m]` known additions to the prior mean.
        loadings: `[m, r]` on independent standard normal terms: a covariance that is known.
    """

    points: Floats
    labels: Ints
    offsets: Floats
    loadings: Floats

    @classmethod
    def of(
        cls,
        points: Floats,
        labels: Ints,
        offsets: Floats | None = None,
        loadings: Floats | None = None,
    ) -> "Inputs":
        """Return inputs with defaults. A vector of labels is the identities alone."""
        return cls(
            points,
            labels[:, None] if labels.ndim == 1 else labels,
            np.zeros(len(points)) if offsets is None else offsets,
            np.zeros((len(points), 0)) if loadings is None else loadings,
        )

    def at(self, rows: Ints | slice) -> "Inputs":
        return Inputs(self.points[rows], self.labels[rows], self.offsets[rows], self.loadings[rows])

    def among(self, others: "Inputs") -> Ints | None:
        """Return which row of `others` each of these is; None unless all are there."""
        identities = others.labels[:, 0]
        if len(identities) < max(len(self.labels), 1):
            return None
        order = identities.argsort()
        rows = order[np.searchsorted(identities, self.labels[:, 0], sorter=order) % len(order)]
        return rows if all(map(np.array_equal, self, others.at(rows))) else None


class Pooled(NamedTuple):
    """The results at each point: their number, their mean, and their squared deviations."""

    counts: Floats
    mean: Floats
    squares: Floats

    @classmethod
    def single(cls, values: Floats) -> "Pooled":
        return cls(np.ones(len(values)), values, np.zeros(len(values)))

    def at(self, rows: Ints | slice) -> "Pooled":
        return Pooled(self.counts[rows], self.mean[rows], self.squares[rows])


class Units(NamedTuple):
    """A location and a scale. A target in standard units is `(target - location) / scale`."""

    location: float = 0.0
    scale: float = 1.0


class TrainingData(NamedTuple):
    """Inputs and their pooled targets, which have no noise if they are `exact`."""

    inputs: Inputs
    targets: Pooled
    exact: bool = False

    def at(self, rows: Ints | slice) -> "TrainingData":
        return TrainingData(self.inputs.at(rows), self.targets.at(rows), self.exact)

    @property
    def size(self) -> int:
        return len(self.targets.counts)

    def units(self) -> Units:
        """Return the targets' units. The scale is 0 if they differ by rounding at most."""
        counts, mean, squares = self.targets
        residuals = mean - self.inputs.offsets
        location = float(residuals.mean())
        scale = math.sqrt(residuals.var() + squares.sum() / counts.sum())
        return Units(location, scale if scale > 1e-13 * abs(location) else 0.0)


def sample_rows(data: TrainingData) -> Ints | slice:
    """Return the rows to fit hyperparameters to: the same each time, if new ones allow."""
    most = min(SAMPLE_POINTS, int((SAMPLE_ENTRIES / max(data.inputs.points.shape[1], 1)) ** 0.5))
    if data.size <= most:
        return slice(None)
    return np.argsort(np.random.default_rng(0).random(data.size))[:most]


def affordable(numbers: Ints, merits: Floats, most: int) -> Ints:
    """Return at most so many numbers: half by merit, and the rest by a lot that each draws once."""
    if len(numbers) <= most:
        return numbers
    lots = np.random.default_rng(0).random(numbers[-1] + 1)[numbers]
    lots[np.argsort(-merits, kind="stable")[: most // 2]] = -1
    return np.sort(numbers[np.argsort(lots)[:most]])


def pool(features: Floats, returns: Floats) -> tuple[Floats, Pooled, Ints]:
    """Return the distinct rows of `features`, the returns at each, and which each row is."""
    points, which = np.unique(features + 0.0, axis=0, return_inverse=True)  # -0.0 is 0.0
    count = np.bincount(which, minlength=len(points)).astype(np.float64)
    mean = np.bincount(which, returns, len(points)) / count
    squares = np.bincount(which, (returns - mean[which]) ** 2, len(points)).astype(np.float64)
    return points, Pooled(count, mean, squares), which


def as_features(features: Numbers, name: str = "features") -> Floats:
    """Return checked `[n, d]` features. A vector is taken as one feature."""
    array = finite_array(features, name)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not array.shape[1]:
        raise DataError(f"{name} has shape {array.shape}; expected [n, d].")
    return array


def as_observations(features: Numbers, returns: Numbers) -> tuple[Floats, Floats]:
    """Return checked `[n, d]` features and `[n]` returns."""
    x, y = as_features(features), finite_array(returns, "returns")
    if y.shape not in ((len(x),), (len(x), 1)):
        raise DataError(
            f"returns has shape {y.shape}; expected ({len(x)},), one a row of features."
        )
    return x, y.reshape(len(x))
