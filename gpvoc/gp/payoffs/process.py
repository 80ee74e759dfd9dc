"""One Gaussian process over designs, before and after the results."""

from abc import ABC, abstractmethod

import numpy as np
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from scipy.linalg import blas

from gpvoc.arrays import Floats, Ints
from gpvoc.errors import DataError
from gpvoc.gp.evidence import Evidence
from gpvoc.gp.kernels import WhiteKernel, constant_mean
from gpvoc.gp.leaves import LeafPrior
from gpvoc.gp.payoffs.columns import Columns
from gpvoc.gp.payoffs.kernel import Shape
from gpvoc.gp.payoffs.module import DesignKernel
from gpvoc.gp.prior import JITTER, Prior, noisy_cholesky


class Hypothesis(ABC):
    """A prior over the payoffs at points.

    Attributes:
        own: The variance that a design shares with no other, even at the same point.
    """

    own: float
    noise: float
    learnt = False

    @abstractmethod
    def moments(self, points: Floats) -> tuple[Floats, Floats]:
        """Means and variances."""

    @abstractmethod
    def between(self, a: Floats, b: Floats) -> Floats:
        """Covariances, taking all these designs for different ones."""

    @abstractmethod
    def modules(self) -> tuple[Mean, Kernel]:
        """The same prior for GPyTorch, as a function of the features."""


class Learnt(Hypothesis):
    learnt = True

    def __init__(self, columns: Columns, location: float, shape: Shape, noise: float) -> None:
        self._columns, self._location, self._shape = columns, location, shape
        self.own, self.noise = shape.own, noise

    def moments(self, points: Floats) -> tuple[Floats, Floats]:
        return np.full(len(points), self._location), np.full(len(points), self._shape.variance)

    def between(self, a: Floats, b: Floats) -> Floats:
        return self._shape.between(a, b)

    def modules(self) -> tuple[Mean, Kernel]:
        return constant_mean(self._location), DesignKernel.of(self._columns, self._shape)


class Given(Hypothesis):
    """The user's prior, as it is."""

    def __init__(self, columns: Columns, prior: Prior, noise: float) -> None:
        self._features, self._prior, self.noise = columns.features, prior, noise
        self._independent = isinstance(prior.kernel, WhiteKernel)
        self.own = prior.kernel.variance if self._independent else 0.0

    def moments(self, points: Floats) -> tuple[Floats, Floats]:
        if not len(points):
            return np.zeros(0), np.zeros(0)
        features = self._features(points)
        moments = self._prior.mean_at(features), self._prior.variance_at(features)
        for name, values in zip(("mean", "kernel"), moments, strict=True):
            if values.shape != (len(points),) or not np.isfinite(values).all():
                raise DataError(f"the prior's {name} must give one finite number for each leaf.")
        return moments

    def between(self, a: Floats, b: Floats) -> Floats:
        if self._independent or not (len(a) and len(b)):
            return np.zeros((len(a), len(b)))
        return self._prior.covariance(self._features(a), self._features(b))

    def modules(self) -> tuple[Mean, Kernel]:
        return self._prior.mean, self._prior.kernel


class Process:
    """A hypothesis, given the evidence at `[n, columns]` points.

    Args:
        earlier: A process whose factor is extended, if only new points set this one apart.
    """

    def __init__(
        self,
        hypothesis: Hypothesis,
        points: Floats,
        evidence: Evidence,
        earlier: "Process | None" = None,
    ) -> None:
        self.hypothesis, self._points, self._means = hypothesis, points, evidence.mean
        self._noise = hypothesis.noise / evidence.counts
        self._factor: Floats = (
            earlier._factor if earlier and self._extends(earlier) else np.zeros((0, 0))
        )
        old, new = np.split(points, [len(self._factor)])
        link = self._whiten(hypothesis.between(old, new))
        covariance = hypothesis.between(new, new)
        covariance.flat[:: len(new) + 1] += hypothesis.own
        noise = np.maximum(self._noise[len(old) :], JITTER * covariance.diagonal())
        corner = noisy_cholesky(covariance - link.T @ link if len(old) else covariance, noise)
        if len(old):
            corner = np.block([[self._factor, np.zeros(link.shape)], [link.T, corner]])
        self._factor = corner
        self._surprise = self._whiten((evidence.mean - hypothesis.moments(points)[0])[:, None])[
            :, 0
        ]

    def at(self, points: Floats, numbers: Ints) -> "Posterior":
        """The posterior at designs, each with its row in the evidence or else a negative number."""
        link = self.hypothesis.between(self._points, points)
        known = np.flatnonzero(numbers >= 0)
        link[numbers[known], known] += self.hypothesis.own
        whitened = self._whiten(link)
        return Posterior(self.hypothesis, points, numbers, self._surprise @ whitened, whitened)

    def smoothed(self) -> Floats:
        """The posterior means at the points of the evidence."""
        if not self._noise.any():
            return self._means
        return self._means - self._noise * blas.dtrsv(self._factor.T, self._surprise)

    def _extends(self, earlier: "Process") -> bool:
        count = len(earlier._points)
        return (
            earlier.hypothesis is self.hypothesis
            and np.array_equal(earlier._points, self._points[:count])
            and np.array_equal(earlier._noise, self._noise[:count])
        )

    def _whiten(self, columns: Floats) -> Floats:
        if not columns.size:
            return columns
        return blas.dtrsm(1.0, self._factor.T, columns.T, side=1, overwrite_b=True).T


class Posterior(LeafPrior):
    """What the results so far say of some designs: the prior for those still to come."""

    def __init__(
        self, hypothesis: Hypothesis, points: Floats, numbers: Ints, shift: Floats, whitened: Floats
    ) -> None:
        self._hypothesis, self._points, self._whitened = hypothesis, points, whitened
        self._numbers = numbers
        mean, self.first_variance = hypothesis.moments(points)
        self.noise = np.full(len(mean), hypothesis.noise)
        self.mean, self.learnt = mean + shift, hypothesis.learnt
        self.variance = (self.first_variance - np.einsum("ij,ij->j", whitened, whitened)).clip(0)

    def block(self, rows: Ints, columns: Ints) -> Floats:
        block = self._hypothesis.between(self._points[rows], self._points[columns])
        block += self._hypothesis.own * (self._numbers[rows, None] == self._numbers[columns])
        whitened = self._whitened
        everywhere = len(columns) == len(self.mean) and (np.diff(columns) == 1).all()
        return block - whitened[:, rows].T @ (whitened if everywhere else whitened[:, columns])

    def modules(self) -> tuple[Mean, Kernel]:
        return self._hypothesis.modules()
