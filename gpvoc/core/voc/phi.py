"""Static values (φ, Definition 2) and their exact value of computation (Definition 3).

The leaves have the posterior mean μ and covariance Σ. Let V(μ) be the root's value when the leaves
are backed up from μ, which is the highest φ among the root's actions. A rollout at leaf j, whose
noise has the variance σ_j², moves the means to

    μ + Σ[j] gain_j z,        gain_j = 1 / √(Σ[j, j] + σ_j²),        z ~ Normal(0, 1).

Each leaf is thus a line in z. Maxima, minima and weighted sums of lines are piecewise linear, so V
is too. If its slope changes by Δ_k at the *kink* z_k, then

    VOC(j) = E V(μ + Σ[j] gain_j z) - V(μ) = Σ_k Δ_k loss(|z_k|),

where loss(t) = E max(z - t, 0). No sampling is needed. `lines.py` finds the kinks in a tree that
has only max nodes, and `envelope.py` finds them in any tree. `bounds.py` rules out most leaves
without finding theirs.

Late in a search every VOC underflows, so leaves are ranked by its logarithm.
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

# Kinks are first sought within this distance of z = 0, which is quicker and nearly always enough.
NEAR = 12.0
# If those add up to almost nothing, they are sought at any distance.
FAR = 1e100


def static_values(tree: Tree, means: Floats) -> Floats:
    """Return the `[actions]` value of each root action if nothing more is learnt (φ)."""
    return edge_values(tree, back_up(tree, means[:, None].copy()))[:, 0]


@compiled
def gains(covariance: Floats, noise: Floats, allowed: Mask, repeats: int) -> Floats:
    """Return each leaf's gain: 1 / the standard deviation of the mean of its next results.

    It is 0 at a leaf that is not allowed, or whose value is known.

    Args:
        repeats: How many results that mean is of.
    """
    gain = np.zeros(len(noise))
    for leaf in range(len(noise)):
        if allowed[leaf] and covariance[leaf, leaf] > 0:
            gain[leaf] = 1 / math.sqrt(covariance[leaf, leaf] + noise[leaf] / repeats)
    return gain


def voc(tree: Tree, means: Floats, directions: Floats, gain: Floats) -> Floats:
    """Return the `[k]` VOC-φ of rollouts at some leaves.

    Without chance or an opponent, this is the knowledge gradient.

    Args:
        directions: `[k, m]` the rows of Σ for those leaves.
        gain: `[k]` their gains.
    """
    if tree.deterministic:
        return np.exp(log_rises(*lines_of(tree, means), directions, gain))
    return signed_voc(tree, means, directions, gain)


@compiled
def signed_voc(tree: Tree, means: Floats, directions: Floats, gain: Floats) -> Floats:
    """Return the `[k]` VOC-φ in any tree. Under min nodes it can be negative."""
    pool, runs = workspace(tree)
    result = np.zeros(len(gain))
    for k in range(len(gain)):
        # Beyond 38 standard deviations, `loss` underflows.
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
    """Return the leaf of highest VOC-φ, and the logarithm of that value.

    Leaves are taken in the order of their upper bounds, until no bound exceeds the best exact
    value. Under min nodes there are no bounds. VOC-φ can be negative there, so leaves are ranked
    with every Δ_k counted as positive.
    """
    # Since MIN < CHANCE < MAX, this is MAX if all nodes are max nodes, and CHANCE if there are
    # chance nodes but no min nodes.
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
    best = 0
    best_score = -np.inf
    for _ in range(len(bounds)):
        leaf = int(bounds.argmax())
        if bounds[leaf] <= best_score:
            break
        if least_kind == MAX:
            score = log_rises(gaps, weights, covariance[leaf : leaf + 1], gain[leaf : leaf + 1])[0]
        else:
            # If even the best exact value lies far below this bound, kinks near 0 are unlikely.
            skip_near = -np.inf < best_score < bounds[leaf] - 20
            score, pool = _log_voc(
                tree, means, covariance[leaf], gain[leaf], slopes, pool, runs, skip_near
            )
        if score > best_score:
            best = leaf
            best_score = score
        bounds[leaf] = -np.inf
    return best, best_score


@compiled
def lines_of(tree: Tree, means: Floats) -> tuple[Floats, Floats]:
    """Return a tree of max nodes as one maximum over `m + 1` lines: their gaps and weights.

    A leaf's gap is how far the best path through it falls below the root's value, and its weight is
    the factor on its value along that path. The last line is the constant node's.
    """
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
    skip_near: bool,
) -> tuple[float, Floats]:
    """Return one leaf's log VOC-φ, and the pool, which may have grown.

    Args:
        slopes: `[m]` scratch space.
        skip_near: Whether to look for kinks at any distance straight away.
    """
    steepest = 0.0
    for leaf in range(len(means)):
        slopes[leaf] = direction[leaf] * gain
        steepest = max(steepest, abs(slopes[leaf]))
    if steepest == 0:
        return -np.inf, pool
    if not skip_near:
        pieces, pool = envelope(tree, means, slopes, NEAR, pool, runs)
        total = 0.0
        for p in range(1, len(pieces)):
            total += abs(pieces[p, SLOPE] - pieces[p - 1, SLOPE]) * loss(abs(pieces[p, START]))
        # All kinks beyond NEAR together add less than 1e-33 * steepest.
        if total > 1e-18 * steepest:
            return math.log(total), pool

    pieces, pool = envelope(tree, means, slopes, FAR, pool, runs)
    nearest = np.inf
    total = -np.inf
    for p in range(1, len(pieces)):
        nearest = min(nearest, abs(pieces[p, START]))
    for p in range(1, len(pieces)):
        z = abs(pieces[p, START])
        slope_change = abs(pieces[p, SLOPE] - pieces[p - 1, SLOPE])
        # A kink beyond this has a loss under exp(-750) times the nearest one's, and cannot matter.
        if z * z <= nearest * nearest + 1500:
            total = log_add(total, math.log(slope_change) + log_loss(z))
    return total, pool
