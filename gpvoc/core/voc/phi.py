"""Static values (φ, Definition 2) and their exact value of computation (Definition 3).

A rollout at leaf j moves the posterior means along `covariance[j] * gain[j]` by a standard normal
amount z. The root's value is piecewise linear in z, so its expected rise is a sum over its kinks.
"""

import math

import numpy as np

from gpvoc.arrays import Floats, Mask
from gpvoc.compiling import compiled
from gpvoc.core.tree.backup import CHANCE, MAX, Tree, back_up, edge_values, influence, node_values
from gpvoc.core.voc.bounds import chord_bounds, hinge_bounds
from gpvoc.core.voc.envelope import SLOPE, START, envelope, workspace
from gpvoc.core.voc.lines import log_rises
from gpvoc.core.voc.normal import log_add, log_loss, loss

NEAR, FAR = 12.0, 1e100  # how far from 0 kinks are sought, at first and if none is close


def static_values(tree: Tree, means: Floats) -> Floats:
    """Return the `[actions]` value of each root action if nothing more is learnt (φ)."""
    return edge_values(tree, back_up(tree, means[:, None].copy()))[:, 0]


@compiled
def gains(covariance: Floats, noise: Floats, allowed: Mask, repeats: int) -> Floats:
    """Return the `[m]` inverse deviation of the mean of some rollouts; 0 if they teach nothing."""
    gain = np.zeros(len(noise))
    for leaf in range(len(noise)):
        if allowed[leaf] and covariance[leaf, leaf] > 0:
            gain[leaf] = 1 / math.sqrt(covariance[leaf, leaf] + noise[leaf] / repeats)
    return gain


def voc(tree: Tree, means: Floats, directions: Floats, gain: Floats) -> Floats:
    """Return the `[k]` VOC-φ. Without chance or an opponent, it is the knowledge gradient."""
    if tree.deterministic:
        return np.exp(log_rises(*lines_of(tree, means), directions, gain))
    return signed_voc(tree, means, directions, gain)


@compiled
def signed_voc(tree: Tree, means: Floats, directions: Floats, gain: Floats) -> Floats:
    """Return the `[k]` VOC-φ in any tree. Under min nodes it can be negative."""
    pool, runs = workspace(tree)
    result = np.zeros(len(gain))
    for k in range(len(gain)):
        pieces, pool = envelope(tree, means, directions[k] * gain[k], 38.0, pool, runs)
        for p in range(1, len(pieces)):
            result[k] += (pieces[p, SLOPE] - pieces[p - 1, SLOPE]) * loss(abs(pieces[p, START]))
    return result


def log_voc(tree: Tree, means: Floats, covariance: Floats, gain: Floats) -> Floats:
    """Return the `[m]` log VOC-φ of every leaf, by which `best_leaf` ranks them."""
    if tree.deterministic:
        return log_rises(*lines_of(tree, means), covariance, gain)
    pool, runs = workspace(tree)
    slopes = np.empty(len(means))
    scores = np.empty(len(means))
    for leaf, row in enumerate(covariance):
        scores[leaf], pool = _log_voc(tree, means, row, gain[leaf], slopes, pool, runs, False)
    return scores


@compiled
def best_leaf(tree: Tree, means: Floats, covariance: Floats, gain: Floats) -> tuple[int, float]:
    """Return the leaf of highest VOC-φ and its log VOC, evaluating only those that could win.

    Under min nodes, where VOC-φ can be negative, every kink counts as positive.
    """
    least_kind = tree.kind[tree.num_leaves + 1 :].min()
    gaps = np.zeros(0)
    weights = np.zeros(0)
    slopes = np.empty(len(means))
    pool, runs = workspace(tree)
    if least_kind == MAX:
        gaps, weights = lines_of(tree, means)
        bounds = hinge_bounds(gaps, weights, covariance, gain)
    elif least_kind == CHANCE:
        bounds = chord_bounds(tree, means, covariance, gain)
    else:
        bounds = np.full(len(gain), np.inf)
    best, best_score = 0, -np.inf
    for _ in range(len(bounds)):
        leaf = int(bounds.argmax())
        if bounds[leaf] <= best_score:
            break
        if least_kind == MAX:
            score = log_rises(gaps, weights, covariance[leaf : leaf + 1], gain[leaf : leaf + 1])[0]
        else:
            late = -np.inf < best_score < bounds[leaf] - 20
            score, pool = _log_voc(
                tree, means, covariance[leaf], gain[leaf], slopes, pool, runs, late
            )
        if score > best_score:
            best, best_score = leaf, score
        bounds[leaf] = -np.inf
    return best, best_score


@compiled
def lines_of(tree: Tree, means: Floats) -> tuple[Floats, Floats]:
    """Return a tree of max nodes as `[m + 1]` lines: their gaps below the best, and weights."""
    m = tree.num_leaves
    gaps, weights = influence(tree, node_values(tree, means))
    return gaps[: m + 1], weights[: m + 1]


@compiled
def _log_voc(
    tree: Tree,
    means: Floats,
    direction: Floats,
    gain: float,
    slopes: Floats,
    pool: Floats,
    runs: Floats,
    late: bool,
) -> tuple[float, Floats]:
    """Return one leaf's log VOC-φ and the pool. `late` skips the look for kinks near 0."""
    steepest = 0.0
    for leaf in range(len(means)):
        slopes[leaf] = direction[leaf] * gain
        steepest = max(steepest, abs(slopes[leaf]))
    if steepest == 0:
        return -np.inf, pool
    if not late:
        pieces, pool = envelope(tree, means, slopes, NEAR, pool, runs)
        total = 0.0
        for p in range(1, len(pieces)):
            total += abs(pieces[p, SLOPE] - pieces[p - 1, SLOPE]) * loss(abs(pieces[p, START]))
        if total > 1e-18 * steepest:  # all kinks past NEAR add less than 1e-33 * steepest
            return math.log(total), pool

    pieces, pool = envelope(tree, means, slopes, FAR, pool, runs)
    nearest, total = np.inf, -np.inf
    for p in range(1, len(pieces)):
        nearest = min(nearest, abs(pieces[p, START]))
    for p in range(1, len(pieces)):
        z, bend = abs(pieces[p, START]), abs(pieces[p, SLOPE] - pieces[p - 1, SLOPE])
        if z * z <= nearest * nearest + 1500:  # past that, no bend can make up for the distance
            total = log_add(total, math.log(bend) + log_loss(z))
    return total, pool
