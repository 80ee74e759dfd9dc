"""What a learnt kernel may know of the leaves, in units that do not depend on the problem's."""

import math

import numpy as np
import torch
from scipy.spatial.distance import cdist

from gpvoc.arrays import Floats, Ints, compiled

PATH_DECAY = 0.7  # of the variance that a step adds, from one level to the next


class Layout:
    """Standardised features, and kinship along the paths.

    Args:
        features: `[m, d]`.
        lineage: `[m, levels]` the steps on each leaf's path, -1 past its end.
        smooth: False if the features only encode the path, which has its own kernel.
        direct: Whether all leaves are payoffs, with no rollout to add its own noise.

    Attributes:
        points: `[m, d]` features of equal range, centred, with a mean squared norm of 1.
        spacing: The typical distance from a point to its nearest neighbour.
    """

    def __init__(self, features: Floats, lineage: Ints, smooth: bool, direct: bool) -> None:
        self.features, self._lineage, self.direct = features, lineage, direct
        used = features if smooth else features[:, :0]
        low, high = used.min(axis=0), used.max(axis=0)
        # Such as learning rates: many orders of magnitude, and most values at the low end.
        self._logarithmic = (
            (low > 0) & (high >= 100 * low) & ((used < 0.15 * high).mean(axis=0) > 0.5)
        )
        used = np.log(used, where=self._logarithmic, out=used.copy())
        span = np.ptp(used, axis=0)
        varying = span > 1e-12 * np.abs(used).max(axis=0)
        self._centre, self._scale = used.mean(axis=0), varying / np.where(varying, span, 1)
        points = (used - self._centre) * self._scale
        radius = math.sqrt((points**2).sum(axis=1).mean()) or 1.0
        self._scale /= radius
        self.points = points / radius
        self.smooth = bool(varying.any())

        distances = cdist(self.points[:: max(len(points) // 16, 1)], self.points)
        self.spacing = float(np.median(np.where(distances > 1e-6, distances, 1.0).min(axis=1)))

    def warp(self, features: torch.Tensor) -> torch.Tensor:
        """The map from features to `points`, for GPyTorch."""
        used = features[..., : len(self._scale)]
        used = used.clamp(min=1e-300).log().where(torch.from_numpy(self._logarithmic), used)
        return (used - torch.from_numpy(self._centre)) * torch.from_numpy(self._scale)

    def kinship(self, rows: Ints, columns: Ints) -> Floats:
        """The correlation of values that are sums of independent parts along their paths.

        It is 1 between a leaf and itself, and less between any two.
        """
        return _kinship(self._lineage, rows, columns)


@compiled
def _kinship(lineage: Ints, rows: Ints, columns: Ints) -> Floats:
    kinship = np.ones((len(rows), len(columns)))
    for i, one in enumerate(rows):
        for j, two in enumerate(columns):
            apart = 1.0
            for level in range(lineage.shape[1]):
                if lineage[one, level] != lineage[two, level] or lineage[one, level] < 0:
                    break
                apart *= PATH_DECAY
            kinship[i, j] -= apart if one != two else 0.0
    return kinship
