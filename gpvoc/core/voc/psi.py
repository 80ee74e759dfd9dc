"""Dynamic values (ψ, Definition 1) and their value of computation, by Monte Carlo.

If the leaves' true values were v, root action a would be worth Υ_a(v), which is found by backing v
up the tree. Its dynamic value is the posterior mean of that, ψ_a = E Υ_a(v).

A rollout at leaf j gives a standardised result z, and moves the posterior mean by b z, where b =
Σ[j] gain_j as in `phi.py`. By Matheron's rule, a draw v from the present posterior becomes a draw
from the next one by

    v + b (z - z_v),

where z_v is a standardised result simulated as if v were true. Averaging Υ_a over the moved draws
gives ψ_a(z). With a* the action that is best now,

    VOC(j) = E max_a (ψ_a(z) - ψ_a*(z)).

All leaves and all z are judged on the same `draws`, `[m, s]`. Without such common random numbers,
the sampling noise would swamp the differences between them.
"""

import math

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.compiling import compiled, in_place
from gpvoc.core.tree.backup import Tree, back_up, edge_values, sweep
from gpvoc.core.voc.clark import linearise
from gpvoc.core.voc.lines import flat_lines, log_rises
from gpvoc.core.voc.normal import cdf, log_add, log_loss, loss
from gpvoc.gp.surrogate import square_root

# ψ_a(z) is computed at these z, and is interpolated linearly between them.
KNOTS = np.array([-3.5, -2.0, -1.0, 0.0, 1.0, 2.0, 3.5])
# Between the outer knots, the expectation over z uses the midpoint rule with steps of 1 / 16.
GRID = np.arange(KNOTS[0] + 1 / 32, KNOTS[-1], 1 / 16)
GRID_WEIGHTS = np.exp(-(GRID**2) / 2) / math.sqrt(2 * math.pi) / 16


def antithetic_normals(rng: np.random.Generator, rows: int, count: int) -> Floats:
    """Return `[rows, count]` standard normal draws, whose second half negates the first."""
    half = rng.standard_normal((rows, count // 2))
    return np.concatenate([half, -half], axis=1)


def draw_leaves(means: Floats, covariance: Floats, rng: np.random.Generator, count: int) -> Floats:
    """Return `[m, count]` draws from a normal distribution whose covariance may be singular."""
    if not len(means):
        return np.zeros((0, count))
    root = square_root(covariance)
    return root @ antithetic_normals(rng, root.shape[1], count) + means[:, None]


def optimal_values(tree: Tree, draws: Floats) -> Floats:
    """Return `[actions, s]` each root action's value if a draw is true (Υ). Its mean is ψ."""
    return edge_values(tree, back_up(tree, draws))


def probability_best(values: Floats) -> Floats:
    """Return the `[actions]` share of draws in which each is best. Ties split a draw evenly."""
    best = values >= values.max(axis=0) - 1e-12 * np.abs(values).max()
    return (best / best.sum(axis=0)).mean(axis=1)


@compiled
def log_voc_linear(tree: Tree, means: Floats, covariance: Floats, gain: Floats) -> Floats:
    """Return the `[m]` log VOC-ψ without sampling, taking each ψ as linear in the result.

    What remains is a knowledge gradient among the root actions. It costs one sweep for all leaves
    together, and is never negative, even under min nodes.
    """
    values, covariances = linearise(tree, means, covariance)
    return log_rises(*flat_lines(values), covariances, gain)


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
    """Return the `[k]` log VOC-ψ of a rollout at each of `candidates`.

    Matheron's rule moves the draws to the posterior after a result z. The estimate is of VOC′,
    which equals VOC for ψ (Proposition 5) and cannot be negative.

    Args:
        errors: `[s]` standard normal draws for the rollout's noise.
    """
    values = np.empty((len(tree.kind), draws.shape[1]))
    dynamic = np.empty((len(KNOTS), tree.first[-1] - tree.first[-2]))
    # With z = z_v = 0 the draws do not move, whatever the slopes, so this gives the present ψ.
    _dynamic_values(tree, draws, means, errors * 0, 0.0, values, dynamic[0])
    incumbent = dynamic[0].argmax()
    result = np.full(len(candidates), -np.inf)
    for c, j in enumerate(candidates):
        if gain[j] > 0:
            noise_share = math.sqrt(max(1 - covariance[j, j] * gain[j] ** 2, 0.0))
            # This is z_v for each draw.
            implied = (draws[j] - means[j]) * gain[j] + noise_share * errors
            slopes = covariance[j] * gain[j]
            for knot, z in enumerate(KNOTS):
                _dynamic_values(tree, draws, slopes, implied, z, values, dynamic[knot])
            result[c] = _log_expected_advantage(dynamic.T - dynamic[:, incumbent])
    return result


@in_place
def _dynamic_values(
    tree: Tree,
    draws: Floats,
    slopes: Floats,
    implied: Floats,
    z: float,
    values: Floats,
    out: Floats,
) -> None:
    """Write each root action's ψ(z) into `out`.

    Args:
        slopes: `[m]` the vector b.
        implied: `[s]` z_v for each draw.
        values: `[nodes, s]` scratch space.
    """
    for leaf in range(tree.num_leaves):
        moved = values[leaf]
        drawn = draws[leaf]
        slope = slopes[leaf]
        for i in range(len(implied)):
            moved[i] = drawn[i] + slope * (z - implied[i])
    sweep(tree, values)
    for action in range(len(out)):
        edge = tree.first[-2] + action
        total = 0.0
        below = values[tree.child[edge]]
        for i in range(len(implied)):
            total += below[i]
        out[action] = tree.reward[edge] + tree.weight[edge] * total / len(implied)


@compiled
def _log_expected_advantage(advantage: Floats) -> float:
    """Return log E max_a advantage_a(z), given the `[actions, knots]` advantages at `KNOTS`.

    Between the outer knots the expectation is a sum over `GRID`. Beyond each of them, the
    advantages are extended as straight lines, and the action with the largest integral stands for
    the maximum.
    """
    inside = 0.0
    knot = 0
    for point in range(len(GRID)):
        knot += GRID[point] > KNOTS[knot + 1]
        t = (GRID[point] - KNOTS[knot]) / (KNOTS[knot + 1] - KNOTS[knot])
        best = 0.0
        for row in range(len(advantage)):
            best = max(best, (1 - t) * advantage[row, knot] + t * advantage[row, knot + 1])
        inside += best * GRID_WEIGHTS[point]
    # Late in a search only the tails are left, and they must still rank the leaves.
    total = math.log(inside)
    for end, inner in ((0, 1), (-1, -2)):
        tail = -np.inf
        for row in range(len(advantage)):
            slope = (advantage[row, end] - advantage[row, inner]) / abs(KNOTS[end] - KNOTS[inner])
            if advantage[row, end] > 0:
                beyond = advantage[row, end] * cdf(-KNOTS[-1]) + max(slope, 0.0) * loss(KNOTS[-1])
                tail = max(tail, math.log(beyond))
            elif slope > 0:
                tail = max(
                    tail, math.log(slope) + log_loss(KNOTS[-1] - advantage[row, end] / slope)
                )
        total = log_add(total, tail)
    return total
