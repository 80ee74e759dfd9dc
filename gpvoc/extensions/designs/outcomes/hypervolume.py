"""The expected gain in hypervolume from one more point with independent coordinates.

What a front leaves undominated is cut into boxes, and the gain is the volume of those that the
point covers (Emmerich et al., 2006). More is better in every coordinate.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.multi_objective.pareto import is_non_dominated
from scipy.special import ndtr

from gpvoc.arrays import Floats, Mask, on_cpu

MAX_POINTS = (math.inf, math.inf, 512, 32, 20)  # of a front that is cut up, by its dimensions

# E[(y - c)⁺] of one coordinate y: `[k, c]` for k points and finite corners c in rising order.
Excess = Callable[[Floats], Floats]


@on_cpu()
def undominated(points: Floats) -> Mask:
    """Return which points no other beats. Equal points do not beat each other."""
    if not points.size:
        return np.ones(len(points), np.bool_)
    return is_non_dominated(torch.from_numpy(points.copy()), deduplicate=False).numpy()


class Boxes:
    """The region above `reference` that no point of `front` dominates.

    A front too large to cut up quickly is first rounded up to a coarser grid.

    Attributes:
        lower, upper: `[b, d]` corners. Upper ones may be infinite.
    """

    @on_cpu()
    def __init__(self, front: Floats, reference: Floats) -> None:
        front = _thinned(front[(front > reference).all(axis=1)])
        if len(reference) < 2 or not len(front):
            self.lower = np.vstack([front, reference]).max(axis=0)[None]
            self.upper = np.full(self.lower.shape, np.inf)
        else:
            tensors = torch.from_numpy(reference.copy()), torch.from_numpy(front)
            bounds = FastNondominatedPartitioning(*tensors).get_hypercell_bounds()
            self.lower, self.upper = bounds.numpy()

    def expected_gain(self, excesses: Sequence[Excess]) -> Floats:
        """Return the `[k]` gains, given each coordinate's excess; `[1]` without coordinates."""
        volumes = np.ones((1, len(self.lower)))
        for excess, lower, upper in zip(excesses, self.lower.T, self.upper.T, strict=True):
            corners, at = np.unique(np.concatenate([lower, upper, [np.inf]]), return_inverse=True)
            above = np.pad(excess(corners[:-1]), ((0, 0), (0, 1)))
            volumes = volumes * (above[:, at[: len(lower)]] - above[:, at[len(lower) : -1]])
        return volumes.clip(min=0).sum(axis=1)

    def gain(self, point: Floats) -> float:
        return float((np.minimum(point, self.upper) - self.lower).clip(min=0).prod(axis=1).sum())


def normal_excess(means: Floats, spreads: Floats, corners: Floats) -> Floats:
    """Return `[..., c]` E[(y - c)⁺] for normal y."""
    z = ((corners - means[..., None]) / spreads[..., None]).clip(-1e150, 1e150)
    return spreads[..., None] * (np.exp(-z * z / 2) / math.sqrt(2 * math.pi) - z * ndtr(-z))


def nearness_excess(offsets: Floats, spreads: Floats, corners: Floats) -> Floats:
    """Return `[..., c]` E[(-|y| - c)⁺] for normal y, as the sum of three ramps."""
    means = -np.abs(offsets)
    reach = (-corners).clip(min=0)
    ramps = [normal_excess(means, spreads, side * reach) for side in (-1, 0, 1)]
    return (ramps[0] - 2 * ramps[1] + ramps[2]).clip(min=0)


def _thinned(points: Floats) -> Floats:
    front = np.unique(points[undominated(points)], axis=0)
    exact = front
    levels = len(front)
    while len(front) > MAX_POINTS[front.shape[1]]:
        levels = levels * 3 // 4
        grids = np.quantile(exact, np.arange(1, levels + 1) / levels, axis=0, method="higher").T
        pairs = zip(grids, exact.T, strict=True)
        front = np.column_stack([grid[np.searchsorted(grid, column)] for grid, column in pairs])
        front = np.unique(front[undominated(front)], axis=0)
    return front
