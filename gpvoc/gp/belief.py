"""The exact posterior over the leaves' values, updated one rollout at a time."""

import copy
from abc import ABC, abstractmethod
from typing import Self

import numpy as np
import torch
from scipy.linalg import solve_triangular

from gpvoc.arrays import Floats, Ints, Mask, compiled
from gpvoc.gp.evidence import Evidence
from gpvoc.gp.leaves import LeafPrior
from gpvoc.gp.prior import JITTER, noisy_cholesky

DENSE_LEAVES = 1024  # above this, no covariance matrix is kept


class Belief(ABC):
    """A normal distribution over the values of `m` leaves.

    `mean`, `covariance` and `noise` are for users, and are copies. The search reads the NumPy
    arrays `means` and `variances`, and `block`.
    """

    means: Floats
    variances: Floats

    def __init__(self, prior: LeafPrior) -> None:
        self.prior = prior
        self._least_noise = JITTER * prior.first_variance + 1e-300
        self._noise = np.maximum(prior.noise, self._least_noise)
        self.noiseless = not prior.noise.all()
        self._settled = np.where(prior.noise > 0, 0, 2 * self._least_noise)

    @property
    def mean(self) -> torch.Tensor:
        """`[m]` posterior means."""
        return torch.from_numpy(self.means.copy())

    @property
    def covariance(self) -> torch.Tensor:
        """`[m, m]` posterior covariance."""
        leaves = np.arange(len(self.means))
        return torch.from_numpy(self.block(leaves, leaves))

    @property
    def noise(self) -> torch.Tensor:
        """`[m]` variance of one rollout's return at each leaf."""
        return torch.from_numpy(self.prior.noise.copy())

    def uncertain(self) -> Mask:
        """Where a rollout can still teach something."""
        return self.variances > self._settled

    def assuming(self, leaves: Ints) -> Self:
        """A copy that is as sure as it will be once rollouts at `leaves` have come in."""
        twin = copy.copy(self)
        vars(twin).update({k: v.copy() for k, v in vars(self).items() if isinstance(v, np.ndarray)})
        for leaf in leaves:
            twin.observe(leaf, twin.means[leaf])
        return twin

    @abstractmethod
    def observe(self, leaf: int, value: float) -> None:
        """Condition on one more return."""

    @abstractmethod
    def block(self, rows: Ints, columns: Ints) -> Floats:
        """The posterior covariance between two sets of leaves."""

    def _condition(self, count: Floats, mean: Floats) -> Floats:
        """Set `means` from pooled returns. Returns W: the covariance is the prior's less WᵀW."""
        seen, prior = np.flatnonzero(count), self.prior
        if not len(seen):
            self.means = prior.mean.copy()
            return np.zeros((0, len(count)))
        rows = prior.block(seen, np.arange(len(count)))
        noise = np.maximum(prior.noise / count.clip(min=1), self._least_noise)
        factor = noisy_cholesky(rows[:, seen], noise[seen])
        whitened = solve_triangular(factor, rows, lower=True, check_finite=False)
        surprise = solve_triangular(
            factor, (mean - prior.mean)[seen], lower=True, check_finite=False
        )
        self.means = prior.mean + surprise @ whitened
        return whitened


class DenseBelief(Belief):
    """Keeps the covariance `matrix`: O(m²) a rollout, however many came before."""

    def __init__(self, prior: LeafPrior, evidence: Evidence) -> None:
        super().__init__(prior)
        whitened, leaves = (
            self._condition(evidence.counts, evidence.mean),
            np.arange(len(prior.mean)),
        )
        matrix = prior.block(leaves, leaves) - whitened.T @ whitened
        self.matrix = np.ascontiguousarray(matrix + matrix.T) / 2
        self.variances = self.matrix.diagonal().clip(min=0)

    def observe(self, leaf: int, value: float) -> None:
        _rank_one_update(self.means, self.variances, self.matrix, leaf, value, self._noise[leaf])

    def block(self, rows: Ints, columns: Ints) -> Floats:
        return self.matrix[np.ix_(rows, columns)]


class IndependentBelief(Belief):
    """Many independent leaves: O(1) a rollout."""

    def __init__(self, prior: LeafPrior, evidence: Evidence) -> None:
        super().__init__(prior)
        weight = prior.variance * evidence.counts
        self.means = prior.mean + weight / (weight + self._noise) * (evidence.mean - prior.mean)
        self.variances = prior.variance * (self._noise / (weight + self._noise))

    def observe(self, leaf: int, value: float) -> None:
        total = self.variances[leaf] + self._noise[leaf]
        self.means[leaf] += self.variances[leaf] / total * (value - self.means[leaf])
        self.variances[leaf] *= self._noise[leaf] / total

    def block(self, rows: Ints, columns: Ints) -> Floats:
        return (rows[:, None] == columns) * self.variances[columns]


class LowRankBelief(Belief):
    """Many correlated leaves: the prior less a factor with about a row for each leaf visited."""

    def __init__(self, prior: LeafPrior, evidence: Evidence) -> None:
        super().__init__(prior)
        self._count, self._mean = evidence.counts.copy(), evidence.mean.copy()
        self._pool_repeats()

    def observe(self, leaf: int, value: float) -> None:
        if self._rank == len(self._factor):
            self._pool_repeats()
        factor = self._factor[: self._rank]
        row = self.prior.block(np.array([leaf]), np.arange(len(self.means)))[0]
        row -= factor[:, leaf] @ factor
        spread = np.sqrt(max(row[leaf], 0) + self._noise[leaf])
        self._factor[self._rank] = row = row / spread
        self._rank += 1
        self.means += row * ((value - self.means[leaf]) / spread)
        self.variances = (self.variances - row**2).clip(min=0)
        self._count[leaf] += 1
        self._mean[leaf] += (value - self._mean[leaf]) / self._count[leaf]

    def block(self, rows: Ints, columns: Ints) -> Floats:
        factor = self._factor[: self._rank]
        return self.prior.block(rows, columns) - factor[:, rows].T @ factor[:, columns]

    def _pool_repeats(self) -> None:
        whitened = self._condition(self._count, self._mean)
        self._rank = len(whitened)
        self._factor = np.zeros((self._rank * 3 // 2 + 32, len(self.means)))
        self._factor[: self._rank] = whitened
        self.variances = (self.prior.variance - np.einsum("ij,ij->j", whitened, whitened)).clip(
            min=0
        )


def posterior(prior: LeafPrior, evidence: Evidence) -> Belief:
    """The belief after pooled returns, in the form that suits its size."""
    if len(prior.mean) <= DENSE_LEAVES:
        return DenseBelief(prior, evidence)
    return (IndependentBelief if prior.independent else LowRankBelief)(prior, evidence)


@compiled
def _rank_one_update(
    means: Floats, variances: Floats, matrix: Floats, leaf: int, value: float, noise: float
) -> None:
    spread = np.sqrt(variances[leaf] + noise)
    step, surprise = matrix[leaf] / spread, (value - means[leaf]) / spread
    for i in range(len(means)):
        if step[i] != 0:  # so that independent leaves cost O(m)
            row, factor = matrix[i], step[i]
            for j in range(len(means)):
                row[j] -= factor * step[j]
            means[i] += factor * surprise
            variances[i] = max(row[i], 0.0)
