"""Dynamic values (ψ, Definition 1) and their value of computation, by Monte Carlo.

Everything here takes the same `draws`, `[m, s]`, from the posterior of the leaves. Without such
common random numbers, the sampling noise would swamp the differences between leaves.
"""

import math

import numpy as np
from scipy.linalg import lapack

from gpvoc.arrays import Floats, Ints, compiled
from gpvoc.tree import CHANCE, Tree, back_up, edge_values, flat_tree, sweep
from gpvoc.voc import phi
from gpvoc.voc.normal import log_add, log_loss, pdf

KNOTS = np.array([-3.5, -2.0, -1.0, 0.0, 1.0, 2.0, 3.5])
POINTS_PER_UNIT = 16


def antithetic_normals(rng: np.random.Generator, rows: int, count: int) -> Floats:
    half = rng.standard_normal((rows, count // 2))
    return np.concatenate([half, -half], axis=1)


def draw_leaves(means: Floats, covariance: Floats, rng: np.random.Generator, count: int) -> Floats:
    """`[m, count]` draws from a normal distribution whose covariance may be singular."""
    if not len(means):
        return np.zeros((0, count))
    factor, pivots, rank, _ = lapack.dpstrf(covariance, lower=True)
    draws = np.empty((len(means), count))
    draws[pivots - 1] = np.tril(factor[:, :rank]) @ antithetic_normals(rng, rank, count)
    return draws + means[:, None]


def optimal_values(tree: Tree, draws: Floats) -> Floats:
    """Each root action's value if a draw is the truth (Υ), `[num_actions, s]`. Its mean is ψ."""
    return edge_values(tree, back_up(tree, draws))


def probability_best(values: Floats) -> Floats:
    """`[num_actions]` share of draws in which each action is best; equals share a draw."""
    best = values >= values.max(axis=0) - 1e-12 * np.abs(values).max()
    return (best / best.sum(axis=0)).mean(axis=1)


def log_voc_linear(tree: Tree, draws: Floats, covariance: Floats, gain: Floats) -> Floats:
    """Log VOC-ψ `[m]` with each ψ taken as linear in the rollout's result.

    By Stein's lemma, the best linear predictor has the slope E[∇Υ] · covariance[j] * gain[j].
    What remains is a knowledge gradient among the root actions. It costs one sweep for all leaves
    together, and is never negative, even under min nodes.
    """
    values = back_up(tree, draws)
    slopes = covariance @ _mean_gradients(tree, values).T
    dynamic = edge_values(tree, values).mean(axis=1)
    return phi.log_voc(flat_tree(tree.num_actions), dynamic, slopes, gain)


@compiled
def log_voc(
    tree: Tree,
    draws: Floats,
    means: Floats,
    covariance: Floats,
    gain: Floats,
    errors: Floats,
    candidates: Ints,
) -> Floats:
    """Log VOC-ψ `[k]` of a rollout at each of `candidates`.

    Matheron's rule moves the draws to the posterior after a result z. The estimate is of VOC′,
    which equals VOC for ψ (Proposition 5) and cannot be negative.

    Args:
        errors: `[s]` standard normal draws for the rollout's noise.
    """
    (m, s), root = draws.shape, len(tree.kind) - 1
    actions = range(tree.first[root], tree.first[root + 1])
    values = np.empty((len(tree.kind), s))
    dynamic = np.empty((len(actions), len(KNOTS)))
    incumbent, now = 0, back_up(tree, draws)
    for k, edge in enumerate(actions):
        dynamic[k, 0] = tree.reward[edge] + tree.weight[edge] * now[tree.child[edge]].mean()
        incumbent = k if dynamic[k, 0] > dynamic[incumbent, 0] else incumbent

    result = np.full(len(candidates), -np.inf)
    for c, j in enumerate(candidates):
        if gain[j] == 0:
            continue
        noise_share = math.sqrt(max(1 - covariance[j, j] * gain[j] ** 2, 0.0))
        seen = (draws[j] - means[j]) * gain[j] + noise_share * errors
        for knot, z in enumerate(KNOTS):
            for leaf in range(m):
                own, drawn, slope = values[leaf], draws[leaf], covariance[j, leaf] * gain[j]
                for i in range(s):
                    own[i] = drawn[i] + slope * (z - seen[i])
            sweep(tree, values)
            for k, edge in enumerate(actions):
                below = values[tree.child[edge]].mean()
                dynamic[k, knot] = tree.reward[edge] + tree.weight[edge] * below
        result[c] = _log_expected_advantage(dynamic - dynamic[incumbent])
    return result


@compiled
def _log_expected_advantage(advantage: Floats) -> float:
    """log E[max over actions] of advantages `[num_actions, knots]`, taken as linear in between."""
    inside = 0.0
    for knot in range(len(KNOTS) - 1):
        width = KNOTS[knot + 1] - KNOTS[knot]
        points = int(width * POINTS_PER_UNIT)
        for point in range(points):
            t, best = (point + 0.5) / points, 0.0
            for row in range(len(advantage)):
                best = max(best, (1 - t) * advantage[row, knot] + t * advantage[row, knot + 1])
            if best > 0:
                inside += best * pdf(KNOTS[knot] + t * width) / POINTS_PER_UNIT
    # Late in a search only the tails are left, and they must still rank the leaves.
    total = math.log(inside)
    for end, inner in ((0, 1), (-1, -2)):
        tail = -np.inf
        for row in range(len(advantage)):
            slope = (advantage[row, end] - advantage[row, inner]) / abs(KNOTS[end] - KNOTS[inner])
            if slope > 0:
                crossing = KNOTS[-1] + max(-advantage[row, end] / slope, 0.0)
                tail = max(tail, math.log(slope) + log_loss(crossing))
        total = log_add(total, tail)
    return total


@compiled
def _mean_gradients(tree: Tree, values: Floats) -> Floats:
    """`[num_actions, m]` mean gradient of each root action's value in the leaves' values."""
    m, root, s = tree.num_leaves, len(tree.kind) - 1, values.shape[1]
    gradients = np.zeros((tree.first[root + 1] - tree.first[root], m))
    flow = np.zeros(values.shape)
    reached = np.zeros(len(values), np.bool_)
    for action in range(len(gradients)):
        start = tree.child[tree.first[root] + action]
        flow[start], reached[start] = tree.weight[tree.first[root] + action], True
        for node in range(start, -1, -1):
            if not reached[node]:
                continue
            own, value = flow[node], values[node]
            for edge in range(tree.first[node], tree.first[node + 1]):
                child, reward, weight = tree.child[edge], tree.reward[edge], tree.weight[edge]
                into, below, reached[child] = flow[child], values[child], True
                if tree.kind[node] == CHANCE:
                    for i in range(s):
                        into[i] += own[i] * weight * tree.probability[edge]
                else:
                    for i in range(s):
                        taken = own[i] if reward + weight * below[i] == value[i] else 0.0
                        into[i] += taken * weight
                        own[i] -= taken  # so that a tie goes to one edge only
            if node < m:
                gradients[action, node] = own.mean()
            own[:], reached[node] = 0.0, False
    return gradients
