"""What the GP is asked about, and what it is trained on."""

import math
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints, Numbers, finite_array
from gpvoc.errors import DataError
from gpvoc.problem.fidelities import FULL

# A search fits its hyperparameters to at most this many points, since each likelihood is cubic in
# them.
SAMPLE_POINTS = 256
# With many columns it takes fewer, so that the pairs of points times the columns stay below this.
SAMPLE_ENTRIES = 2**23
# A GP is conditioned on at most this many payoffs. If there are more, `affordable` chooses among
# them.
MAX_POINTS = 1536
# A leaf's label at a cheap fidelity is its number plus a multiple of this.
FIDELITY_STRIDE = 2**40


def labels_at(numbers: Ints, fidelity: int) -> Ints:
    """Return the labels of some leaves at a fidelity. At the full one they are their numbers."""
    return numbers + (fidelity - FULL) * FIDELITY_STRIDE


def fidelities_of(labels: Ints) -> Ints:
    return (labels // FIDELITY_STRIDE).clip(min=0) + FULL


class Inputs(NamedTuple):
    """What the GP knows of `m` leaves or training rows. `model.py` shows how each part enters.

    Attributes:
        points: `[m, columns]` coordinates for the kernel.
        labels: `[m, g]` labels for the random effects. Inputs with an equal label share that
            effect. The first column identifies the leaf.
        offsets: `[m]` known additions to the prior mean.
        loadings: `[m, r]` coefficients on independent standard normal variables. They add the known
            covariance `loadings @ loadings.T`.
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
        """Return the row of `others` that equals each of these, or None if one is missing."""
        identities = others.labels[:, 0]
        if len(identities) < max(len(self.labels), 1):
            return None
        order = identities.argsort()
        rows = order[np.searchsorted(identities, self.labels[:, 0], sorter=order) % len(order)]
        return rows if all(map(np.array_equal, self, others.at(rows))) else None


class Pooled(NamedTuple):
    """The results at each point: their number, their mean, and their sum of squares about it."""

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
    """How noisy each of `n` training rows is, in terms of the one noise variance σ² that is learnt.

        variance of a row's mean          = σ² shares + known
        variance of one more result there = σ² next_shares + next_known
        squares                           ~ σ² χ²(freedom)

    For the mean of k results that all have the variance σ², the share is 1 / k and nothing is
    known. For a result with a stated error, the share is 0 and its whole variance is known.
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
        """Return the standard errors of the rows' means, with σ² estimated from repeats alone."""
        return np.sqrt(self.shares * self.squares.sum() / max(self.freedom.sum(), 1) + self.known)


class TrainingData(NamedTuple):
    """Inputs and their pooled targets.

    Attributes:
        exact: Whether σ² is 0.
        uneven: The noise of each row. It is None if every result has the variance σ².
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
        """Return the inputs with as many loadings as the training rows: zeros, if they had none."""
        if inputs.loadings.shape[1]:
            return inputs
        terms = self.inputs.loadings.shape[1]
        return inputs._replace(loadings=np.zeros((len(inputs.points), terms)))

    def next_noise(self, identities: Ints) -> tuple[Floats, Floats]:
        """Return `next_shares` and `next_known` at the leaves with some identifying labels.

        A leaf that has no training row gets the values of a typical row of its fidelity.
        """
        noise = self.noise
        trained = self.inputs.labels[:, 0]
        order = trained.argsort()
        rows = order[np.searchsorted(trained, identities, sorter=order) % len(order)]
        found = trained[rows] == identities
        shares = np.where(found, noise.next_shares[rows], np.mean(noise.next_shares > 0))
        known = np.where(found, noise.next_known[rows], np.median(noise.next_known))
        fidelities = fidelities_of(trained)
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
    """Return the rows to fit hyperparameters to, which are a random sample if there are many.

    Each row has a fixed random priority, so the sample changes little as rows are added.
    """
    most = min(SAMPLE_POINTS, int((SAMPLE_ENTRIES / max(data.inputs.points.shape[1], 1)) ** 0.5))
    if data.size <= most:
        return slice(None)
    priorities = np.random.default_rng(0).random(data.size)
    labels = data.inputs.labels[:, 0]
    if (fidelities := fidelities_of(labels)).max() > FULL:
        # Only several rows of one leaf can show how the fidelities relate, so they share one
        # priority. Leaves with a result at the full fidelity are scarce, so they come first.
        _, firsts, leaves = np.unique(
            labels % FIDELITY_STRIDE, return_index=True, return_inverse=True
        )
        priorities = priorities[firsts][leaves] - np.isin(leaves, leaves[fidelities == FULL])
    return np.argsort(priorities)[:most]


def affordable(numbers: Ints, merits: Floats, most: int) -> Ints:
    """Return at most `most` of some rising numbers: half by highest merit, and the rest at random.

    Each number has a fixed random priority, so the choice changes little from call to call.
    """
    if len(numbers) <= most:
        return numbers
    priorities = np.random.default_rng(0).random(numbers[-1] + 1)[numbers]
    priorities[np.argsort(-merits, kind="stable")[: most // 2]] = -1
    return np.sort(numbers[np.argsort(priorities)[:most]])


def pool(features: Floats, returns: Floats) -> tuple[Floats, Pooled, Ints]:
    """Return the distinct rows of `features`, the returns at each, and which each row is."""
    points, which = np.unique(features + 0.0, axis=0, return_inverse=True)  # Adding 0 drops a -0.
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
    x = as_features(features)
    y = finite_array(returns, "returns")
    if y.shape not in ((len(x),), (len(x), 1)):
        raise DataError(
            f"returns has shape {y.shape}; expected ({len(x)},), one a row of features."
        )
    return x, y.reshape(len(x))
