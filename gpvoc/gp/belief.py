"""The posterior over the leaves' values, kept up to date by rank-one updates."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.compiling import compiled
from gpvoc.gp.data import TrainingData
from gpvoc.gp.process import JITTER, Posterior, cholesky, whiten

DENSE_LEAVES = 1024  # above this, no covariance matrix is kept
FEW_LEAVES = 32  # whose whole covariance takes no longer than a row of it
EVERY = slice(None)


class Belief(ABC):
    """A normal distribution over the values of `m` leaves.

    `mean`, `covariance` and `noise` are for users, and are copies. The search reads the NumPy
    arrays `means`, `variances` and `noises`, and `block`.

    Attributes:
        learnt: Whether the prior comes from the search's own results.
        updates: The leaf, the value and the noise of each observation since it was made.
    """

    def __init__(
        self,
        means: Floats,
        variances: Floats,
        noises: Floats,
        prior_variances: Floats,
        prior_means: Floats | None = None,
    ) -> None:
        self.prior_means = means if prior_means is None else prior_means
        self.means = means.copy()
        self.variances = variances.copy()
        self.noises = noises
        self.prior_variances = prior_variances
        self.learnt = True
        self._least_noise = JITTER * prior_variances + 1e-300
        self._noise = np.maximum(noises, self._least_noise)
        self.updates: list[tuple[int, Any, Any]] = []
        self.noiseless = not noises.all()
        self._settled = np.where(noises > 0, 0, 2 * self._least_noise)

    @property
    def mean(self) -> torch.Tensor:
        """`[m]` posterior means."""
        return torch.from_numpy(self.means.copy())

    @property
    def covariance(self) -> torch.Tensor:
        """`[m, m]` posterior covariance."""
        return torch.from_numpy(self.whole().copy())

    @property
    def noise(self) -> torch.Tensor:
        """`[m]` variance of one rollout's return at each leaf."""
        return torch.from_numpy(self.noises.copy())

    def whole(self) -> Floats:
        """Return the covariance of all leaves, which the caller must not change."""
        return self.block(np.arange(len(self.means)))

    def uncertain(self) -> Mask:
        """Return the leaves at which a rollout can still teach something."""
        return self.variances > self._settled

    def with_fantasies(self, leaves: Iterable[int]) -> Self:
        """Return a copy in which `leaves` have given their means (the kriging believer)."""
        twin = copy.copy(self)
        vars(twin).update({k: v.copy() for k, v in vars(self).items() if isinstance(v, np.ndarray)})
        twin.updates = self.updates[:]
        for leaf in leaves:
            twin.fantasise(leaf)
        return twin

    def fantasise(self, leaf: int) -> None:
        self.observe(leaf, self.means[..., leaf].copy())

    def observe(self, leaf: int, value: float | Floats) -> None:
        """Condition on one more return."""
        self.updates.append((leaf, value, self._noise.T[leaf]))
        self.condition(leaf, value)

    @abstractmethod
    def condition(self, leaf: int, value: float | Floats) -> None:
        """Change the moments as `observe` does."""

    @abstractmethod
    def block(self, rows: Ints, columns: Ints | slice = EVERY) -> Floats:
        """Return the posterior covariance between two sets of leaves."""


class DenseBelief(Belief):
    """A belief that keeps the covariance `matrix`, so that each rollout costs O(m²)."""

    def __init__(self, posterior: Posterior) -> None:
        matrix = posterior.block(EVERY)
        self.matrix = np.ascontiguousarray(matrix + matrix.T) / 2
        variances = self.matrix.diagonal().clip(min=0)
        super().__init__(
            posterior.mean,
            variances,
            posterior.noise,
            posterior.prior_variance,
            posterior.prior_mean,
        )

    def condition(self, leaf: int, value: float | Floats) -> None:
        noise = self._noise[leaf]
        _rank_one_update(self.means, self.variances, self.matrix, leaf, float(value), noise)

    def block(self, rows: Ints, columns: Ints | slice = EVERY) -> Floats:
        return np.ascontiguousarray(self.matrix[rows][:, columns])

    def whole(self) -> Floats:
        return self.matrix


class IndependentBelief(Belief):
    """A belief about independent leaves, in which each rollout costs O(1)."""

    def condition(self, leaf: int, value: float | Floats, noise: float | None = None) -> None:
        noise = self._noise[leaf] if noise is None else max(noise, self._least_noise[leaf])
        total = self.variances[leaf] + noise
        self.means[leaf] += self.variances[leaf] / total * (value - self.means[leaf])
        self.variances[leaf] *= noise / total

    def block(self, rows: Ints, columns: Ints | slice = EVERY) -> Floats:
        columns = np.arange(len(self.means))[columns]
        return (rows[:, None] == columns) * self.variances[columns]


class LowRankBelief(Belief):
    """A belief about many correlated leaves: a posterior, less a factor of low rank.

    It also serves for several chains at once.
    """

    def __init__(self, posterior: Posterior) -> None:
        moments = posterior.mean, posterior.variance
        super().__init__(*moments, posterior.noise, posterior.prior_variance, posterior.prior_mean)
        *chains, leaves = self.means.shape
        self._posterior = posterior
        self._counts = np.zeros(leaves)
        self._factor = np.zeros((*chains, 0, leaves))
        self._rank = 0

    def condition(self, leaf: int, value: float | Floats) -> None:
        if self._rank == self._factor.shape[-2]:
            self._pool_repeats()
        row = self.block(np.array([leaf]))[..., 0, :]
        spread = np.sqrt(row[..., leaf].clip(min=0) + self._noise[..., leaf])
        self._factor[..., self._rank, :] = row = row / spread[..., None]
        self._rank += 1
        self._counts[leaf] += 1
        self.means += row * ((value - self.means[..., leaf]) / spread)[..., None]
        self.variances = (self.variances - row**2).clip(min=0)

    def block(self, rows: Ints, columns: Ints | slice = EVERY) -> Floats:
        if len(self._counts) <= FEW_LEAVES:
            block = self._whole_posterior[..., rows, :][..., columns]
        else:
            block = self._posterior.block(rows, columns)
        factor = self._factor[..., : self._rank, :]
        if not self._rank:
            return block
        return block - factor[..., rows].swapaxes(-1, -2) @ factor[..., columns]

    def pairs(self, rows: slice, columns: slice) -> Floats:
        """Return the covariances between counterparts in two sets of leaves."""
        factor = self._factor[..., : self._rank, :]
        taught = (factor[..., rows] * factor[..., columns]).sum(axis=-2)
        return self._posterior.pairs(rows, columns) - taught

    @cached_property
    def _whole_posterior(self) -> Floats:
        return self._posterior.block(EVERY)

    def _pool_repeats(self) -> None:
        """Make room, with one row for all the returns at a leaf."""
        seen = np.flatnonzero(self._counts)
        *chains, leaves = self.means.shape
        self._rank = len(seen)
        self._factor = np.zeros((*chains, self._rank * 3 // 2 + 16, leaves))
        if self._rank:
            rows = torch.from_numpy(self._posterior.block(seen))
            noise = np.maximum(self.noises / self._counts.clip(min=1), self._least_noise)
            factor = cholesky(rows[..., seen], torch.from_numpy(noise[..., seen]))
            self._factor[..., : self._rank, :] = whiten(factor, rows).numpy()


def belief_of(posterior: Posterior, noise: float | Floats | None = None) -> Belief:
    """Return a posterior as a belief, in the form that suits its size.

    Args:
        noise: The variance of one more result at each leaf, if it is not the likelihood's.
    """
    if noise is not None:
        posterior.noise[:] = noise
    belief = (DenseBelief if len(posterior.mean) <= DENSE_LEAVES else LowRankBelief)(posterior)
    belief.learnt = not posterior.process.model.given
    return belief


def independent_belief(prior: Posterior, data: TrainingData) -> Belief:
    """Return the belief about very many leaves, under a given prior that has no kernel."""
    belief = IndependentBelief(prior.mean, prior.variance, prior.noise, prior.variance)
    noises = prior.process.noise[0] * data.noise.shares + data.noise.known
    noises += (data.inputs.loadings**2).sum(axis=1)
    for label, mean, noise in zip(data.inputs.labels[:, 0], data.targets.mean, noises, strict=True):
        for leaf in np.flatnonzero(prior.inputs.labels[:, 0] == label).tolist():
            belief.condition(leaf, mean, noise)
    belief.learnt = False
    return belief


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
