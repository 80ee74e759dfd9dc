"""Static values (φ, Definition 2) and their exact value of computation (Definition 3).

A rollout at leaf j moves the posterior means along `covariance[j] * gain[j]` by a standard normal
amount z. The root's value is piecewise linear in z, so its expected rise is a sum over its kinks.
"""

import math

import numpy as np

from gpvoc.arrays import Floats, Mask, compiled, in_place
from gpvoc.tree import CHANCE, MAX, Tree, back_up, edge_values, influence, sweep
from gpvoc.voc.envelope import SLOPE, START, envelope, workspace
from gpvoc.voc.normal import log_add, log_loss, loss

NEAR, FAR = 12.0, 1e100  # how far from 0 kinks are sought, at first and if none is close
CHORD_KNOTS = np.array([0.0, 0.6, 1.3, 2.3, 4.5])
CHORD_BLOCK = 32  # candidates in one sweep, so that it stays in the cache


def static_values(tree: Tree, means: Floats) -> Floats:
    """Value `[num_actions]` of each root action if nothing more is learnt."""
    return edge_values(tree, back_up(tree, means[:, None].copy()))[:, 0]


@compiled
def gains(covariance: Floats, noise: Floats, allowed: Mask, repeats: int) -> Floats:
    """`[m]` inverse standard deviation of the mean of some rollouts; 0 if they teach nothing."""
    gain = np.zeros(len(noise))
    for leaf in range(len(noise)):
        if allowed[leaf] and covariance[leaf, leaf] > 0:
            gain[leaf] = 1 / math.sqrt(covariance[leaf, leaf] + noise[leaf] / repeats)
    return gain


@compiled
def log_voc(tree: Tree, means: Floats, directions: Floats, gain: Floats) -> Floats:
    """Log VOC-φ `[k]` of computations that move the means along `directions[k, m] * gain[k]`.

    Under min nodes, where VOC-φ can be negative, every kink counts as positive.
    """
    pool, runs = workspace(tree)
    result, slopes = np.empty(len(gain)), np.empty(len(means))
    for k in range(len(gain)):
        result[k], pool = _log_voc(tree, means, directions[k], gain[k], slopes, pool, runs)
    return result


@compiled
def signed_voc(tree: Tree, means: Floats, directions: Floats, gain: Floats) -> Floats:
    """VOC-φ itself, `[k]`, in any tree."""
    pool, runs = workspace(tree)
    result = np.zeros(len(gain))
    for k in range(len(gain)):
        pieces, pool = envelope(tree, means, directions[k] * gain[k], 38.0, pool, runs)
        for p in range(1, len(pieces)):
            result[k] += (pieces[p, SLOPE] - pieces[p - 1, SLOPE]) * loss(abs(pieces[p, START]))
    return result


@compiled
def best_leaf(tree: Tree, means: Floats, covariance: Floats, gain: Floats) -> tuple[int, float]:
    """The leaf of highest VOC-φ and its log VOC. Only leaves with a higher bound are evaluated."""
    inner = tree.kind[tree.num_leaves + 1 :]
    if inner.min() == MAX:
        bounds = _hinge_bounds(tree, means, covariance, gain)
    elif inner.min() == CHANCE:
        bounds = _chord_bounds(tree, means, covariance, gain)
    else:
        bounds = np.full(len(gain), np.inf)
    pool, runs = workspace(tree)
    best, best_score, slopes = 0, -np.inf, np.empty(len(means))
    for _ in range(len(bounds)):
        leaf = int(bounds.argmax())
        if bounds[leaf] <= best_score:
            break
        score, pool = _log_voc(tree, means, covariance[leaf], gain[leaf], slopes, pool, runs)
        if score > best_score:
            best, best_score = leaf, score
        bounds[leaf] = -np.inf
    return best, best_score


@compiled
def _log_voc(
    tree: Tree,
    means: Floats,
    direction: Floats,
    gain: float,
    slopes: Floats,
    pool: Floats,
    runs: Floats,
) -> tuple[float, Floats]:
    steepest = 0.0
    for leaf in range(len(means)):
        slopes[leaf] = direction[leaf] * gain
        steepest = max(steepest, abs(slopes[leaf]))
    if steepest == 0:
        return -np.inf, pool
    pieces, pool = envelope(tree, means, slopes, NEAR, pool, runs)
    total = 0.0
    for p in range(1, len(pieces)):
        total += abs(pieces[p, SLOPE] - pieces[p - 1, SLOPE]) * loss(abs(pieces[p, START]))
    if total > 1e-18 * steepest:  # all kinks past NEAR add less than 1e-33 * steepest
        return math.log(total), pool

    pieces, pool = envelope(tree, means, slopes, FAR, pool, runs)
    total = -np.inf
    for p in range(1, len(pieces)):
        bend = abs(pieces[p, SLOPE] - pieces[p - 1, SLOPE])
        total = log_add(total, math.log(bend) + log_loss(abs(pieces[p, START])))
    return total, pool


@compiled
def _hinge_bounds(tree: Tree, means: Floats, covariance: Floats, gain: Floats) -> Floats:
    """Upper bounds on log VOC in a tree of max nodes.

    On each side of 0, no line gains on the best one sooner than the nearest crossing, nor faster
    than the largest gap in slope. The inner loop runs over candidates, so that it vectorises.
    """
    m = tree.num_leaves
    gap, weight = influence(tree, back_up(tree, means.reshape(m, 1))[:, 0].copy())
    best, flat = np.argmin(gap[: m + 1]), np.zeros(m)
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
def _chord_bounds(tree: Tree, means: Floats, covariance: Floats, gain: Floats) -> Floats:
    """Upper bounds on log VOC in any convex tree.

    V(z) + V(-z) - 2 V(0) is convex, so it lies below its chords between a few knots, where one
    sweep evaluates it for all candidates.
    """
    m = tree.num_leaves
    now = back_up(tree, means.reshape(m, 1))[-1, 0]
    half = min(m, CHORD_BLOCK)
    values = np.empty((len(tree.kind), 2 * half))
    total, height, slope = np.zeros(m), np.zeros(m), np.zeros(m)
    for block in range(0, m, half):
        start = min(block, m - half)
        for knot in range(1, len(CHORD_KNOTS)):
            z, before = CHORD_KNOTS[knot], CHORD_KNOTS[knot - 1]
            _both_ways(tree, means, covariance, gain[start : start + half], start, z, values)
            worth = loss(before)
            for k in range(block, start + half):
                excess = max(
                    values[-1, k - start] + values[-1, half + k - start] - 2 * now, height[k]
                )
                chord = (excess - height[k]) / (z - before)
                total[k] += (chord - slope[k]) * worth
                height[k], slope[k] = excess, chord
    # Past the last knot, no slope exceeds the largest that any leaf can have.
    variances = np.maximum(np.diag(covariance), 0)
    tail = 2 * np.sqrt(variances.max() * variances) * gain * loss(CHORD_KNOTS[-1])
    return np.log(np.maximum(total, 0) + tail)


@in_place
def _both_ways(
    tree: Tree,
    means: Floats,
    covariance: Floats,
    gain: Floats,
    start: int,
    z: float,
    values: Floats,
) -> None:
    """Back up the means after results of z, and then of -z, at the leaves from `start` on."""
    for leaf in range(tree.num_leaves):
        row, up, down = covariance[leaf, start:], values[leaf], values[leaf, len(gain) :]
        mean = means[leaf]
        for k in range(len(gain)):
            move = row[k] * gain[k] * z
            up[k], down[k] = mean + move, mean - move
    sweep(tree, values)
