"""A GPyTorch kernel as basis functions, through inducing points (the Nyström approximation)."""

from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from scipy.spatial.distance import cdist

from gpvoc.arrays import Floats, Ints
from gpvoc.training.critic.induction import Steps

SHARED_POINTS, OWN_POINTS = 40, 24  # of the term that the actions share, and of each one's own
MAX_FEATURES = 48  # of more, those are used that go most with the rewards
QUADRATIC = 6  # the most features whose products are in the mean
MOVE_RIDGE = 1.0
LENGTHS = (1.0, 0.35)  # of the default's two RBF kernels, as shares of the states' radius


class Bases(NamedTuple):
    """`own` is `[states, size]`. `shared` is `[actions, states, size]`, and is a function of where
    an action is expected to lead, so that actions which lead to like states inform each other."""

    own: Floats
    shared: Floats


class StateSpace:
    """The features of the states, and those that each action is expected to lead to.

    Args:
        features: `[states, d]`; terminal states have none.
    """

    def __init__(self, features: Floats, steps: Steps) -> None:
        self._features, self._live, self._open = features, steps.signs != 0, steps.open
        self._columns = _telling(features, steps)
        used = features[self._live][:, self._columns]
        self._centre, self._radius = used.mean(axis=0), used.std(axis=0) * used.shape[1] ** 0.5
        self._x = (features[:, self._columns] - self._centre) / self._radius
        going = self._live[steps.after]
        moves = steps.state[going], steps.action[going], steps.after[going]
        self._ahead = _expected(self._x, *moves, len(steps.open))

    def default_kernel(self) -> Kernel:
        """With variance 1."""
        columns = self._columns if len(self._columns) else np.zeros(1, np.int64)
        radius, parts = torch.from_numpy(self._radius if len(self._columns) else np.ones(1)), []
        for length in LENGTHS:
            parts.append(RBFKernel(len(columns), active_dims=tuple(columns)).double())
            parts[-1].lengthscale = length * radius
        kernel = ScaleKernel(parts[0] + parts[1]).double()
        kernel.outputscale = torch.tensor(0.5, dtype=torch.float64)
        return kernel

    def ahead(self, actions: Ints, states: Ints) -> Floats:
        """`[n, d]` the expected next features."""
        features = self._features[states]
        features[:, self._columns] = self._centre + self._radius * self._ahead[actions, states]
        return features

    def bases(self, kernel: Kernel) -> tuple[Bases, float]:
        """For the kernel scaled to variance 1, and the variance that it had."""
        actions, states = np.nonzero(self._open)
        ahead, everywhere = self.ahead(actions, states), np.arange(len(states))
        basis, variance = _basis(kernel, ahead, self._ahead[self._open], everywhere, SHARED_POINTS)
        shared = np.zeros((*self._open.shape, basis.shape[1] + self._x.shape[1]))
        shared[self._open] = np.hstack([basis, self._x[states]])
        own, _ = _basis(kernel, self._features, self._x, np.flatnonzero(self._live), OWN_POINTS)
        return Bases(own, shared), variance


def _telling(features: Floats, steps: Steps) -> Ints:
    live = steps.signs != 0
    centred, spread = features[live] - features[live].mean(axis=0), features[live].std(axis=0)
    gains = np.bincount(steps.state, steps.reward - steps.reward.mean(), len(live))[live]
    varying = np.flatnonzero(spread > 1e-12 * np.abs(features).max(axis=0))
    merit = np.abs(gains @ centred[:, varying]) / spread[varying]
    return np.sort(varying[np.argsort(-merit, kind="stable")[:MAX_FEATURES]])


def _expected(x: Floats, state: Ints, action: Ints, after: Ints, actions: int) -> Floats:
    """`[actions, states, d]` the next features, by a line for all actions and one for each."""
    inputs = np.column_stack([x, np.full(len(x), 3.0)])

    def fitted(rows: Ints, targets: Floats) -> Floats:
        gram = inputs[rows].T @ inputs[rows] + MOVE_RIDGE * np.eye(inputs.shape[1])
        return inputs @ np.linalg.solve(gram, inputs[rows].T @ targets)

    usual = x + fitted(state, x[after] - x[state])
    left = x[after] - usual[state]
    return np.array([usual + fitted(state[action == a], left[action == a]) for a in range(actions)])


@torch.no_grad()
def _basis(
    kernel: Kernel, features: Floats, x: Floats, sample: Ints, count: int
) -> tuple[Floats, float]:
    """Rows whose inner products approximate the kernel, followed by a polynomial in `x`."""
    sample = sample[np.random.default_rng(0).permutation(len(sample))[: 4 * count]]
    inducing, points = sample[_far_apart(x[sample], count)], torch.from_numpy(features)
    across = kernel(points, points[inducing]).to_dense().numpy()
    variance = float(across[inducing].diagonal().mean()) or 1.0
    values, vectors = np.linalg.eigh(across[inducing] / variance)
    kept, (i, j) = values > 1e-3, np.triu_indices(x.shape[1] * (x.shape[1] <= QUADRATIC))
    smooth = across @ (vectors[:, kept] / values[kept] ** 0.5 / variance)
    return np.column_stack([smooth, x, x[:, i] * x[:, j], np.ones(len(x))]), variance


def _far_apart(x: Floats, count: int) -> list[int]:
    distances, chosen = cdist(x, x, "sqeuclidean"), [0]
    nearest = distances[0]
    while len(chosen) < count and nearest.max() > 0:
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, distances[chosen[-1]])
    return chosen
