"""The kernel of `kernel.py` as a GPyTorch module on raw features."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpvoc.gp.payoffs.columns import Column, Columns
from gpvoc.gp.payoffs.kernel import ROUNDING, Shape


class DesignKernel(Kernel):
    """Its options are plain data, so that a prior can be saved.

    Features past those of the columns only tell designs apart.

    Args:
        columns: The fields of each `Column`.
        variances: A `Shape`'s `level`, `joint` and `own`.
        factors: Its `weights`, `alone`, `sharpness` and `jumps`.
    """

    def __init__(
        self,
        columns: Sequence[Sequence[Any]],
        variances: Sequence[float],
        factors: Sequence[Sequence[float]],
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.columns = [Column(int(n), tuple(k), bool(log), int(m)) for n, k, log, m in columns]
        self.variances, self.factors = list(map(float, variances)), list(map(list, factors))
        numbers = torch.tensor(
            [*self.variances, *(x for row in factors for x in row)], dtype=torch.float64
        )
        if len(numbers) != 3 + 4 * len(columns) or not (numbers >= 0).all():
            raise ValueError("expected 3 variances and 4 factors a column, none negative")
        for column in self.columns:
            knots = torch.tensor(column.knots, dtype=torch.float64)
            knots = knots.log() if column.log else knots
            if column.categories < 0 or len(knots) < 2 or not (knots.diff() > 0).all():
                raise ValueError(f"{column} has no rising knots")

    @classmethod
    def of(cls, columns: Columns, shape: Shape) -> "DesignKernel":
        return cls(columns.columns, shape[:3], [array.tolist() for array in shape[3:7]])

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
        level, joint, own = self.variances
        total: Any = level
        squared: Any = 0.0
        start = 0
        for column, weight, alone, sharpness, jump in zip(self.columns, *self.factors, strict=True):
            a, b = (_coordinates(column, x[..., start : start + column.width]) for x in (x1, x2))
            start += column.width
            if not column.categories:
                apart = (a - b)[..., 0] ** 2 if diag else (a - b.mT) ** 2
                apart = torch.where(apart > ROUNDING, apart + jump, apart)
                total = total + alone / (1 + sharpness * apart) ** 2
            else:
                lengths = [x.square().sum(-1, keepdim=not diag) / 2 for x in (a, b)]
                same = (a * b).sum(-1) if diag else a @ b.mT
                apart = lengths[0] + (lengths[1] if diag else lengths[1].mT) - same
                total = total + alone * same
            squared = squared + weight * apart
        r = (5 * squared).clamp(min=1e-30).sqrt()
        if diag:
            equal = (x1 == x2).all(-1)
        else:
            equal = torch.cdist(x1.detach(), x2.detach(), p=torch.inf) == 0
        return total + joint * (1 + r + r * r / 3) * (-r).exp() + own * equal.to(r.dtype)


def _coordinates(column: Column, x: Tensor) -> Tensor:
    if column.categories:  # having no category is one more
        return torch.cat([x, 1 - x.sum(-1, keepdim=True)], -1)
    knots = x.new_tensor(column.knots)
    if column.log:
        x, knots = x.clamp(min=1e-300).log(), knots.log()
    left = (torch.bucketize(x.detach().contiguous(), knots, right=True) - 1).clamp(
        0, len(knots) - 2
    )
    return (left + (x - knots[left]) / (knots[left + 1] - knots[left])) / (len(knots) - 1)
