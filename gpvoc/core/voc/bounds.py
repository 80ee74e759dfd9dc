"""Upper bounds on the log VOC-φ of all leaves at once, so that few need the exact value."""

import math

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.compiling import compiled, in_place
from gpvoc.core.tree.backup import Tree, node_values, sweep
from gpvoc.core.voc.normal import log_add, log_loss, loss

# `chord_bounds` computes the root's value at these z and at their negatives.
KNOTS = np.array([0.0, 0.5, 1.1, 1.8, 3.0, 6.0])
# It sweeps the tree for this many candidates at a time, so that the arrays stay in the CPU's cache.
BLOCK = 128


@compiled
def hinge_bounds(gap: Floats, weight: Floats, covariance: Floats, gain: Floats) -> Floats:
    """Return upper bounds on log VOC-φ in a tree of max nodes, as `phi.lines_of` describes it.

    On each side of 0, no line overtakes the best one before the nearest crossing, and none gains on
    it faster than the largest difference in slope. So

        VOC ≤ Σ over both sides of (largest difference in slope) loss(|z| of the nearest crossing).

    The inner loop runs over the candidate leaves, so that it vectorises.
    """
    m = len(gain)
    best = gap.argmin()
    zeros = np.zeros(m)
    incumbent = weight[best] * (covariance[best] if best < m else zeros)
    steepest_up = np.zeros(m)
    steepest_down = np.zeros(m)
    # These hold 1 / z of the nearest crossing, so that 0 can stand for none.
    nearest_up = np.zeros(m)
    nearest_down = np.zeros(m)
    for line in range(m + 1):
        if gap[line] == np.inf:
            continue
        row = covariance[line] if line < m else zeros
        scale = weight[line]
        inverse_gap = 1 / max(gap[line], 1e-150)
        for k in range(m):
            slope_difference = scale * row[k] - incumbent[k]
            inverse_z = slope_difference * inverse_gap
            steepest_up[k] = (
                slope_difference if slope_difference > steepest_up[k] else steepest_up[k]
            )
            steepest_down[k] = (
                slope_difference if slope_difference < steepest_down[k] else steepest_down[k]
            )
            nearest_up[k] = inverse_z if inverse_z > nearest_up[k] else nearest_up[k]
            nearest_down[k] = inverse_z if inverse_z < nearest_down[k] else nearest_down[k]
    bounds = np.empty(m)
    for k in range(m):
        up = math.log(steepest_up[k] * gain[k]) + log_loss(1 / abs(nearest_up[k] * gain[k]))
        down = math.log(-steepest_down[k] * gain[k]) + log_loss(1 / abs(nearest_down[k] * gain[k]))
        bounds[k] = log_add(up, down)
    return bounds


@compiled
def chord_bounds(tree: Tree, means: Floats, covariance: Floats, gain: Floats) -> Floats:
    """Return upper bounds on log VOC-φ in any tree without min nodes.

    Let V(z) be the root's value after a result z, and e(z) = V(z) + V(-z) - 2 V(0). The VOC is the
    integral of e against the normal density over z > 0. Since e is convex, it lies below its chords
    between the knots z_k. If the chord that starts at z_k has the slope c_k, then

        VOC ≤ Σ_k (c_k - c_{k-1}) loss(z_k) + a term for z beyond the last knot.

    In plain form, V(z) is a sweep from the leaf values `means + slopes * z`. To save refilling the
    leaves at each knot, the means are moved into the rewards, and the rewards are divided by z. A
    sweep from the slopes alone then gives V(z) / z.
    """
    m = tree.num_leaves
    width = min(tree.num_leaves, BLOCK)
    value_now = node_values(tree, means)[-1]
    rewards = tree.reward.copy()
    for edge, child in enumerate(tree.child):
        rewards[edge] += tree.weight[edge] * means[child] if child < m else 0.0
    values = np.empty((len(tree.kind), 2 * width))
    total = np.zeros(m)
    height = np.zeros(m)
    slope = np.zeros(m)
    for block in range(0, m, width):
        start = min(block, m - width)
        _slopes_both_ways(covariance, gain[start : start + width], start, values)
        for knot in range(1, len(KNOTS)):
            z = KNOTS[knot]
            previous_z = KNOTS[knot - 1]
            sweep(Tree(m, tree.kind, tree.first, tree.child, rewards / z, *tree[5:]), values)
            up = values[-1]
            down = values[-1, width:]
            knot_loss = loss(previous_z)
            for k in range(block, start + width):
                excess = max(z * (up[k - start] + down[k - start]) - 2 * value_now, height[k])
                chord = (excess - height[k]) / (z - previous_z)
                total[k] += (chord - slope[k]) * knot_loss
                height[k] = excess
                slope[k] = chord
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
