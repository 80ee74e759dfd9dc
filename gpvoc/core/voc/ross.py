"""The Lai-Robbins-Ross bound on an expected maximum, and the paper's rule built on it.

For normal variables X_i with any correlation, and for any threshold c,

    E max_i X_i ≤ λ(c) = c + Σ_i E (X_i - c)⁺ = c + Σ_i (σ_i f(z_i) + (μ_i - c) Φ(z_i)),

where z_i = (μ_i - c) / σ_i, and f and Φ are the standard normal density and distribution. The bound
is tightest where Σ_i Φ(z_i) = 1. The paper prints the distribution function where the density
belongs.

A root action's ψ is an expected maximum over the leaves below it, so λ bounds it. The appendix's
rule takes the action with the highest bound, and rolls out at the leaf to which that bound is most
sensitive.
"""

import numpy as np

from gpvoc.arrays import Floats, Numbers, finite_array
from gpvoc.compiling import compiled
from gpvoc.core.tree.backup import CHANCE, Tree
from gpvoc.core.voc.normal import cdf, pdf
from gpvoc.errors import DataError


def ross_bound(mean: Numbers, std: Numbers) -> float:
    """Return the tightest Ross bound on E[max] of normal variables, whatever their correlation.

    Args:
        mean: `[m]` means.
        std: `[m]` standard deviations.
    """
    means = finite_array(mean, "mean")
    stds = finite_array(std, "std")
    if means.ndim != 1 or not means.size or stds.shape != means.shape:
        raise DataError(f"expected mean and std of one shape [m], got {means.shape}, {stds.shape}.")
    if (stds < 0).any():
        raise DataError(f"std has {stds.min()}; expected no negative numbers.")
    return bound_at(means, stds, tightest_threshold(means, stds))


@compiled
def bound_at(means: Floats, stds: Floats, c: float) -> float:
    """Return c + Σ E[(X - c)⁺], which bounds E[max] for every c."""
    total = c
    for i in range(len(means)):
        gap = means[i] - c
        if stds[i]:
            total += stds[i] * pdf(gap / stds[i]) + gap * cdf(gap / stds[i])
        else:
            total += max(gap, 0)
    return total


@compiled
def tightest_threshold(means: Floats, stds: Floats) -> float:
    """Return the c at which the expected number of variables above c is 1, by bisection."""
    low, high = (means - 9 * stds).max(), (means + 9 * stds).max()
    for _ in range(48):
        c = (low + high) / 2
        above = 0.0
        for i in range(len(means)):
            above += cdf((means[i] - c) / stds[i]) if stds[i] else means[i] > c
        if above >= 1:
            low = c
        else:
            high = c
    return low


@compiled
def sensitivity(mean: float, std: float, c: float, noise: float, sample_mean: float) -> float:
    """Return ∂λ/∂n: how the bound at a fixed c changes with the rollouts at one leaf.

    This is the appendix's formula, written in terms of the posterior, where it is shorter.
    """
    z = (mean - c) / std
    return (cdf(z) * (sample_mean - mean) - pdf(z) * std / 2) * std**2 / noise


@compiled
def mean_sensitivities(
    tree: Tree, means: Floats, stds: Floats, noise: Floats, sample_means: Floats, uniforms: Floats
) -> Floats:
    """Return the `[m]` sensitivities of the highest root bound, averaged over sampled trees.

    The root does not know how chance will fall, so its action is the same in all of them.

    Args:
        uniforms: `[trees, nodes]` numbers in [0, 1), which fix one outcome at each chance node.
    """
    m = tree.num_leaves
    root = len(tree.kind) - 1
    means_with_zero = np.append(means, 0.0)
    stds_with_zero = np.append(stds, 0.0)
    highest = -np.inf
    best = np.zeros(m)
    for edge in range(tree.first[root], tree.first[root + 1]):
        bound = 0.0
        change = np.zeros(m)
        for sample in range(len(uniforms)):
            reward, weight = _lines(tree, edge, uniforms[sample])
            ends = np.flatnonzero(reward > -np.inf)
            centres = reward[ends] + weight[ends] * means_with_zero[ends]
            spreads = np.abs(weight[ends]) * stds_with_zero[ends]
            c = tightest_threshold(centres, spreads)
            bound += bound_at(centres, spreads, c)
            for i, leaf in enumerate(ends):
                if spreads[i] > 0:
                    seen = reward[leaf] + weight[leaf] * sample_means[leaf]
                    scaled_noise = noise[leaf] * weight[leaf] ** 2
                    change[leaf] += sensitivity(centres[i], spreads[i], c, scaled_noise, seen)
        if bound > highest:
            highest = bound
            best = change
    return best / len(uniforms)


@compiled
def _lines(tree: Tree, root_edge: int, uniforms: Floats) -> tuple[Floats, Floats]:
    """Return the best sum of rewards on a path to each leaf, and that path's discount.

    The paths start with `root_edge`, and take the one outcome of each chance node that `uniforms`
    fix. The constant node counts as a last leaf. A leaf that no path reaches has the reward -inf.
    """
    reward = np.full(len(tree.kind), -np.inf)
    weight = np.zeros(len(tree.kind))
    start = tree.child[root_edge]
    reward[start] = tree.reward[root_edge]
    weight[start] = tree.weight[root_edge]
    for node in range(start, tree.num_leaves, -1):
        first = tree.first[node]
        last = tree.first[node + 1]
        if tree.kind[node] == CHANCE:
            remaining = uniforms[node] - tree.probability[first]
            while remaining > 0 and first + 1 < last:
                first += 1
                remaining -= tree.probability[first]
            last = first + 1
        for edge in range(first, last):
            child = tree.child[edge]
            via = reward[node] + weight[node] * tree.reward[edge]
            if via > reward[child]:
                reward[child] = via
                weight[child] = weight[node] * tree.weight[edge]
    return reward[: tree.num_leaves + 1], weight[: tree.num_leaves + 1]
