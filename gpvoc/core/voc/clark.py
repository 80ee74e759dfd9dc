"""Dynamic values by moment matching (Clark, 1961): every maximum is taken as normal."""

import math
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.compiling import compiled, in_place, inlined
from gpvoc.core.tree.backup import CHANCE, Tree, edge_line
from gpvoc.core.voc.normal import cdf, pdf


class _Linear(NamedTuple):
    """Every node as a linear function. A leaf's covariances are the matrix's own row."""

    mean: Floats  # [nodes]
    span: Ints  # [nodes, 2] the range of leaves below
    covariances: Floats  # [nodes - m, m] with the leaves
    loadings: Floats  # [nodes, m] on the leaves, set within the span only
    remainders: Floats  # [nodes - m, maxima] loadings on the maxima's standard remainders


@compiled
def independent_back_up(tree: Tree, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Return the mean and variance of every node, taking its children as independent."""
    mean, variance = np.zeros(len(tree.kind)), np.zeros(len(tree.kind))
    mean[: tree.num_leaves], variance[: tree.num_leaves] = means, variances
    for node in range(tree.num_leaves + 1, len(mean)):
        kind = tree.kind[node]
        for edge in range(tree.first[node], tree.first[node + 1]):
            other, weight = edge_line(tree, edge)
            other += weight * mean[tree.child[edge]]
            other_variance = weight**2 * variance[tree.child[edge]]
            if kind == CHANCE or edge == tree.first[node]:
                mean[node] += other
                variance[node] += other_variance
            else:
                apart = variance[node] + other_variance
                mean[node], own, rest = extreme(kind, mean[node], other, apart)
                variance[node] = own**2 * variance[node] + (1 - own) ** 2 * other_variance + rest
    return mean, variance


@compiled
def linearise(tree: Tree, means: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Return each root action's ψ `[actions]`, and its covariance with the leaves `[m, actions]`.

    Each node becomes a linear function of the leaves, plus an independent remainder for each
    maximum below it, so that correlations and shared subtrees are both accounted for.
    """
    m, root = tree.num_leaves, len(tree.kind) - 1
    remainders = 0
    for node in range(m + 1, root):
        remainders += abs(tree.kind[node]) * (tree.first[node + 1] - tree.first[node] - 1)
    nodes = _Linear(
        np.zeros(root + 1),
        np.zeros((root + 1, 2), np.int64),
        np.empty((root + 1 - m, m)),
        np.empty((root + 1, m)),
        np.zeros((root + 1 - m, remainders)),
    )
    _propagate(tree, means, covariance, nodes)
    edges = range(tree.first[root], tree.first[root + 1])
    values, covariances = np.empty(len(edges)), np.empty((m, len(edges)))
    for action, edge in enumerate(edges):
        child, weight = tree.child[edge], tree.weight[edge]
        values[action] = tree.reward[edge] + weight * nodes.mean[child]
        covariances[:, action] = weight * (
            covariance[child] if child < m else nodes.covariances[child - m]
        )
    return values, covariances


@in_place
def _propagate(tree: Tree, means: Floats, covariance: Floats, nodes: _Linear) -> None:
    m = tree.num_leaves
    mean, span, covariances, loadings, remainders = nodes
    for leaf in range(m):
        mean[leaf] = means[leaf]
        loadings[leaf, leaf] = 1.0
        span[leaf, 0], span[leaf, 1] = leaf, leaf + 1
    used = 0
    for node in range(m, len(mean) - 1):
        edges = range(tree.first[node], tree.first[node + 1])
        low, high = m, 0
        for edge in edges:
            low, high = min(low, span[tree.child[edge], 0]), max(high, span[tree.child[edge], 1])
        span[node, 0], span[node, 1] = low, high
        own = covariances[node - m]
        own_loadings = loadings[node, low:high]
        own_rest = remainders[node - m]
        for i in range(m):
            own[i] = 0.0
        for i in range(len(own_loadings)):
            own_loadings[i] = 0.0
        for edge in edges:
            child = tree.child[edge]
            other, weight = edge_line(tree, edge)
            other += weight * mean[child]
            start, stop = span[child, 0], span[child, 1]
            its = covariance[child] if child < m else covariances[child - m]
            its_loadings = loadings[child, start:stop]
            its_rest = remainders[max(child - m, 0), :used]
            keep = 1.0
            if tree.kind[node] == CHANCE or edge == tree.first[node]:
                mean[node] += other
            else:
                apart = _dot(own_loadings, own[low:]) + _dot(own_rest[:used], own_rest)
                apart -= 2 * weight * (_dot(its_loadings, own[start:]) + _dot(its_rest, own_rest))
                apart += weight**2 * (_dot(its_loadings, its[start:]) + _dot(its_rest, its_rest))
                mean[node], keep, rest = extreme(tree.kind[node], mean[node], other, apart)
                own_rest[used] = math.sqrt(rest)
                used += 1
                weight *= 1 - keep
                for i in range(len(own_loadings)):
                    own_loadings[i] *= keep
            _blend(own, keep, its, weight)
            _blend(loadings[node, start:stop], 1.0, its_loadings, weight)
            _blend(own_rest, keep, its_rest, weight)


@inlined
def _blend(target: Floats, keep: float, source: Floats, weight: float) -> None:
    """Set the start of `target` to `keep * target + weight * source`."""
    for i in range(len(source)):
        target[i] = keep * target[i] + weight * source[i]


@inlined
def _dot(a: Floats, b: Floats) -> float:
    """Return the inner product of `a` with the start of `b`."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def extreme(kind: int, one: float, two: float, apart: float) -> tuple[float, float, float]:
    """Return the moments of the max or min of two normals whose difference has variance `apart`.

    Returns:
        Its mean, the probability that it is the first, and its variance beyond the part that is
        linear in the two.
    """
    if apart <= 0:
        first = 1.0 if kind * (one - two) >= 0 else 0.0
        return first * one + (1 - first) * two, first, 0.0
    spread = math.sqrt(apart)
    z = kind * (one - two) / spread
    first = cdf(z)
    second = cdf(-z)
    density = pdf(z)
    rest = (z * z + 1) * first * second + z * density * (second - first) - density**2
    return first * one + second * two + kind * spread * density, first, apart * max(rest, 0.0)
