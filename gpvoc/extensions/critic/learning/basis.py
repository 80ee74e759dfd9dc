"""The basis functions of states on which the critic regresses.

For a state with the scaled features x, the basis is

    φ(x) = [1, x, xᵢ·xⱼ for i ≤ j, k(x, Z) · U · Λ^(−1/2)].

The last block holds the Nyström features of a kernel k (Williams and Seeger, 2001). Z is a set of
inducing states, and U·Λ·Uᵀ is the eigendecomposition of k(Z, Z). A linear regression on φ with
standard normal weights is therefore a GP, whose kernel is a polynomial trend plus approximately k.
"""

import numpy as np
import torch
from gpytorch.kernels import Kernel

from gpvoc.arrays import Floats
from gpvoc.extensions.critic.learning.state_space import StateSpace, standard_kernel
from gpvoc.gp.kernels import evaluated

# With more features than this, their products are too many and are left out of the trend.
MOST_QUADRATIC_FEATURES = 6
# Eigenvectors of k(Z, Z) with a smaller eigenvalue are dropped, since Λ is divided by.
LEAST_EIGENVALUE = 1e-3


@torch.no_grad()
def state_basis(space: StateSpace, kernel: Kernel | None, points: int) -> tuple[Floats, float]:
    """Return the `[states, width]` basis φ, and the variance of the kernel as it was given.

    Within the basis, the kernel is rescaled to a variance of 1.

    Args:
        kernel: A kernel over the problem's own features, or None for the default one.
        points: The greatest number of inducing states.
    """
    x = space.positions
    trend = [np.ones((len(x), 1)), x]
    if space.size <= MOST_QUADRATIC_FEATURES:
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
