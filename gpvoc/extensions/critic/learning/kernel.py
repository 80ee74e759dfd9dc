"""The critic's GPyTorch kernel: one on states, through inducing points, times one on actions."""

from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpvoc.arrays import Floats
from gpvoc.extensions.critic.learning.state_space import StateSpace

QUADRATIC = 6  # the most features whose products are in the trend
LEAST_EIGENVALUE = 1e-3  # among the inducing points, of a direction that is kept
TRAIT_SHARE, OWN_SHARE = 0.3, 0.4  # their variances, beside that of the term that actions share
TRAIT_WEIGHTS = 384  # in all; each trait has weights on as many of the first basis functions


class StateKernel(Kernel):
    """A polynomial trend, plus the Nyström approximation of `smooth` at variance 1.

    Attributes:
        variance: That of `smooth` as it was given.
        width: The number of basis functions.
    """

    @torch.no_grad()
    def __init__(self, space: StateSpace, smooth: Kernel | None, points: int) -> None:
        super().__init__()
        self._space, self.smooth, self.variance = space, smooth, 1.0
        size = space.size * (space.size <= QUADRATIC)
        self._products = torch.triu_indices(size, size)
        self.width = 1 + space.size + self._products.shape[1]
        if smooth is None:
            return
        self.inducing_points = torch.from_numpy(space.inducing_points(points))
        among = smooth(self.inducing_points).to_dense()
        self.variance = float(among.diagonal().mean()) or 1.0
        values, vectors = torch.linalg.eigh(among / self.variance)
        kept = values > LEAST_EIGENVALUE
        self._whitening = vectors[:, kept] / values[kept].sqrt() / self.variance
        self.width += int(kept.sum())

    @torch.no_grad()
    def basis(self, features: Tensor) -> Tensor:
        """Return the `[n, width]` feature map: 1, the scaled features, and the rest."""
        x, (i, j) = torch.from_numpy(self._space.scaled(features.numpy())), self._products
        parts = [x.new_ones(len(x), 1), x, x[:, i] * x[:, j]]
        if self.smooth is not None:
            parts.append(self.smooth(features, self.inducing_points).to_dense() @ self._whitening)
        return torch.hstack(parts)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        return _inner(self.basis(x1), self.basis(x2), diag)


class StepKernel(Kernel):
    """The kernel on steps, whose inputs are a state's features and an action's number.

    An action's value is a function of the state that all actions share, plus a simpler one for each
    of its traits, plus its own.

    Attributes:
        traits: `[actions, k]` loadings on the traits' functions.
        narrow: How many basis functions those have.
        own: The variance of an action's own function.
    """

    def __init__(self, states: StateKernel, traits: Floats) -> None:
        super().__init__()
        self.states, self.own = states, OWN_SHARE
        self.traits = torch.from_numpy(traits * TRAIT_SHARE**0.5)
        self.narrow = int(np.clip(TRAIT_WEIGHTS // max(traits.shape[1], 1), 1, states.width))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        one, two = self.states.basis(x1[:, :-1]), self.states.basis(x2[:, :-1])
        a, b = x1[:, -1].long(), x2[:, -1].long()
        same = (a == b if diag else a[:, None] == b).double()
        simpler = _inner(one[:, : self.narrow], two[:, : self.narrow], diag)
        alike = _inner(self.traits[a], self.traits[b], diag)
        return _inner(one, two, diag) * (1 + self.own * same) + simpler * alike


def _inner(a: Tensor, b: Tensor, diag: bool) -> Tensor:
    return (a * b).sum(-1) if diag else a @ b.mT
