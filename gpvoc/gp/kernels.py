"""GPyTorch modules beside the default kernel. Hyperparameters may lead with an axis of chains."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean, Mean
from scipy.linalg import block_diag
from torch import Tensor

from gpvoc.gp.hyperpriors import FIXED, logarithmic, register

Covariance = Callable[[], Tensor]
ABSENT = -(2**63)  # the label of an input that has no part in an effect


def constant_mean(value: float) -> Mean:
    mean = ConstantMean().double()
    mean.constant = torch.tensor(value, dtype=torch.float64)
    return mean


class StagedKernel(Kernel):
    """A kernel that works out once what no hyperparameter changes, which a learner relies on."""

    def __init__(self, **options: Any) -> None:
        super().__init__(lengthscale_constraint=logarithmic(), **options)  # a new one is slow

    def between(self, x1: Tensor, x2: Tensor, diag: bool = False) -> Covariance:
        """A function that gives the covariance under the hyperparameters of the moment.

        With `diag`, it is that of each row of `x1` with the same row of `x2`.
        """
        raise NotImplementedError

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        return self.between(x1, x2, diag)()


class WhiteKernel(Kernel):
    """`variance` between a point and itself, and 0 between any two others."""

    def __init__(self, variance: float = 1.0, **options: Any) -> None:
        super().__init__(**options)
        self.variance = float(variance)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        same = x1 == x2 if diag else x1.unsqueeze(-2) == x2.unsqueeze(-3)
        return same.all(-1).to(x1.dtype) * self.variance


class Effect(NamedTuple):
    """A random effect, with the hyperprior of its variance.

    Attributes:
        width: That of the variance's logarithm.
        shares: Of the variance, for each of the effect's columns of labels.
    """

    variance: float
    width: float = FIXED
    shares: Sequence[float] = (1.0,)


class RandomEffects(StagedKernel):
    """Inputs are labels, a column for each share of each effect in turn."""

    def __init__(self, effects: Sequence[Effect]) -> None:
        super().__init__()
        variances, widths, shares = zip(*effects, strict=True)
        register(self, "raw_variances", np.log(np.maximum(variances, 1e-300)), widths)
        self._shares = torch.from_numpy(block_diag(*shares).astype(np.float64))

    def between(self, x1: Tensor, x2: Tensor, diag: bool = False) -> Covariance:
        a, b = (x1, x2) if diag else (x1.unsqueeze(-2), x2.unsqueeze(-3))
        same = (a == b) & (a != ABSENT) if a.shape[-1] > 1 else a == b
        shape, same = same.shape[:-1], same.view(-1, a.shape[-1]).T.double()
        table = self._shares @ same if len(same) > 1 else same

        def covariance() -> Tensor:
            variances = self.raw_variances.exp()
            total = variances @ table if len(table) > 1 else variances * table[0]
            return total.view(variances.shape[:-1] + shape)

        return covariance


class QuadraticKernel(StagedKernel):
    """A parabola over the unit cube, plus any `rough` kernel for what it misses."""

    def __init__(self, rough: StagedKernel | None, variance: float, width: float) -> None:
        super().__init__()
        self.rough = rough
        register(self, "raw_variances", np.log([variance]), width)

    def between(self, x1: Tensor, x2: Tensor, diag: bool = False) -> Covariance:
        a, b, rough = 2 * x1 - 1, 2 * x2 - 1, self.rough and self.rough.between(x1, x2, diag)
        products = (a * b).sum(-1) if diag else a @ b.mT
        parabola = (1 + products / x1.shape[-1]).square()

        def covariance() -> Tensor:
            variance = self.raw_variances.exp()
            smooth = variance.view(*variance.shape[:-1], *[1] * parabola.ndim) * parabola
            return smooth + rough() if rough else smooth

        return covariance
