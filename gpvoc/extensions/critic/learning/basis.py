"""The basis functions of states that the critic regresses on."""

import numpy as np
import torch
from gpytorch.kernels import Kernel

from gpvoc.arrays import Floats
from gpvoc.extensions.critic.learning.state_space import StateSpace, standard_kernel
from gpvoc.gp.kernels import evaluated

QUADRATIC = 6  # the most features whose products are in the trend
LEAST_EIGENVALUE = 1e-3  # among the inducing points, of a direction that is kept


@torch.no_grad()
def state_basis(space: StateSpace, kernel: Kernel | None, points: int) -> tuple[Floats, float]:
    """Return the `[states, width]` basis, and the variance of the kernel as it was given.

    The basis is 1, the scaled features, their products if they are few, and the Nyström features of
    the kernel at variance 1.

    Args:
        kernel: A kernel over the features, or None for the default one.
        points: The most inducing points.
    """
    x = space.positions
    trend = [np.ones((len(x), 1)), x]
    if space.size <= QUADRATIC:
        first, second = np.triu_indices(space.size)
        trend.append(x[:, first] * x[:, second])
    if kernel is None and not space.size:
        return np.hstack(trend), 1.0
    inputs = torch.from_numpy(x if kernel is None else space.features)
    inducing = space.inducing_states(points)
    across = evaluated(kernel or standard_kernel(), inputs, inputs[inducing], False)
    variance = float(across[inducing].diagonal().mean()) or 1.0
    values, vectors = torch.linalg.eigh(across[inducing] / variance)
    kept = values > LEAST_EIGENVALUE
    smooth = across @ (vectors[:, kept] / values[kept].sqrt() / variance)
    return np.hstack([*trend, smooth.numpy()]), variance
