"""The basis functions of states that the critic regresses on."""

import numpy as np
import torch
from gpytorch.kernels import Kernel

from gpvoc.arrays import Floats
from gpvoc.extensions.critic.learning.state_space import StateSpace, standard_kernel

QUADRATIC = 6  # the most features whose products are in the trend
LEAST_EIGENVALUE = 1e-3  # among the inducing points, of a direction that is kept


class StateBasis:
    """A polynomial trend, and the Nyström features of a GPyTorch kernel at variance 1.

    Args:
        kernel: A kernel over the features, or None for the default one.

    Attributes:
        variance: The kernel's variance as it was given.
    """

    @torch.no_grad()
    def __init__(self, space: StateSpace, kernel: Kernel | None, points: int) -> None:
        self._space, self._kernel, self.variance = space, kernel, 1.0
        self._smooth = kernel is not None or space.size > 0
        if not self._smooth:
            return
        self._inducing_points = space.inducing_points(points)
        among = self._covariance(self._inducing_points)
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
        if self._smooth:
            parts.append((self._covariance(features) @ self._whitening).numpy())
        return np.hstack(parts)

    def _covariance(self, features: Floats) -> torch.Tensor:
        """Return the kernel between some features and the inducing points."""
        kernel, others = self._kernel, self._inducing_points
        if kernel is None:  # one instance serves all fits, since building a kernel is slow
            kernel = standard_kernel()
            features, others = self._space.scaled(features), self._space.scaled(others)
        return kernel(torch.from_numpy(features), torch.from_numpy(others)).to_dense()
