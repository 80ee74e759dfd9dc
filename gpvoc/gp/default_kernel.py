"""The default kernel, over points whose columns may be numbers or categories.

In a column of categories, two points lie 0 or 1 apart. In one of numbers, they lie the square of
their difference apart, plus a jump if they differ at all, since a size of 128 may be unlike 112.
A value is the sum of a Matérn-5/2 function of all columns and a function of each one alone.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpvoc.arrays import Mask
from gpvoc.gp.columns import Columns
from gpvoc.gp.hyperparameters import Hyperparameters, LogNormal
from gpvoc.gp.kernels import PointKernel

# Priors for targets of unit variance: each a median, and the width of its logarithm.
JOINT, ALONE, WEIGHT, SHARPNESS = (0.7, 1.0), (0.3, 1.2), (1.0, 0.8), (0.5, 1.0)
RELEVANCE_WIDTH = 1.2
# A number's jump is expected to be like two steps between its options, up to JUMP. Among fewer
# than STEPPED options, neighbours lie that far apart already.
JUMP, JUMP_WIDTH, STEPPED = 0.03, 2.0, 7
RESOLVED = 128  # about the points that a search can afford, which bounds the detail it can see
DETAIL = (1.3, 0.4)  # how far the room for detail moves WEIGHT's prior, and widens it
CHUNK = 2**18  # distances that are worked out at once, which then stay in the cache


class Factors(NamedTuple):
    """The kernel's hyperparameters, as its formula takes them. Each is `[..., 1, columns]`.

    Attributes:
        variance: `[..., 1, 1]` the variance of the Matérn part.
        weights: The factor on each column's distance in the Matérn part.
        alone: The variance of each column's own function.
        sharpness: The factor on the distance in that function, which is a rational quadratic.
    """

    variance: Tensor
    weights: Tensor
    alone: Tensor
    sharpness: Tensor
    jumps: Tensor

    def of(self, columns: Tensor | slice | None) -> "Factors":
        """Return the factors of some columns."""
        if not isinstance(columns, Tensor):
            return self
        return Factors(self.variance, *(part.index_select(-1, columns) for part in self[1:]))


class Distances(NamedTuple):
    """How some pairs of points differ, as `[..., columns, pairs]`; None if there is no such column.

    Attributes:
        differ: 0 or 1, in the discrete columns.
        apart: The squared differences in the others, and `jumps` whether those are above 0.
    """

    differ: Tensor | None
    apart: Tensor | None
    jumps: Tensor | None


class DefaultKernel(PointKernel):
    """The sum of a Matérn kernel and an additive one, which share each column's relevance.

    Args:
        hyperparameters: The variances of the two parts; a weight and a sharpness, for distances
            that average 1; and each column's relevance and jump.
        discrete: The columns in which points are only equal or not, which is much quicker.
    """

    def __init__(self, columns: Columns, hyperparameters: Hyperparameters, discrete: Mask) -> None:
        super().__init__()
        self.raw_factors = hyperparameters
        self._discrete, self._graded = _index(discrete), _index(~discrete)
        self._numeric = torch.from_numpy(~columns.categorical[discrete])
        self._units = torch.from_numpy(np.array([1 / column.spread for column in columns.columns]))
        self._jumping = bool(np.any(hyperparameters.priors[-1].median))
        self._latest: tuple[Tensor, Distances] | None = None

    @classmethod
    def learnable(cls, columns: Columns, points: float, variance: float = 1.0) -> "DefaultKernel":
        """Return the kernel with the priors that suit these columns.

        Args:
            points: How many distinct ones there are. The jump of an option that no other point
                shares could not be told from noise.
            variance: The share of the targets' variance that it is expected to explain.
        """
        levels = np.array([column.levels for column in columns.columns], float)
        varying, stepped = levels != 1, (levels >= STEPPED) & (2 * levels <= points)
        count, numbers = max(int(varying.sum()), 1), levels[~columns.categorical]
        # With few numbers of many values each, much shorter lengthscales are credible.
        finest = np.where(numbers, numbers, RESOLVED).max(initial=1)
        detail = max(math.log(min(finest, RESOLVED ** (1 / count)) / RESOLVED**0.25), 0.0)
        weight_width, relevance_width = WEIGHT[1] + DETAIL[1] * detail, RELEVANCE_WIDTH
        if count == 1:  # the weight and the relevance are one thing
            weight_width, relevance_width = math.hypot(weight_width, relevance_width), 0.0
        jumps = np.minimum((2 / (levels - 1).clip(min=1)) ** 2, JUMP)
        hyperparameters = Hyperparameters(
            LogNormal(variance * JOINT[0], JOINT[1], is_variance=True),
            LogNormal(variance * ALONE[0] * (1.05 - 1 / count), ALONE[1], is_variance=True),
            LogNormal(WEIGHT[0] / count * math.exp(DETAIL[0] * detail), weight_width),
            LogNormal(*SHARPNESS),
            LogNormal(np.where(varying, 1.0, 1e-13), relevance_width * varying),
            LogNormal(jumps * stepped, JUMP_WIDTH * stepped),
        )
        return cls(columns, hyperparameters, columns.categorical | np.isin(levels, (1, 2)))

    def factors(self) -> Factors:
        values = [part.unsqueeze(-2) for part in self.raw_factors.values()]
        joint, additive, weight, sharpness, relevances, jumps = values
        alone = relevances * (additive / relevances.sum(-1, keepdim=True))
        weights = weight * relevances * self._units
        return Factors(joint, weights, alone, sharpness * self._units, jumps)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        factors = self.factors()
        if diag and x1 is x2:  # the kernel is stationary
            variance = factors.variance[..., 0] + factors.alone.sum(-1)
            return variance * x1.new_ones(x1.shape[:-1])
        if diag:
            return self._covariances(factors, self._distances(x1, x2, diag)).squeeze(-2)
        most_rows = max(CHUNK // (x2.shape[-2] * factors.weights.numel()), 16)
        if x1.shape[-2] <= most_rows:
            return self._block(factors, x1, x2)
        return torch.cat([self._block(factors, rows, x2) for rows in x1.split(most_rows, -2)], -2)

    def _block(self, factors: Factors, x1: Tensor, x2: Tensor) -> Tensor:
        if x1 is not x2 or x1.requires_grad:
            distances = self._distances(x1, x2, False)
        else:  # a learner asks about the same points many times over
            if self._latest is None or self._latest[0] is not x1:
                self._latest = x1, self._distances(x1, x2, False)
            distances = self._latest[1]
        return self._covariances(factors, distances).squeeze(-2).unflatten(-1, (x1.shape[-2], -1))

    def _distances(self, x1: Tensor, x2: Tensor, diag: bool) -> Distances:
        differ = apart = jumps = None
        if (columns := self._discrete) is not None:
            differences = _differences(x1[..., columns].round(), x2[..., columns].round(), diag)
            differ = differences.abs_().sign_()
        if (columns := self._graded) is not None:
            apart = _differences(x1[..., columns], x2[..., columns], diag).square()
            jumps = (apart > 1e-18).double() if self._jumping else None
        return Distances(differ, apart, jumps)

    def _covariances(self, factors: Factors, distances: Distances) -> Tensor:
        """Return `[..., 1, pairs]` covariances."""
        differ, apart, jumps = distances
        distance: Any = 1e-100  # the root has no gradient at 0
        additive: Any = 0.0
        if differ is not None:
            own = factors.of(self._discrete)
            lost = own.alone * (1 - self._numeric * (1 + own.sharpness) ** -2)
            distance = own.weights @ differ + distance
            additive = own.alone.sum(-1, keepdim=True) - lost @ differ
        if apart is not None:
            own = factors.of(self._graded)
            if jumps is not None:
                apart = torch.addcmul(apart, own.jumps.mT, jumps)
            # This form of alone / (1 + sharpness * apart)² is quicker over many pairs.
            reach = (own.sharpness + 1e-100).reciprocal()
            distance = own.weights @ apart + distance
            additive = (own.alone * reach.square()) @ (apart + reach.mT).pow_(-2) + additive
        r = (5 * distance).sqrt_()
        polynomial = torch.add(r, distance, alpha=5 / 3).add_(1)
        return torch.addcmul(additive, polynomial, (factors.variance.log() - r).exp_())


def _differences(x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
    """Return `[..., columns, pairs]` differences of all pairs of rows, or of counterparts."""
    a, b = x1.mT.contiguous(), x2.mT.contiguous()
    return a - b if diag else (a.unsqueeze(-1) - b.unsqueeze(-2)).flatten(-2)


def _index(columns: Mask) -> Tensor | slice | None:
    """Return the cheapest index that takes some columns, or None if there are none."""
    if not columns.any():
        return None
    return slice(None) if columns.all() else torch.from_numpy(np.flatnonzero(columns))
