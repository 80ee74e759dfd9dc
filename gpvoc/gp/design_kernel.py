"""The default kernel as a prior holds it: over features, with its hyperparameters fixed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpvoc.arrays import on_cpu
from gpvoc.gp.columns import Column, Columns
from gpvoc.gp.default_kernel import DefaultKernel
from gpvoc.gp.hyperparameters import Hyperparameters, LogNormal
from gpvoc.gp.kernels import WhiteKernel


class DesignKernel(Kernel):
    """The sum of a constant, a `DefaultKernel` and white noise.

    Its arguments are plain numbers and lists, so that a prior's file can hold them.

    Args:
        columns: The fields of each `Column`.
        variances: The variances of the constant, of the Matérn part, and of the white noise.
        factors: Four rows with an entry for each column: the `weights`, `additive`, `sharpness` and
            `jumps` of `Factors`.
    """

    @on_cpu()
    def __init__(
        self,
        columns: Sequence[Sequence[Any]],
        variances: Sequence[float],
        factors: Sequence[Sequence[float]],
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.columns = [Column(int(n), tuple(k), bool(log), int(m)) for n, k, log, m in columns]
        self.variances = list(variances)
        self.factors = [list(row) for row in factors]
        self._check()
        self._layout = Columns(self.columns)
        weights, additive, sharpness, jumps = np.array(factors, np.float64)
        mean_distances = np.array([c.spread for c in self.columns])
        additive = additive.clip(min=1e-100)
        # Find hyperparameters from which `DefaultKernel.factors` gives these factors back. The
        # additive variances serve as the relevances.
        values = (
            variances[1],
            additive.sum(),
            weights * mean_distances / additive,
            sharpness * mean_distances,
        )
        fixed = Hyperparameters(*map(LogNormal, (*values, additive, jumps)))
        self.smooth = DefaultKernel(self._layout, fixed, self._layout.categorical)
        self.white = WhiteKernel(variances[2])

    @property
    def lengthscale(self) -> Tensor:
        """`[1, d]` the Matérn lengthscales in each feature's units, averaged over its range."""
        lengths = [
            (2**0.5 if column.categories else column.knots[-1] - column.knots[0]) / weight**0.5
            for column, weight in zip(self.columns, self.factors[0], strict=True)
            for _ in range(column.width)
        ]
        return torch.tensor([lengths], dtype=torch.float64, device="cpu")

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        points = self._layout.transform(x1), self._layout.transform(x2)
        covariance = self.smooth.forward(*points, diag) + self.variances[0]
        if self.white.variance:
            covariance = covariance + self.white.forward(x1, x2, diag)
        return covariance

    def _check(self) -> None:
        """Raise if the options, which may come from a file, make no kernel."""
        variances = np.array(self.variances, float)
        factors = np.array(self.factors, float)
        shapes = variances.shape, factors.shape
        if shapes != ((3,), (4, len(self.columns))) or min(variances.min(), factors.min()) < 0:
            raise ValueError("expected 3 variances and 4 factors a column, none negative")
        for column in self.columns:
            knots = np.array(column.knots)
            rising = len(knots) > 1 and (np.diff(knots) > 0).all()
            if column.categories < 0 or not rising or (column.log and knots[0] <= 0):
                raise ValueError(f"{column} has no rising knots")
