"""What the GP is asked about, and what it is trained on."""

import math
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints, Numbers, finite_array
from gpvoc.errors import DataError
from gpvoc.problem.fidelities import FULL

# The most points that a search fits hyperparameters to; and their pairs, times the columns.
SAMPLE_POINTS, SAMPLE_ENTRIES = 256, 2**23
# The most payoffs in a GP. Of more, `affordable` chooses.
MAX_POINTS = 1536
# A leaf's label at a cheap fidelity is its number plus a multiple of this.
FIDELITY_STRIDE = 2**40


def labels_at(numbers: Ints, fidelity: int) -> Ints:
    """Return the labels of some leaves at a fidelity. At the full one they are their numbers."""
    return numbers + (fidelity - FULL) * FIDELITY_STRIDE


def fidelities_of(labels: Ints) -> Ints:
    return (labels // FIDELITY_STRIDE).clip(min=0) + FULL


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


class RowNoise(NamedTuple):
    """How noisy each of `n` rows is. A model learns one noise variance, σ², for all of them.

    Attributes:
        shares: With `known`, a row's mean has the variance `σ² * share + known`.
        next_shares: With `next_known`, the same for one more result there.
        squares: The scatter that tells of σ²: it is σ² times a χ² of so much `freedom`.
    """

    shares: Floats
    known: Floats
    next_shares: Floats
    next_known: Floats
    squares: Floats
    freedom: Floats

    @classmethod
    def even(cls, targets: Pooled) -> "RowNoise":
        """Return the noise of results that all have the variance σ²."""
        counts, _, squares = targets
        zeros = np.zeros(len(counts))
        return cls(1 / counts, zeros, zeros + 1, zeros, squares, counts - 1)

    @classmethod
    def stated(cls, variances: Floats) -> "RowNoise":
        """Return the noise of means whose variances are known."""
        zeros = np.zeros(len(variances))
        return cls(zeros, variances, zeros + 1, zeros, zeros, zeros)

    def errors(self) -> Floats:
        """Return the means' standard errors, with σ² as the repeats alone have it."""
        return np.sqrt(self.shares * self.squares.sum() / max(self.freedom.sum(), 1) + self.known)


class TrainingData(NamedTuple):
    """Inputs and their pooled targets.

    Attributes:
        exact: Whether σ² is 0.
        uneven: The rows' noise, unless every result has the variance σ².
    """

    inputs: Inputs
    targets: Pooled
    exact: bool = False
    uneven: RowNoise | None = None

    def at(self, rows: Ints | slice) -> "TrainingData":
        uneven = self.uneven and RowNoise._make(column[rows] for column in self.uneven)
        return TrainingData(self.inputs.at(rows), self.targets.at(rows), self.exact, uneven)

    @property
    def noise(self) -> RowNoise:
        return self.uneven or RowNoise.even(self.targets)

    def alike(self, inputs: Inputs) -> Inputs:
        """Return inputs with loadings on the training rows' terms, which are 0 if they had none."""
        if inputs.loadings.shape[1]:
            return inputs
        terms = self.inputs.loadings.shape[1]
        return inputs._replace(loadings=np.zeros((len(inputs.points), terms)))

    def next_noise(self, identities: Ints) -> tuple[Floats, Floats]:
        """Return `next_shares` and `next_known` at some leaves.

        A new leaf is like a usual row of its fidelity.
        """
        noise, own = self.noise, self.inputs.labels[:, 0]
        order = own.argsort()
        rows = order[np.searchsorted(own, identities, sorter=order) % len(order)]
        found = own[rows] == identities
        shares = np.where(found, noise.next_shares[rows], np.mean(noise.next_shares > 0))
        known = np.where(found, noise.next_known[rows], np.median(noise.next_known))
        fidelities = fidelities_of(own)
        for fidelity in np.unique(fidelities) if fidelities.max() > FULL else ():
            new = ~found & (fidelities_of(identities) == fidelity)
            shares[new] = np.median(noise.next_shares[fidelities == fidelity])
            known[new] = np.median(noise.next_known[fidelities == fidelity])
        return shares, known

    @property
    def size(self) -> int:
        return len(self.targets.counts)

    def units(self) -> Units:
        """Return the targets' units. The scale is 0 if they differ by rounding at most."""
        counts, mean, squares = self.targets
        residuals = mean - self.inputs.offsets
        location = float(residuals.mean())
        stated = float(np.median(self.uneven.next_known)) if self.uneven else 0.0
        scale = math.sqrt(residuals.var() + squares.sum() / counts.sum() + stated)
        return Units(location, scale if scale > 1e-13 * abs(location) else 0.0)


def sample_rows(data: TrainingData) -> Ints | slice:
    """Return the rows to fit hyperparameters to: the same each time, if new ones allow."""
    most = min(SAMPLE_POINTS, int((SAMPLE_ENTRIES / max(data.inputs.points.shape[1], 1)) ** 0.5))
    if data.size <= most:
        return slice(None)
    lots = np.random.default_rng(0).random(data.size)
    labels = data.inputs.labels[:, 0]
    if (fidelities := fidelities_of(labels)).max() > FULL:
        # Only a leaf's rows together show how fidelities relate, and full results are scarce.
        _, firsts, leaves = np.unique(
            labels % FIDELITY_STRIDE, return_index=True, return_inverse=True
        )
        lots = lots[firsts][leaves] - np.isin(leaves, leaves[fidelities == FULL])
    return np.argsort(lots)[:most]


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
