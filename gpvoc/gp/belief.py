"""The posterior over the leaves' values, kept up to date by rank-one updates.

A belief is a normal distribution with the mean μ and the covariance Σ. A result y at leaf j, with
the noise variance σ_j², changes it to

    μ ← μ + b z,        b = Σ[:, j] / s,        s² = Σ[j, j] + σ_j²,
    Σ ← Σ - b bᵀ,       z = (y - μ[j]) / s.

Before the result is known, z is standard normal, which is what values of computation rest on. The
hyperparameters stay fixed in these updates. When they are refitted, a new belief is made.

The three kinds of belief differ only in how they store Σ: as a matrix, as a diagonal, or as a GP's
posterior less the sum of the b bᵀ so far.
"""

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

# With more leaves than this, the covariance matrix is too large to keep and update.
DENSE_LEAVES = 1024
# With no more leaves than this, the whole covariance is as quick to compute as one row of it.
FEW_LEAVES = 32
EVERY = slice(None)


class Belief(ABC):
    """A normal distribution over the values of `m` leaves.

    `mean`, `covariance` and `noise` are for users, and are copies. The search reads the NumPy
    arrays `means`, `variances` and `noises`, and `block`.

    Attributes:
        learnt: Whether the prior was learnt from the search's own results, and not given.
        noiseless: Whether the results at some leaf have no noise.
        updates: The leaf, the value and the noise of each result since the belief was made.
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
        # Jitter leaves a little variance at a noiseless leaf that has had its result.
        self._negligible_variance = np.where(noises > 0, 0, 2 * self._least_noise)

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
        return self.variances > self._negligible_variance

    def with_fantasies(self, leaves: Iterable[int]) -> Self:
        """Return a copy that has seen a result equal to the mean at each of `leaves`.

        The means stay as they are, and the variances shrink as they will once the real results
        come. This is how pending trials are counted in, and is known as the kriging believer.
        """
        twin = copy.copy(self)
        vars(twin).update({k: v.copy() for k, v in vars(self).items() if isinstance(v, np.ndarray)})
        twin.updates = self.updates[:]
        for leaf in leaves:
            twin.fantasise(leaf)
        return twin

    def fantasise(self, leaf: int) -> None:
        """Condition on a result that equals the leaf's mean, in place."""
        self.observe(leaf, self.means[..., leaf].copy())

    def observe(self, leaf: int, value: float | Floats) -> None:
        """Condition on one more result at a leaf, in place, and record it in `updates`."""
        self.updates.append((leaf, value, self._noise.T[leaf]))
        self.condition(leaf, value)

    @abstractmethod
    def condition(self, leaf: int, value: float | Floats) -> None:
        """Apply the rank-one update for one result, without recording it."""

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
    """A belief about many correlated leaves, which never forms their whole covariance.

    It keeps Σ as Σ₀ - Fᵀ F. Σ₀ is the GP's posterior covariance, whose entries are computed on
    request, and F has the vector b of each later result as a row. It also serves for a batch of
    models, in which case its arrays have a leading axis.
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
        s = np.sqrt(row[..., leaf].clip(min=0) + self._noise[..., leaf])
        self._factor[..., self._rank, :] = row = row / s[..., None]
        self._rank += 1
        self._counts[leaf] += 1
        self.means += row * ((value - self.means[..., leaf]) / s)[..., None]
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
        """Return the covariance of the k-th of `rows` with the k-th of `columns`, for each k."""
        factor = self._factor[..., : self._rank, :]
        explained = (factor[..., rows] * factor[..., columns]).sum(axis=-2)
        return self._posterior.pairs(rows, columns) - explained

    @cached_property
    def _whole_posterior(self) -> Floats:
        return self._posterior.block(EVERY)

    def _pool_repeats(self) -> None:
        """Rebuild F with one row for each leaf that has results, and with room for more rows.

        For the covariance, n results at a leaf are the same as one with 1 / n of the noise. So F
        does not grow with repeats.
        """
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
    """Apply μ ← μ + b z and Σ ← Σ - b bᵀ in place, and keep `variances` equal to Σ's diagonal."""
    s = np.sqrt(variances[leaf] + noise)
    b = matrix[leaf] / s
    z = (value - means[leaf]) / s
    for i in range(len(means)):
        if b[i] != 0:  # Skipping these rows makes the update O(m) for independent leaves.
            row = matrix[i]
            b_i = b[i]
            for j in range(len(means)):
                row[j] -= b_i * b[j]
            means[i] += b_i * z
            variances[i] = max(row[i], 0.0)
