"""The default kernel.

In one column, two points lie 0 or 1 apart if it is a category. Else they lie the square of their
coordinates' difference apart, plus a jump if they differ at all, since a size of 128 may be unlike
112. A value is the sum of a Matérn-5/2 function of all columns and a function of each one alone.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from gpvoc.gp.columns import Column, Columns
from gpvoc.gp.hyperpriors import FIXED, register
from gpvoc.gp.kernels import Covariance, StagedKernel

# Hyperpriors for targets of unit variance: each a typical value, and the width of its logarithm.
JOINT, ALONE, WEIGHT, SHARPNESS = (0.7, 1.0), (0.3, 1.2), (1.0, 0.8), (0.5, 1.0)
RELEVANCE_WIDTH = 1.2
# A number's jump is expected to be like two steps between its options, up to JUMP. Among fewer
# than STEPPED options, neighbours lie that far apart already.
JUMP, JUMP_WIDTH, STEPPED = 0.03, 2.0, 7
RESOLVED = 128  # about the points that a search can afford, which bounds the detail it can see
DETAIL = (1.3, 0.4)  # how far the room for detail moves WEIGHT's hyperprior, and widens it
ROUNDING = 1e-18  # a squared difference below this is none
TINY, HUGE = 1e-100, 1e9
CHUNK = 2**18  # entries of a table of distances


class DesignKernel(StagedKernel):
    """`forward` takes features, and `between` their points. Its options are plain data.

    Args:
        columns: The fields of each `Column`.
        variances: Of a constant, of the Matérn part, and of what only equal features share.
        factors: For each column: its weight in the Matérn part's distance, the variance of its own
            function, the factor on the distance in that function, and its jump.
    """

    def __init__(
        self,
        columns: Sequence[Sequence[Any]],
        variances: Sequence[float] | None = None,
        factors: Sequence[Sequence[float]] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.columns = [Column(int(n), tuple(k), bool(log), int(m)) for n, k, log, m in columns]
        self._layout, self._level, self._own = Columns(self.columns), 0.0, 0.0
        self._unit = torch.tensor([1 / c.spread for c in self.columns], dtype=torch.float64)
        self._categorical = torch.from_numpy(self._layout.categorical)
        self._jumping = True
        if variances is not None and factors is not None:
            self._set(np.array(variances, np.float64), np.array(factors, np.float64))

    @classmethod
    def learnable(cls, columns: Columns, points: float, variance: float = 1.0) -> "DesignKernel":
        """With hyperpriors.

        Args:
            points: How many distinct ones there are. The jump of an option that no other point
                shares could not be told from noise.
            variance: The share of the targets' that it is expected to explain.
        """
        kernel, levels = cls(columns.columns), np.array([c.levels for c in columns.columns], float)
        varying, stepped = levels != 1, (levels >= STEPPED) & (2 * levels <= points)
        count, numbers = max(int(varying.sum()), 1), levels[~columns.categorical]
        # With few numbers of many values each, much shorter lengthscales are credible.
        finest = np.where(numbers, numbers, RESOLVED).max(initial=1)
        detail = max(math.log(min(finest, RESOLVED ** (1 / count)) / RESOLVED**0.25), 0.0)
        weight = math.log(WEIGHT[0] / count) + DETAIL[0] * detail
        alone = ALONE[0] * (1.05 - 1 / count)  # one column alone is all together
        jumps = np.where(stepped, np.minimum((2 / (levels - 1).clip(min=1)) ** 2, JUMP), TINY)
        for name, centre, width in (
            ("variances", np.log([variance * JOINT[0], variance * alone]), (JOINT[1], ALONE[1])),
            ("weight", [weight], WEIGHT[1] + DETAIL[1] * detail),
            ("sharpness", [math.log(SHARPNESS[0])], SHARPNESS[1]),
            ("relevances", -30.0 * ~varying, np.where(varying, RELEVANCE_WIDTH, FIXED)),
            ("jumps", np.log(jumps), np.where(stepped, JUMP_WIDTH, FIXED)),
        ):
            register(kernel, f"raw_{name}", centre, width)
        kernel._jumping = bool(stepped.any())
        return kernel

    @property
    def variances(self) -> list[float]:
        return [self._level, self.raw_variances[0].exp().item(), self._own]

    @property
    def factors(self) -> list[list[float]]:
        factors = self._factors(self.raw_variances.exp())
        return factors.where(factors > 10 * TINY, 0).tolist()

    @property
    def lengthscale(self) -> Tensor:
        """`[1, d]` the Matérn part's, in each feature's units and on average over its range."""
        lengths = [
            (2**0.5 if column.categories else column.knots[-1] - column.knots[0]) / weight**0.5
            for column, weight in zip(self.columns, self.factors[0], strict=True)
            for _ in range(column.width)
        ]
        return torch.tensor([lengths], dtype=torch.float64)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        a, b = self._layout.transform(x1), self._layout.transform(x2)
        covariance = self.between(a, b, diag)() + self._level
        if self._own:
            apart = (x1 - x2).abs().amax(-1) if diag else torch.cdist(x1, x2, p=torch.inf)
            covariance = covariance + self._own * (apart == 0).to(covariance)
        return covariance

    def between(self, x1: Tensor, x2: Tensor, diag: bool = False) -> Covariance:
        """Points share few values, so distances are worked out for each distinct one and summed."""
        if diag or x1.ndim + x2.ndim > 4 or not (x1.numel() and x2.numel()) or x2.requires_grad:
            return self._pair_by_pair(x1, x2, diag)
        column, values, bags = _distinct(x2)
        rows = x1.split(max(CHUNK // len(column), 16))
        tables = [self._distances(values[:, None] - x.T[column], column) for x in rows[:1]]

        def covariance() -> Tensor:
            variances = self.raw_variances.exp()
            factors = self._spread_out(variances, column)
            blocks = []
            for x, table in zip(rows, tables + [None] * len(rows), strict=False):
                table = table or self._distances(values[:, None] - x.T[column], column)
                squared, alone = (
                    embedding_bag(bags, term.flatten(1), mode="sum").view(len(x2), -1, len(x))
                    for term in self._terms(factors, *table)
                )
                blocks.append(_matern(squared, variances[..., :1], alone))
            whole = (torch.cat(blocks, -1) if blocks[1:] else blocks[0]).permute(1, 2, 0)
            return whole if variances.ndim > 1 else whole[0]

        return covariance

    def _pair_by_pair(self, x1: Tensor, x2: Tensor, diag: bool) -> Covariance:
        differences = x1 - x2 if diag else x1.unsqueeze(-2) - x2.unsqueeze(-3)
        column, shape = torch.arange(len(self.columns)), differences.shape[:-1]
        table = self._distances(differences.reshape(-1, len(column)).T, column)

        def covariance() -> Tensor:
            variances = self.raw_variances.exp()
            squared, alone = self._terms(self._spread_out(variances, column), *table)
            total = _matern(squared.sum(0), variances[..., :1], alone.sum(0))
            return total.view(*variances.shape[:-1], *shape)

        return covariance

    def _distances(self, differences: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
        """`[rows, 1, n]` distances without their jumps, and where those apply."""
        squares = differences.square().unsqueeze(1)
        differ = (squares > ROUNDING).to(squares)
        if self._layout.categorical.any():
            squares = differ.where(self._categorical[column, None, None], squares)
        return squares, differ

    def _factors(self, variances: Tensor) -> Tensor:
        """`[4, ..., columns]`. A column's relevance scales its part in both kinds of function."""
        relevances = self.raw_relevances.exp()
        weights = self.raw_weight.exp() * relevances * self._unit
        alone = relevances * (variances[..., 1:] / relevances.sum(-1, keepdim=True))
        sharpness = self.raw_sharpness.exp() * self._unit
        return torch.stack([weights, alone, sharpness, self.raw_jumps.exp()])

    def _spread_out(self, variances: Tensor, column: Tensor) -> Sequence[Tensor]:
        """The factors as `[rows, chains, 1]`, for rows of the given columns."""
        weights, alone, sharpness, jumps = self._factors(variances)
        sharpness = sharpness.masked_fill(self._categorical, HUGE)  # categories share nothing
        factors = torch.stack([5 * weights, alone, sharpness, jumps]).view(4, -1, len(self._unit))
        return factors.mT.index_select(1, column).unsqueeze(-1).unbind()

    def _terms(
        self, factors: Sequence[Tensor], apart: Tensor, differ: Tensor
    ) -> tuple[Tensor, Tensor]:
        weights, alone, sharpness, jumps = factors
        apart = torch.addcmul(apart, jumps, differ) if self._jumping else apart
        return weights * apart, alone / (sharpness * apart).add_(1).square_()

    def _set(self, variances: Any, factors: Any) -> None:
        shapes = variances.shape, factors.shape
        if shapes != ((3,), (4, len(self.columns))) or min(variances.min(), factors.min()) < 0:
            raise ValueError("expected 3 variances and 4 factors a column, none negative")
        for column in self.columns:
            knots = np.array(column.knots)
            rising = len(knots) > 1 and (np.diff(knots) > 0).all()
            if column.categories < 0 or not rising or (column.log and knots[0] <= 0):
                raise ValueError(f"{column} has no rising knots")
        self._level, joint, self._own = variances.tolist()
        (weights, alone, sharpness, jumps), unit = factors.clip(min=TINY), self._unit.numpy()
        for name, values in (
            ("variances", np.array([max(joint, TINY), alone.sum()])),
            ("weight", weights / alone / unit),
            ("sharpness", sharpness / unit),
            ("relevances", alone),
            ("jumps", jumps),
        ):
            self.register_buffer(f"raw_{name}", torch.from_numpy(np.log(values)))


def _matern(squared: Tensor, variance: Tensor, plus: Tensor) -> Tensor:
    """From five times the squared distance."""
    r = (squared + TINY).sqrt_()
    return torch.addcmul(plus, torch.add(r, squared, alpha=1 / 3).add_(1), variance * (-r).exp_())


def _distinct(points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The column and value of each distinct coordinate, and `[n, columns]` which each one is."""
    across = points.numpy().T
    order = across.argsort(axis=1)
    ordered, new = np.take_along_axis(across, order, axis=1), np.ones(across.shape, np.bool_)
    new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    bags = np.empty(points.shape, np.int64)
    np.put_along_axis(bags.T, order, new.cumsum().reshape(new.shape) - 1, axis=1)
    column, values = np.nonzero(new)[0].copy(), ordered[new]
    return torch.from_numpy(column), torch.from_numpy(values), torch.from_numpy(bags)
