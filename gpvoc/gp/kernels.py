"""GPyTorch modules for what is not a smooth function of the features."""

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean, Mean
from torch import Tensor

from gpvoc.arrays import Floats, Ints

MATCH_TOLERANCE = 1e-12


def constant_mean(value: float) -> Mean:
    mean = ConstantMean().double()
    mean.constant = torch.tensor(value, dtype=torch.float64)
    return mean


class WhiteKernel(Kernel):
    """`variance` between a point and itself, and 0 between any two others."""

    def __init__(self, variance: float = 1.0, **options: Any) -> None:
        super().__init__(**options)
        self.variance = float(variance)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        same = x1 == x2 if diag else x1.unsqueeze(-2) == x2.unsqueeze(-3)
        return same.all(-1).to(x1.dtype) * self.variance


class LeafMean(Mean):
    """A mean for each leaf, found by its features, and `elsewhere` at any other point."""

    def __init__(self, features: Floats, means: Floats, elsewhere: float) -> None:
        super().__init__()
        self.features, self.means = torch.from_numpy(features), torch.from_numpy(means)
        self.elsewhere = elsewhere

    def forward(self, x: Tensor) -> Tensor:
        leaf, found = _match(x, self.features)
        return self.means[leaf].where(found, self.elsewhere)


class LeafKernel(Kernel):
    """A covariance between leaves, found by their features. Other points are independent."""

    def __init__(
        self, features: Floats, block: Callable[[Ints, Ints], Floats], elsewhere: float
    ) -> None:
        super().__init__()
        self.features, self.block = torch.from_numpy(features), block
        self.elsewhere = WhiteKernel(elsewhere)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        (leaf1, found1), (leaf2, found2) = _match(x1, self.features), _match(x2, self.features)
        (rows, row), (columns, column) = (
            leaf.unique(return_inverse=True) for leaf in (leaf1, leaf2)
        )
        block = torch.from_numpy(self.block(rows.numpy(), columns.numpy()))
        if not diag:
            row, found1 = row.unsqueeze(-1), found1.unsqueeze(-1)
            column, found2 = column.unsqueeze(-2), found2.unsqueeze(-2)
        return block[row, column].where(found1 & found2, self.elsewhere.forward(x1, x2, diag))


class WarpedKernel(Kernel):
    """A kernel on a fixed function of the features."""

    def __init__(self, kernel: Kernel, warp: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.kernel, self.warp = kernel, warp

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        return self.kernel(self.warp(x1), self.warp(x2), diag=diag).to_dense()


def _match(x: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest leaf to each point, and whether the point is that leaf."""
    size = features.abs().amax(0).clamp(min=1e-300)
    distance = torch.cdist(x.detach().reshape(-1, len(size)) / size, features / size, p=torch.inf)
    nearest, leaf = distance.min(-1)
    return leaf.view(x.shape[:-1]), (nearest <= MATCH_TOLERANCE).view(x.shape[:-1])


class ListedMean(Mean):
    """Values given at some points. Any other point takes after the nearest."""

    def __init__(self, points: Floats, values: Floats) -> None:
        super().__init__()
        self.points, self.values = torch.tensor(points), torch.tensor(values)

    def forward(self, x: Tensor) -> Tensor:
        return self.values[_nearest(x, self.points)]


class ListedKernel(Kernel):
    """Likewise for covariances."""

    def __init__(self, points: Floats, matrix: Floats) -> None:
        super().__init__()
        self.points, self.matrix = torch.tensor(points), torch.tensor(matrix)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        rows, columns = _nearest(x1, self.points), _nearest(x2, self.points)
        return self.matrix[(rows, columns) if diag else (rows[..., None], columns[..., None, :])]


def _nearest(x: Tensor, points: Tensor) -> Tensor:
    return torch.cdist(x.detach(), points, p=1).argmin(-1)
