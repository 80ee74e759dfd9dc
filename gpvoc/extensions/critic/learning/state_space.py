"""The features of the states that a critic has seen, centred and scaled.

A feature f becomes x = (f − mean f) / unit. The unit is in proportion to √(sd f · range f). By the
standard deviation alone a rare switch would dominate all distances, and by the range alone it would
hardly count. A common factor then makes the mean of |x|² over the states 1.

The default kernel over these features is the average of two RBF kernels, a wide and a narrow one.
"""

import copy
from functools import cache

import numpy as np
import torch
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from scipy.spatial.distance import cdist

from gpvoc.arrays import Floats, Ints, Mask, on_cpu
from gpvoc.extensions.critic.learning.pairs import Steps

# Of more features than this, those are kept that correlate most with the rewards.
MAX_FEATURES = 96
# The lengthscales of the default kernel's two parts, in the scaled features.
LENGTHSCALES = (1.0, 0.35)


class StateSpace:
    """Chooses the features that the critic uses, and scales them. Constant ones are left out.

    Args:
        features: `[states, d]` as the problem gives them.
        live: `[states]` which are not terminal. A terminal state has no features of its own, and is
            put at the centre.
        steps: The steps whose rewards rank the features.
        most: The greatest number of features to use.
    """

    def __init__(self, features: Floats, live: Mask, steps: Steps, most: int) -> None:
        self._live = live
        self._columns = _ranked_columns(features, live, steps)[: min(most, MAX_FEATURES)]
        used = features[live][:, self._columns]
        self._centre = used.mean(axis=0)
        self._unit = np.sqrt(used.std(axis=0) * np.ptp(used, 0))
        self._unit *= np.sqrt((used.var(axis=0) / self._unit**2).sum())
        self.features = features.copy()
        self.features[np.ix_(~live, self._columns)] = self._centre

    @property
    def size(self) -> int:
        """The number of features that are used."""
        return len(self._columns)

    @property
    def positions(self) -> Floats:
        """`[states, columns]` the scaled features."""
        return self.scaled(self.features)

    def without_states(self) -> "StateSpace":
        """Return a light copy, which can still scale features."""
        light = copy.copy(self)
        light.features = self.features[:0].copy()
        light._live = self._live[:0].copy()
        return light

    def scaled(self, features: Floats) -> Floats:
        """Return the `[..., size]` scaled features, given the problem's `[..., d]` features."""
        return (features[..., self._columns] - self._centre) / self._unit

    def default_kernel(self) -> Kernel:
        """Return the kernel that equals `standard_kernel`, but takes the unscaled features."""
        return _two_rbfs(self._unit, tuple(self._columns))

    def inducing_states(self, count: int) -> Ints:
        """Return the numbers of up to `count` states that lie far apart."""
        # The states that were met later are preferred, since they lie nearer to the present root.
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
    parts = [RBFKernel(len(unit) if columns else None, active_dims=columns) for _ in LENGTHSCALES]
    kernel = ScaleKernel(parts[0] + parts[1]).double()
    kernel.outputscale = torch.tensor(0.5, dtype=torch.float64)
    for part, length in zip(parts, LENGTHSCALES, strict=True):
        part.lengthscale = length * torch.from_numpy(unit)
    return kernel


def _ranked_columns(features: Floats, live: Mask, steps: Steps) -> Ints:
    """Return the columns that vary, with those first that correlate most with the rewards."""
    centred = features[live] - features[live].mean(axis=0)
    spread = np.sqrt(np.mean(centred**2, axis=0))
    gains = np.bincount(steps.state, steps.reward - steps.reward.mean(), len(live))[live]
    varying = np.flatnonzero(spread > 1e-12 * np.abs(features).max(axis=0, initial=0))
    merit = np.abs(gains @ centred[:, varying]) / spread[varying]
    return varying[np.argsort(-merit, kind="stable")]


def _far_apart(x: Floats, count: int) -> list[int]:
    """Return up to `count` rows of `x`, of which each is the farthest from those before it."""
    distances = cdist(x, x, "sqeuclidean")
    chosen = [0]
    nearest = distances[0]
    while len(chosen) < count and nearest.max() > 0:
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, distances[chosen[-1]])
    return chosen
