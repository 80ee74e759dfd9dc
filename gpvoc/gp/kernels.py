"""The GPyTorch modules that a model has beside its kernel on features."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean, Mean
from torch import Tensor

from gpvoc.arrays import on_cpu
from gpvoc.gp.hyperparameters import Hyperparameters, LogNormal
from gpvoc.gp.isolation import isolated

# An input with this label has no part in that random effect.
ABSENT = -(2**63)


@on_cpu()
def constant_mean(value: float) -> Mean:
    mean = ConstantMean().double()
    mean.constant = torch.tensor(value, dtype=torch.float64)
    return mean


def inner_products(a: Tensor, b: Tensor, diag: bool) -> Tensor:
    """Return the inner products of all pairs of rows, or with `diag` of the k-th with the k-th."""
    return (a * b).sum(-1) if diag else a @ b.mT


def evaluated(kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
    """Return any kernel's covariances of all pairs of rows, or with `diag` only their diagonal."""
    with isolated(kernel):
        # GPyTorch's additive kernels mistake the shape of a diagonal of as many rows as features.
        if diag and x1.shape[-2] == x1.shape[-1]:
            return kernel(x1, x2).to_dense().diagonal(0, -2, -1)
        return kernel(x1, x2, diag=diag).to_dense()


def evaluated_mean(mean: Mean, x: Tensor) -> Tensor:
    """Return any mean's value at each row."""
    with isolated(mean):
        return mean(x)


class PointKernel(Kernel):
    """A built-in kernel. It takes points, and gives covariances in standard units.

    Its parameters are `Hyperparameters`, so its results may lead with an axis of chains.
    """

    @on_cpu()
    def __init__(self) -> None:
        super().__init__()


class WhiteKernel(Kernel):
    """The kernel that is `variance` between a point and itself, and 0 between any others."""

    @on_cpu()
    def __init__(self, variance: float = 1.0, **options: Any) -> None:
        super().__init__(**options)
        self.variance = float(variance)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        same = x1 == x2 if diag else x1.unsqueeze(-2) == x2.unsqueeze(-3)
        return same.all(-1).to(x1.dtype) * self.variance


class Effect(NamedTuple):
    """A random effect: a normal term that inputs share if they have the same label.

    Attributes:
        variance: The median of its variance's prior.
        width: The standard deviation of that variance's logarithm; 0 if it is not learnt.
        shares: An effect may have several columns of labels, each with an independent term. These
            are the shares of its variance that they have.
    """

    variance: float
    width: float = 0.0
    shares: tuple[float, ...] = (1.0,)


class RandomEffects(Kernel):
    """The covariance of some random effects. Its inputs are labels, with a column for each share.

    If v_c is the variance of column c, which is its share of its effect's variance, then

        k(a, b) = Σ_c v_c [a_c = b_c].
    """

    @on_cpu()
    def __init__(self, effects: Sequence[Effect]) -> None:
        super().__init__()
        variances, widths, shares = zip(*effects, strict=True)
        self.variances = Hyperparameters(LogNormal(variances, widths, is_variance=True))
        self._shares = torch.block_diag(*(torch.from_numpy(np.array(s, float)) for s in shares))

    @property
    def variance(self) -> float:
        """The variance of all effects together."""
        return self.variances.joined().sum().item()

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        x2 = x2.clamp(min=ABSENT + 1)  # Now two absent labels do not count as equal.
        same = x1 == x2 if diag else x1.unsqueeze(-2) == x2.unsqueeze(-3)
        by_column = self.variances.joined() @ self._shares
        total = by_column @ same.reshape(-1, same.shape[-1]).T.double()
        return total.view(by_column.shape[:-1] + same.shape[:-1])
