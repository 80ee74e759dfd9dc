"""The default kernel, over points whose columns may be numbers or categories.

In column j, the squared distance between two points x and y is

    d_j = [x_j ≠ y_j]                              for categories,
    d_j = (x_j - y_j)² + jump_j [x_j ≠ y_j]        for numbers.

The jump lets neighbouring options differ abruptly, as a size of 128 may be unlike one of 112.

The kernel is a Matérn-5/2 kernel over all columns, which models their interactions, plus an
additive kernel, which models the effect of each column on its own:

    k(x, y) = variance (1 + r + r² / 3) exp(-r) + Σ_j additive_j g_j,
    r²      = 5 Σ_j weight_j d_j,
    g_j     = [x_j = y_j]                          for categories,
    g_j     = (1 + sharpness_j d_j)⁻²              for numbers (a rational quadratic).

Both parts share one learnt *relevance* for each column. With D_j the mean of d_j between two random
points, the factors above come from the learnt hyperparameters as

    weight_j    = weight relevance_j / D_j,
    additive_j  = additive relevance_j / Σ_i relevance_i,
    sharpness_j = sharpness / D_j.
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

# The log-normal priors, for targets of unit variance. This one is for the Matérn part's variance.
JOINT_MEDIAN = 0.7
JOINT_WIDTH = 1.0
# The additive part is expected to explain the rest of the variance.
ADDITIVE_MEDIAN = 0.3
ADDITIVE_WIDTH = 1.2
# The weight is an inverse squared lengthscale. Its median is divided among the varying columns.
WEIGHT_MEDIAN = 1.0
WEIGHT_WIDTH = 0.8
# The sharpness plays the same role in the additive part.
SHARPNESS_MEDIAN = 0.5
SHARPNESS_WIDTH = 1.0
# A relevance has a median of 1, so this says how much the columns may differ in importance.
RELEVANCE_WIDTH = 1.2

# A number's jump is expected to equal the squared distance of two steps between its options, but no
# more than this.
MAX_JUMP = 0.03
JUMP_WIDTH = 2.0
# A number with fewer options than this has no jump, since its neighbours lie far apart already.
MIN_OPTIONS_FOR_JUMP = 7

# A search can afford about this many points, which bounds how fine a pattern it can see.
AFFORDABLE_POINTS = 128
# Where it can see fine patterns, the weight's prior moves towards short lengthscales and widens.
# These are the changes in its log median and in its width, for each unit of `detail` in
# `learnable`.
DETAIL_SHIFT = 1.3
DETAIL_WIDENING = 0.4

# About this many distances are computed at once, which bounds the memory.
CHUNK = 2**20


class Factors(NamedTuple):
    """The factors in the kernel's formula. All but the first are `[..., 1, columns]`.

    Attributes:
        variance: `[..., 1, 1]` the variance of the Matérn part.
        weights: The factor on each column's distance in the Matérn part.
        additive: The variance of each column's term in the additive part.
        sharpness: The factor on the distance in that term.
        jumps: What is added to a column's distance if two numbers differ at all.
    """

    variance: Tensor
    weights: Tensor
    additive: Tensor
    sharpness: Tensor
    jumps: Tensor


class Distances(NamedTuple):
    """How some pairs of points differ, as `[..., columns, pairs]`.

    A column is *discrete* if two points can only be equal or unequal in it, and otherwise *graded*.

    Attributes:
        squares: The squared differences in all columns. In a discrete one they are 0 or 1.
        graded: The squared differences in the graded columns alone.
        differ: 1 where those are above 0, and otherwise 0. It is None if no column has a jump.
    """

    squares: Tensor
    graded: Tensor
    differ: Tensor | None


class DefaultKernel(PointKernel):
    """The sum of a Matérn kernel and an additive one, which share each column's relevance.

    Args:
        hyperparameters: In this order: the variance of the Matérn part, that of the additive part,
            the weight, the sharpness, each column's relevance, and each column's jump.
        discrete: The columns in which two points are only equal or unequal. Their terms are much
            quicker to compute.
    """

    def __init__(self, columns: Columns, hyperparameters: Hyperparameters, discrete: Mask) -> None:
        super().__init__()
        self.raw_factors = hyperparameters
        self._discrete = torch.from_numpy(discrete)
        self._graded = torch.from_numpy(np.flatnonzero(~discrete))
        self._any_discrete = bool(discrete.any())
        self._any_graded = not discrete.all()
        self._max_square = torch.from_numpy(np.where(discrete, 1.0, np.inf)[:, None])
        self._two_numbers = torch.from_numpy(discrete & ~columns.categorical)
        self._inverse_mean_distance = torch.from_numpy(
            np.array([1 / column.spread for column in columns.columns])
        )
        self._has_jumps = bool(np.any(hyperparameters.priors[-1].median))
        self._cached_distances: tuple[Tensor, Distances] | None = None

    @classmethod
    def learnable(cls, columns: Columns, points: float, variance: float = 1.0) -> "DefaultKernel":
        """Return the kernel with the priors that suit these columns.

        Args:
            points: The number of distinct points. A column gets a jump only if there are two points
                for each of its options, since otherwise a jump could not be told from noise.
            variance: The share of the targets' variance that the kernel is expected to explain.
        """
        levels = np.array([column.levels for column in columns.columns], float)
        varying = levels != 1
        has_jump = (levels >= MIN_OPTIONS_FOR_JUMP) & (2 * levels <= points)
        count = max(int(varying.sum()), 1)

        # The resolution is how many values of one number a grid of affordable points could try.
        # The detail is the logarithm of how far that exceeds the resolution in four dimensions.
        numeric_levels = levels[~columns.categorical]
        finest = np.where(numeric_levels, numeric_levels, AFFORDABLE_POINTS).max(initial=1)
        resolution = min(finest, AFFORDABLE_POINTS ** (1 / count))
        detail = max(math.log(resolution / AFFORDABLE_POINTS**0.25), 0.0)

        weight_width = WEIGHT_WIDTH + DETAIL_WIDENING * detail
        relevance_width = RELEVANCE_WIDTH
        if count == 1:
            # With one column only the product of weight and relevance matters, so one is learnt.
            weight_width = math.hypot(weight_width, relevance_width)
            relevance_width = 0.0
        # With one column the Matérn part is additive too, so the additive part gets almost nothing.
        additive_median = variance * ADDITIVE_MEDIAN * (1.05 - 1 / count)
        jumps = np.minimum((2 / (levels - 1).clip(min=1)) ** 2, MAX_JUMP)
        hyperparameters = Hyperparameters(
            LogNormal(variance * JOINT_MEDIAN, JOINT_WIDTH, is_variance=True),
            LogNormal(additive_median, ADDITIVE_WIDTH, is_variance=True),
            LogNormal(WEIGHT_MEDIAN / count * math.exp(DETAIL_SHIFT * detail), weight_width),
            LogNormal(SHARPNESS_MEDIAN, SHARPNESS_WIDTH),
            LogNormal(np.where(varying, 1.0, 1e-13), relevance_width * varying),
            LogNormal(jumps * has_jump, JUMP_WIDTH * has_jump),
        )
        return cls(columns, hyperparameters, columns.categorical | np.isin(levels, (1, 2)))

    def factors(self) -> Factors:
        """Return the factors in the kernel's formula, at the present hyperparameters."""
        joint, additive, weight, sharpness, relevances, jumps = self.raw_factors.rows()
        by_column = relevances * (additive / relevances.sum(-1, keepdim=True))
        weights = weight * relevances * self._inverse_mean_distance
        return Factors(joint, weights, by_column, sharpness * self._inverse_mean_distance, jumps)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        factors = self.factors()
        if diag and x1 is x2:  # The kernel is stationary, so its diagonal is constant.
            variance = factors.variance[..., 0] + factors.additive.sum(-1)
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
        else:
            # A learner tries many hyperparameters on the same points, so their distances are kept.
            if self._cached_distances is None or self._cached_distances[0] is not x1:
                self._cached_distances = x1, self._distances(x1, x2, False)
            distances = self._cached_distances[1]
        return self._covariances(factors, distances).squeeze(-2).unflatten(-1, (x1.shape[-2], -1))

    def _distances(self, x1: Tensor, x2: Tensor, diag: bool) -> Distances:
        if self._any_discrete:
            x1, x2 = (x.round().where(self._discrete, x) for x in (x1, x2))
            squares = _differences(x1, x2, diag).square_().clamp_(max=self._max_square)
            graded = squares.index_select(-2, self._graded)
        else:
            squares = graded = _differences(x1, x2, diag).square_()
        return Distances(squares, graded, (graded > 1e-18).double() if self._has_jumps else None)

    def _covariances(self, factors: Factors, distances: Distances) -> Tensor:
        """Return the `[..., 1, pairs]` values of k(x, y), as the top of this module defines it.

        Each sum over the columns is written as a matrix product, which serves all pairs and all
        sets of hyperparameters at once.
        """
        variance, weights, additive, sharpness, jumps = factors
        squares, graded, differ = distances
        r_squared = (5 * weights) @ squares
        additive_part: Any = 0.0
        if self._any_discrete:
            # Here d is 0 or 1, so g = 1 - d (1 - g(1)). For two categories g(1) is 0, and for a
            # column's only two numbers it is (1 + sharpness)⁻².
            if_equal = additive * self._discrete
            drop = if_equal * (1 - self._two_numbers * (1 + sharpness) ** -2)
            additive_part = if_equal.sum(-1, keepdim=True) - drop @ squares
        if self._any_graded:
            if differ is not None:
                r_squared += self._of_graded(5 * weights * jumps) @ differ
                graded = torch.addcmul(graded, self._of_graded(jumps).mT, differ)
            # With c = 1 / sharpness, additive (1 + sharpness d)⁻² = additive c² (d + c)⁻². The
            # second form takes fewer passes over the pairs.
            c = (self._of_graded(sharpness) + 1e-100).reciprocal()
            heights = self._of_graded(additive) * c.square()
            additive_part = heights @ (graded + c.mT).pow_(-2) + additive_part
        r_squared += 1e-100  # A square root has no gradient at 0.
        r = r_squared * r_squared.rsqrt()  # This is the square root, and is quicker than `sqrt`.
        # The result is additive_part + (1 + r + r² / 3) variance exp(-r).
        polynomial = torch.add(r, r_squared, alpha=1 / 3).add_(1)
        return torch.addcmul(additive_part, polynomial, (variance.log() - r).exp_())

    def _of_graded(self, factor: Tensor) -> Tensor:
        """Return the entries of a factor that belong to the graded columns."""
        return factor.index_select(-1, self._graded) if self._any_discrete else factor


def _differences(x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
    """Return `[..., columns, pairs]` differences of all pairs of rows, or row by row."""
    a = x1.mT.contiguous()
    b = x2.mT.contiguous()
    return a - b if diag else (a.unsqueeze(-1) - b.unsqueeze(-2)).flatten(-2)
