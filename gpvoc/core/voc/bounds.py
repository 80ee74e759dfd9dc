"""Upper bounds on the log VOC-φ of all leaves at once, so that few need the exact value."""

import math

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.compiling import compiled, in_place
from gpvoc.core.tree.backup import Tree, node_values, sweep
from gpvoc.core.voc.normal import log_add, log_loss, loss

KNOTS = np.array([0.0, 0.5, 1.1, 1.8, 3.0, 6.0])
BLOCK = 128  # candidates in one sweep, so that it stays in the cache


@compiled
def hinge_bounds(gap: Floats, weight: Floats, covariance: Floats, gain: Floats) -> Floats:
    """Return upper bounds on log VOC among plain lines, as `phi.lines_of` gives them.

    On each side of 0, no line gains on the best one sooner than the nearest crossing, nor faster
    than the largest gap in slope. The inner loop runs over candidates, so that it vectorises.
    """
    m = len(gain)
    best, flat = gap.argmin(), np.zeros(m)
    incumbent = weight[best] * (covariance[best] if best < m else flat)
    steepest_up, steepest_down = np.zeros(m), np.zeros(m)
    soonest_up, soonest_down = np.zeros(m), np.zeros(m)  # as 1 / z
    for line in range(m + 1):
        if gap[line] == np.inf:
            continue
        row, scale = covariance[line] if line < m else flat, weight[line]
        closeness = 1 / max(gap[line], 1e-150)
        for k in range(m):
            rise = scale * row[k] - incumbent[k]
            soon = rise * closeness
            steepest_up[k] = rise if rise > steepest_up[k] else steepest_up[k]
            steepest_down[k] = rise if rise < steepest_down[k] else steepest_down[k]
            soonest_up[k] = soon if soon > soonest_up[k] else soonest_up[k]
            soonest_down[k] = soon if soon < soonest_down[k] else soonest_down[k]
    bounds = np.empty(m)
    for k in range(m):
        up = math.log(steepest_up[k] * gain[k]) + log_loss(1 / abs(soonest_up[k] * gain[k]))
        down = math.log(-steepest_down[k] * gain[k]) + log_loss(1 / abs(soonest_down[k] * gain[k]))
        bounds[k] = log_add(up, down)
    return bounds


@compiled
def chord_bounds(tree: Tree, means: Floats, covariance: Floats, gain: Floats) -> Floats:
    """Return upper bounds on log VOC in any convex tree.

    V(z) + V(-z) - 2 V(0) is convex, so it lies below its chords between a few knots, where one
    sweep evaluates it for many candidates. With the means moved into the rewards and those divided
    by z, the sweep gives V(z) / z, and the leaves' slopes serve for every knot.
    """
    m, half = tree.num_leaves, min(tree.num_leaves, BLOCK)
    now = node_values(tree, means)[-1]
    rewards = tree.reward.copy()
    for edge, child in enumerate(tree.child):
        rewards[edge] += tree.weight[edge] * means[child] if child < m else 0.0
    values = np.empty((len(tree.kind), 2 * half))
    total, height, slope = np.zeros(m), np.zeros(m), np.zeros(m)
    for block in range(0, m, half):
        start = min(block, m - half)
        _slopes_both_ways(covariance, gain[start : start + half], start, values)
        for knot in range(1, len(KNOTS)):
            z, before = KNOTS[knot], KNOTS[knot - 1]
            sweep(Tree(m, tree.kind, tree.first, tree.child, rewards / z, *tree[5:]), values)
            up = values[-1]
            down = values[-1, half:]
            worth = loss(before)
            for k in range(block, start + half):
                excess = max(z * (up[k - start] + down[k - start]) - 2 * now, height[k])
                chord = (excess - height[k]) / (z - before)
                total[k] += (chord - slope[k]) * worth
                height[k], slope[k] = excess, chord
    # Past the last knot, no slope exceeds the largest that any leaf can have.
    variances = np.maximum(np.diag(covariance), 0)
    tail = 2 * np.sqrt(variances.max() * variances) * gain * loss(KNOTS[-1])
    return np.log(np.maximum(total, 0) + tail)


@in_place
def _slopes_both_ways(covariance: Floats, gain: Floats, start: int, values: Floats) -> None:
    """Write each leaf's slopes for the candidates from `start` on, and then their negatives."""
    for leaf in range(len(covariance)):
        row = covariance[leaf, start:]
        up = values[leaf]
        down = values[leaf, len(gain) :]
        for k in range(len(gain)):
            up[k] = row[k] * gain[k]
            down[k] = -up[k]
