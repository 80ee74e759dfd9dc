"""The features of the states that a critic has seen, and the scales that suit them."""

import copy
from functools import cache

import numpy as np
import torch
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from scipy.spatial.distance import cdist

from gpvoc.arrays import Floats, Ints, Mask, on_cpu
from gpvoc.extensions.critic.learning.pairs import Steps

MAX_FEATURES = 96  # of more, those are used that go most with the rewards
LENGTHS = (1.0, 0.35)  # of the default's two RBF kernels, as shares of the states' radius


class StateSpace:
    """The features that vary, in units in which the states lie about 1 from their centre.

    Args:
        features: `[states, d]`; states that are not `live` are put at the centre.
        most: How many to use at most.
    """

    def __init__(self, features: Floats, live: Mask, steps: Steps, most: int) -> None:
        self._live = live
        self._columns = _telling(features, live, steps)[: min(most, MAX_FEATURES)]
        used = features[live][:, self._columns]
        # Between the spread and the range, so that a rare switch neither vanishes nor rules.
        self._centre, self._unit = used.mean(axis=0), np.sqrt(used.std(axis=0) * np.ptp(used, 0))
        self._unit *= np.sqrt((used.var(axis=0) / self._unit**2).sum())
        self.features = features.copy()
        self.features[np.ix_(~live, self._columns)] = self._centre

    @property
    def size(self) -> int:
        return len(self._columns)

    @property
    def positions(self) -> Floats:
        """`[states, columns]` the scaled features."""
        return self.scaled(self.features)

    def without_states(self) -> "StateSpace":
        """Return a light copy, which can still scale features."""
        light = copy.copy(self)
        light.features, light._live = self.features[:0].copy(), self._live[:0].copy()
        return light

    def scaled(self, features: Floats) -> Floats:
        """Return `[..., columns]` features in these units."""
        return (features[..., self._columns] - self._centre) / self._unit

    def default_kernel(self) -> Kernel:
        """Return `standard_kernel` as a kernel over the features themselves."""
        return _two_rbfs(self._unit, tuple(self._columns))

    def inducing_states(self, count: int) -> Ints:
        """Return up to so many states that lie far apart."""
        # Later states lie nearer to the root.
        sample = np.flatnonzero(self._live)
        sample = sample[-max(len(sample) // 2, 4 * count) :]
        sample = sample[np.random.default_rng(0).permutation(len(sample))[: 3 * count]]
        return sample[_far_apart(self.scaled(self.features[sample]), count)]


@cache
def standard_kernel() -> Kernel:
    """Return the critic's default kernel, of variance 1, over scaled features. It is built once."""
    return _two_rbfs(np.ones(1), None)


@on_cpu()
def _two_rbfs(unit: Floats, columns: tuple[int, ...] | None) -> Kernel:
    parts = [RBFKernel(len(unit) if columns else None, active_dims=columns) for _ in LENGTHS]
    kernel = ScaleKernel(parts[0] + parts[1]).double()
    kernel.outputscale = torch.tensor(0.5, dtype=torch.float64)
    for part, length in zip(parts, LENGTHS, strict=True):
        part.lengthscale = length * torch.from_numpy(unit)
    return kernel


def _telling(features: Floats, live: Mask, steps: Steps) -> Ints:
    centred = features[live] - features[live].mean(axis=0)
    spread = np.sqrt(np.mean(centred**2, axis=0))
    gains = np.bincount(steps.state, steps.reward - steps.reward.mean(), len(live))[live]
    varying = np.flatnonzero(spread > 1e-12 * np.abs(features).max(axis=0, initial=0))
    merit = np.abs(gains @ centred[:, varying]) / spread[varying]
    return varying[np.argsort(-merit, kind="stable")]


def _far_apart(x: Floats, count: int) -> list[int]:
    distances, chosen = cdist(x, x, "sqeuclidean"), [0]
    nearest = distances[0]
    while len(chosen) < count and nearest.max() > 0:
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, distances[chosen[-1]])
    return chosen
