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
ONE, THIRD, FLOOR = torch.tensor([1.0, 1 / 3, TINY], dtype=torch.float64)  # quicker than floats
FEW_ENTRIES = 2**13  # differences, up to which each pair is worked out by itself
CHUNK = 2**16  # entries of a table of distances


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
        # Per column, as `[columns, 1]`. The Matérn function wants five times the squared distance.
        self._unit = torch.tensor([[5 / c.spread] for c in self.columns], dtype=torch.float64)
        self._categorical = torch.from_numpy(self._layout.categorical[:, None])
        self._reach = torch.from_numpy(np.where(self._layout.categorical, HUGE, 1 / 5)[:, None])
        self._jumping = True
        self._scattered = 2 * sum(not (c.categories or c.levels) for c in self.columns) > len(
            columns
        )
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
        relevance = RELEVANCE_WIDTH if count > 1 else FIXED
        weight_width = math.hypot(WEIGHT[1] + DETAIL[1] * detail, RELEVANCE_WIDTH * (count == 1))
        jumps = np.where(stepped, np.minimum((2 / (levels - 1).clip(min=1)) ** 2, JUMP), TINY)
        for name, centre, width in (
            ("joint_variance", [[math.log(variance * JOINT[0])]], JOINT[1]),
            ("alone_variance", [[math.log(variance * alone)]], ALONE[1]),
            ("weight", [[weight]], weight_width),
            ("sharpness", [[math.log(SHARPNESS[0])]], SHARPNESS[1]),
            ("relevances", [-30.0 * ~varying], np.where(varying, relevance, FIXED)),
            ("jumps", np.log(jumps)[:, None], np.where(stepped, JUMP_WIDTH, FIXED)[:, None]),
        ):
            register(kernel, f"raw_{name}", centre, width)
        kernel._jumping = bool(stepped.any())
        return kernel

    @property
    def variances(self) -> list[float]:
        return [self._level, self.raw_joint_variance.exp().item(), self._own]

    @property
    def factors(self) -> list[list[float]]:
        weights, alone, sharpness, jumps = self._factors()
        sharpness = self.raw_sharpness.exp() * self._unit / 5
        factors = torch.cat([weights * self._unit.T / 5, alone, sharpness.T, jumps.T])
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
        if diag and x1 is x2 and x1.ndim == 2 and len(x1) > 1:  # it is the same everywhere
            first = self._pair_by_pair(x1[:1] - x1[:1])
            return lambda: (variance := first()).expand(*variance.shape[:-1], len(x1))
        if diag:
            return self._pair_by_pair(x1 - x2)
        plain = x1.ndim == x2.ndim == 2 and not (x1.requires_grad or x2.requires_grad)
        if not plain or x1.numel() * len(x2) < FEW_ENTRIES:
            return self._pair_by_pair(x1.unsqueeze(-2) - x2.unsqueeze(-3))
        if self._scattered:
            return self._chunk_by_chunk(x1, x2)
        if len(x1) >= len(x2):
            return self._value_by_value(x1, x2)
        transposed = self._value_by_value(x2, x1)
        return lambda: transposed().mT

    def _pair_by_pair(self, differences: Tensor) -> Covariance:
        shape, across = differences.shape[:-1], differences.reshape(-1, len(self.columns)).T
        squares, differ = self._distances(across.contiguous(), self._categorical, self._unit)
        if differ.numel() > CHUNK and (binary := (squares == differ).all(1)).any():
            return self._with_binary(squares, differ, binary, shape)

        def covariance() -> Tensor:
            weights, alone, sharpness, jumps = self._factors()
            apart = torch.addcmul(squares, jumps, differ) if self._jumping else squares
            total = self._total(weights @ apart, alone @ _decay(sharpness, apart))
            return total.view(total.shape[:-2] + shape)

        return covariance

    def _with_binary(
        self, squares: Tensor, differ: Tensor, binary: Tensor, shape: torch.Size
    ) -> Covariance:
        """In `binary` columns points are equal or a whole unit apart, so both sums are linear."""
        rest = (~binary).nonzero()[:, 0]
        table, squares, differ = differ[binary], squares[rest], differ[rest]

        def covariance() -> Tensor:
            weights, alone, sharpness, jumps = self._factors()
            lost = (1 - _decay(sharpness, self._unit * (1 + jumps))) / self._unit
            linear = torch.cat([weights * (1 + jumps.mT), alone * lost.mT], -2)[..., binary] @ table
            apart = torch.addcmul(squares, jumps[..., rest, :], differ)
            own = alone[..., rest] @ _decay(sharpness[..., rest, :], apart) - linear[..., 1:, :]
            own = own + alone[..., binary].sum(-1, keepdim=True)
            total = self._total(weights[..., rest] @ apart + linear[..., :1, :], own)
            return total.view(total.shape[:-2] + shape)

        return covariance

    def _chunk_by_chunk(self, x1: Tensor, x2: Tensor) -> Covariance:
        """For points that share few values. A chunk is laid out by column, and stays in cache."""
        rows, across = max(CHUNK // 2 // x2.numel(), 1), x2.T.contiguous().unsqueeze(1)
        chunks = x1.T.contiguous().unsqueeze(2).split(rows, dim=1)
        return lambda: torch.cat(
            [self._pair_by_pair((x - across).permute(1, 2, 0))() for x in chunks], dim=-2
        )

    def _value_by_value(self, many: Tensor, few: Tensor) -> Covariance:
        """Points share most values, so distances are found for each distinct one, and summed."""
        column, values, bags = _distinct(many)
        categorical, unit = self._categorical[column], self._unit[column]

        def covariance() -> Tensor:
            weights, alone, sharpness, jumps = self._factors()
            factors = torch.cat([weights.mT, alone.mT, sharpness, jumps], dim=-1)
            by_row = factors.view(-1, len(self.columns), 4, 1).transpose(0, 1)[column]
            weights, alone, sharpness, jumps = by_row.unbind(-2)  # [rows, chains, 1]
            blocks = []
            for x in few.split(max(CHUNK // len(column), 8)):
                table = self._distances(values[:, None] - x.T[column], categorical, unit)
                squares, differ = (part.unsqueeze(1) for part in table)
                apart = torch.addcmul(squares, jumps, differ) if self._jumping else squares
                sums = (
                    embedding_bag(bags, term.flatten(1), mode="sum").view(len(many), -1, len(x))
                    for term in (weights * apart, alone * _decay(sharpness, apart))
                )
                blocks.append(self._total(*(part.transpose(0, 1) for part in sums)))
            whole = torch.cat(blocks, -1) if blocks[1:] else blocks[0].contiguous()
            return whole if factors.ndim > 2 else whole[0]

        return covariance

    def _distances(
        self, differences: Tensor, categorical: Tensor, unit: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`[rows, n]` distances without their jumps, and the factor on those if there are any."""
        squares = differences.square()
        if self._scattered and not (self._jumping or self._layout.categorical.any()):
            return squares * unit, unit
        differ = (squares > ROUNDING) * unit
        return differ.where(categorical, squares * unit), differ

    def _factors(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Two `[..., 1, columns]` and two `[..., columns, 1]`, in the order of `factors`.

        A column's relevance scales its part in both kinds of function.
        """
        relevances = self.raw_relevances.exp()
        alone = relevances * (self.raw_alone_variance.exp() / relevances.sum(-1, keepdim=True))
        sharpness = self.raw_sharpness.exp() * self._reach
        return self.raw_weight.exp() * relevances, alone, sharpness, self.raw_jumps.exp()

    def _total(self, squared: Tensor, alone: Tensor) -> Tensor:
        """The Matérn function of five times a squared distance, plus the columns' own."""
        r = (squared + FLOOR).sqrt_()
        polynomial = torch.addcmul(r, squared, THIRD).add_(ONE)
        return torch.addcmul(alone, polynomial, (self.raw_joint_variance - r).exp_())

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
        (weights, alone, sharpness, jumps), unit = (
            factors.clip(min=TINY),
            self._unit.numpy()[:, 0] / 5,
        )
        for name, values in (
            ("joint_variance", np.array([[max(joint, TINY)]])),
            ("alone_variance", alone.sum().reshape(1, 1)),
            ("weight", (weights / alone / unit)[None]),
            ("sharpness", (sharpness / unit)[:, None]),
            ("relevances", alone[None]),
            ("jumps", jumps[:, None]),
        ):
            self.register_buffer(f"raw_{name}", torch.from_numpy(np.log(values)))


def _decay(sharpness: Tensor, apart: Tensor) -> Tensor:
    """A rational quadratic function. Categories are so sharp that they share nothing."""
    return torch.addcmul(ONE, sharpness, apart).pow_(-2)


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
