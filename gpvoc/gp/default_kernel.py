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
CHUNK = 2**20  # distances that are worked out at once, which bounds the memory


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


class Distances(NamedTuple):
    """How some pairs of points differ, as `[..., columns, pairs]`.

    Attributes:
        squares: The squared differences, which in a discrete column are 0 or 1.
        graded: Those of the other columns.
        differ: Whether those are above 0, if any column has a jump.
    """

    squares: Tensor
    graded: Tensor
    differ: Tensor | None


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
        self._discrete = torch.from_numpy(discrete)
        self._graded = torch.from_numpy(np.flatnonzero(~discrete))
        self._any_discrete = bool(discrete.any())
        self._any_graded = not discrete.all()
        self._most = torch.from_numpy(np.where(discrete, 1.0, np.inf)[:, None])
        self._two_numbers = torch.from_numpy(discrete & ~columns.categorical)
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
        joint, additive, weight, sharpness, relevances, jumps = self.raw_factors.rows()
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
        if self._any_discrete:
            x1, x2 = (x.round().where(self._discrete, x) for x in (x1, x2))
            squares = _differences(x1, x2, diag).square_().clamp_(max=self._most)
            graded = squares.index_select(-2, self._graded)
        else:
            squares = graded = _differences(x1, x2, diag).square_()
        return Distances(squares, graded, (graded > 1e-18).double() if self._jumping else None)

    def _covariances(self, factors: Factors, distances: Distances) -> Tensor:
        """Return `[..., 1, pairs]` covariances."""
        variance, weights, alone, sharpness, jumps = factors
        squares, graded, differ = distances
        distance = (5 * weights) @ squares  # the r² of Matérn 5/2, (1 + r + r² / 3) exp(-r)
        additive: Any = 0.0
        if self._any_discrete:
            whole = alone * self._discrete
            # Two categories share nothing, and a column's two numbers share a part.
            lost = whole * (1 - self._two_numbers * (1 + sharpness) ** -2)
            additive = whole.sum(-1, keepdim=True) - lost @ squares
        if self._any_graded:
            if differ is not None:
                distance += self._of_graded(5 * weights * jumps) @ differ
                graded = torch.addcmul(graded, self._of_graded(jumps).mT, differ)
            # This form of alone / (1 + sharpness * graded)² is quicker over many pairs.
            reach = (self._of_graded(sharpness) + 1e-100).reciprocal()
            heights = self._of_graded(alone) * reach.square()
            additive = heights @ (graded + reach.mT).pow_(-2) + additive
        distance += 1e-100  # the root has no gradient at 0
        r = distance * distance.rsqrt()  # which is quicker than `sqrt`
        polynomial = torch.add(r, distance, alpha=1 / 3).add_(1)
        return torch.addcmul(additive, polynomial, (variance.log() - r).exp_())

    def _of_graded(self, factor: Tensor) -> Tensor:
        return factor.index_select(-1, self._graded) if self._any_discrete else factor


def _differences(x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
    """Return `[..., columns, pairs]` differences of all pairs of rows, or of counterparts."""
    a, b = x1.mT.contiguous(), x2.mT.contiguous()
    return a - b if diag else (a.unsqueeze(-1) - b.unsqueeze(-2)).flatten(-2)
