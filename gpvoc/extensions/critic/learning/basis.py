"""The basis functions of states that the critic regresses on."""

import numpy as np
import torch
from gpytorch.kernels import Kernel

from gpvoc.arrays import Floats
from gpvoc.extensions.critic.learning.state_space import StateSpace

QUADRATIC = 6  # the most features whose products are in the trend
LEAST_EIGENVALUE = 1e-3  # among the inducing points, of a direction that is kept


class StateBasis:
    """A polynomial trend, and the Nyström features of a GPyTorch kernel at variance 1.

    Attributes:
        variance: The kernel's variance as it was given.
    """

    @torch.no_grad()
    def __init__(self, space: StateSpace, kernel: Kernel | None, points: int) -> None:
        self._space, self._kernel, self.variance = space, kernel, 1.0
        if kernel is None:
            return
        self._inducing_points = torch.from_numpy(space.inducing_points(points))
        among = kernel(self._inducing_points).to_dense()
        self.variance = float(among.diagonal().mean()) or 1.0
        values, vectors = torch.linalg.eigh(among / self.variance)
        kept = values > LEAST_EIGENVALUE
        self._whitening = vectors[:, kept] / values[kept].sqrt() / self.variance

    @torch.no_grad()
    def at(self, features: Floats) -> Floats:
        """Return the `[n, width]` basis: 1, the scaled features, and the rest."""
        x = self._space.scaled(features)
        parts = [np.ones((len(x), 1)), x]
        if self._space.size <= QUADRATIC:
            first, second = np.triu_indices(self._space.size)
            parts.append(x[:, first] * x[:, second])
        if self._kernel is not None:
            across = self._kernel(torch.from_numpy(features), self._inducing_points).to_dense()
            parts.append((across @ self._whitening).numpy())
        return np.hstack(parts)
