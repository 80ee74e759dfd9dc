"""A prior restricted to one set of leaves, which is all that a belief needs of it."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from gpvoc.arrays import Floats, Ints
from gpvoc.errors import DataError
from gpvoc.gp.kernels import ListedKernel, ListedMean, WhiteKernel
from gpvoc.gp.prior import Prior
from gpvoc.trees.frontier import Frontier


class LeafPrior(ABC):
    """Means, variances and noise variances `[m]`, and covariances on request."""

    features: Floats
    mean: Floats
    variance: Floats
    noise: Floats
    independent = learnt = False

    @abstractmethod
    def block(self, rows: Ints, columns: Ints) -> Floats:
        """The covariance between two sets of leaves."""

    @abstractmethod
    def modules(self) -> tuple[Mean, Kernel]:
        """The same prior for GPyTorch, as a function of `inputs`."""

    @cached_property
    def first_variance(self) -> Floats:
        """`variance` before any result at all, which sets the size of rounding errors."""
        return self.variance

    @cached_property
    def inputs(self) -> Floats:
        """The features, followed by the leaf's number if they alone do not tell leaves apart."""
        if len(np.unique(self.features, axis=0)) == len(self.features):
            return self.features
        return np.column_stack([self.features, np.arange(len(self.features))])


class GivenPrior(LeafPrior):
    """The user's `Prior`, as it is."""

    def __init__(self, prior: Prior, features: Floats) -> None:
        self._prior, self.features = prior, features
        self.independent = isinstance(prior.kernel, WhiteKernel)
        if not self.independent:
            self.inputs = features
        self.mean, self.variance = prior.mean_at(features), prior.variance_at(features)
        self.noise = np.full(len(features), prior.noise)
        for name, values in (("mean", self.mean), ("kernel", self.variance)):
            if values.shape != self.noise.shape or not np.isfinite(values).all():
                raise DataError(f"the prior's {name} must give one finite number for each leaf.")

    def block(self, rows: Ints, columns: Ints) -> Floats:
        if self.independent:
            return (rows[:, None] == columns) * self.variance[columns]
        return self._prior.covariance(self.features[rows], self.features[columns])

    def modules(self) -> tuple[Mean, Kernel]:
        return self._prior.mean, self._prior.kernel


class ListedPrior(LeafPrior):
    """A mean and a covariance that were worked out elsewhere.

    Args:
        frontier: Has the features, which can cost calls to the model and are seldom wanted.
    """

    learnt = True

    def __init__(
        self,
        mean: Floats,
        covariance: Floats,
        noise: float | Floats,
        frontier: Frontier | None = None,
    ) -> None:
        self.mean, self._covariance, self._frontier = mean, covariance, frontier
        self.variance, self.noise = covariance.diagonal().clip(min=0), noise + np.zeros(len(mean))

    @cached_property
    def features(self) -> Floats:  # type: ignore[override]
        return self._frontier.features if self._frontier else np.zeros((len(self.mean), 0))

    def block(self, rows: Ints, columns: Ints) -> Floats:
        return self._covariance[np.ix_(rows, columns)]

    def modules(self) -> tuple[Mean, Kernel]:
        return ListedMean(self.inputs, self.mean), ListedKernel(self.inputs, self._covariance)
