"""Dynamic values by moment matching (Clark, 1961): every maximum is taken to be normal.

For jointly normal X and Y, with Φ and f the standard normal distribution and density, let

    s² = Var(X - Y) = Var X + Var Y - 2 Cov(X, Y),
    z  = (E X - E Y) / s,
    p  = Φ(z), the probability that X is the larger.

The maximum then has the same mean, variance and covariances as

    max(X, Y) ≈ p X + (1 - p) Y + s f(z) + √r ε,
    r = s² ((z² + 1) p (1 - p) + z f(z) (1 - 2p) - f(z)²).

Here ε is a new standard normal variable, independent of all others, which we call the *residual* of
that maximum. A minimum is the negated maximum of -X and -Y. A node with more than two edges takes
them in one at a time, and a chance node is an exact weighted sum.

Applied from the leaves upward, this makes every node a linear function of the leaves' values v and
of the residuals below it:

    node = E node + a · (v - E v) + b · ε,        Cov(node, node′) = aᵀ Σ a′ + b · b′,

where Σ is the covariance of the leaves. We call a and b the node's *loadings*.
"""

import math
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.compiling import compiled, in_place, inlined
from gpvoc.core.tree.backup import CHANCE, Tree, edge_line
from gpvoc.core.voc.normal import cdf, pdf


class _Linear(NamedTuple):
    """Every node as a linear function of the `m` leaves and of the residuals.

    Attributes:
        mean: `[nodes]` each node's expected value.
        span: `[nodes, 2]` the range of leaves that holds all those below a node. Its loadings on
            other leaves are 0, and are neither stored nor read.
        covariances: `[nodes - m, m]` Σ a, each node's covariance with the leaves. It is kept so
            that aᵀ Σ a′ is one inner product. The leaves need no rows, since theirs are Σ itself.
        loadings: `[nodes, m]` the loadings a on the leaves.
        residuals: `[nodes - m, maxima]` the loadings b on the residuals. The first row belongs to
            the constant node, and its zeros serve for the leaves too.
    """

    mean: Floats
    span: Ints
    covariances: Floats
    loadings: Floats
    residuals: Floats


@compiled
def independent_back_up(tree: Tree, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Return the mean and variance of every node, taking its children as independent."""
    mean = np.zeros(len(tree.kind))
    variance = np.zeros(len(tree.kind))
    mean[: tree.num_leaves] = means
    variance[: tree.num_leaves] = variances
    for node in range(tree.num_leaves + 1, len(mean)):
        kind = tree.kind[node]
        for edge in range(tree.first[node], tree.first[node + 1]):
            edge_mean, weight = edge_line(tree, edge)
            edge_mean += weight * mean[tree.child[edge]]
            edge_variance = weight**2 * variance[tree.child[edge]]
            if kind == CHANCE or edge == tree.first[node]:
                mean[node] += edge_mean
                variance[node] += edge_variance
            else:
                difference_variance = variance[node] + edge_variance
                mean[node], p, residual = extreme(kind, mean[node], edge_mean, difference_variance)
                variance[node] = p**2 * variance[node] + (1 - p) ** 2 * edge_variance + residual
    return mean, variance


@compiled
def linearise(tree: Tree, means: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Return each root action's ψ `[actions]`, and its covariance with the leaves `[m, actions]`.

    Unlike `independent_back_up`, this accounts for correlated leaves and for subtrees that several
    nodes share.
    """
    m = tree.num_leaves
    root = len(tree.kind) - 1
    num_residuals = 0
    for node in range(m + 1, root):
        # A max or min node has a residual for each edge after its first. A chance node, whose kind
        # is 0, has none.
        num_residuals += abs(tree.kind[node]) * (tree.first[node + 1] - tree.first[node] - 1)
    nodes = _Linear(
        np.zeros(root + 1),
        np.zeros((root + 1, 2), np.int64),
        np.empty((root + 1 - m, m)),
        np.empty((root + 1, m)),
        np.zeros((root + 1 - m, num_residuals)),
    )
    _propagate(tree, means, covariance, nodes)
    edges = range(tree.first[root], tree.first[root + 1])
    values = np.empty(len(edges))
    covariances = np.empty((m, len(edges)))
    for action, edge in enumerate(edges):
        child = tree.child[edge]
        weight = tree.weight[edge]
        values[action] = tree.reward[edge] + weight * nodes.mean[child]
        child_covariances = covariance[child] if child < m else nodes.covariances[child - m]
        covariances[:, action] = weight * child_covariances
    return values, covariances


@in_place
def _propagate(tree: Tree, means: Floats, covariance: Floats, nodes: _Linear) -> None:
    """Fill in `nodes` for all but the root, from the leaves upward.

    A node's rows start at 0 and take in one edge at a time. In the notation at the top of this
    module, X is the node so far, and Y is the next edge: a reward plus `weight` times its child.
    """
    m = tree.num_leaves
    mean, span, covariances, loadings, residuals = nodes
    for leaf in range(m):
        mean[leaf] = means[leaf]
        loadings[leaf, leaf] = 1.0
        span[leaf, 0] = leaf
        span[leaf, 1] = leaf + 1
    used = 0  # This counts the residuals that have been introduced so far.
    for node in range(m, len(mean) - 1):
        edges = range(tree.first[node], tree.first[node + 1])
        low, high = m, 0
        for edge in edges:
            low = min(low, span[tree.child[edge], 0])
            high = max(high, span[tree.child[edge], 1])
        span[node, 0] = low
        span[node, 1] = high
        node_covariances = covariances[node - m]
        node_loadings = loadings[node, low:high]
        node_residuals = residuals[node - m]
        for i in range(m):
            node_covariances[i] = 0.0
        for i in range(len(node_loadings)):
            node_loadings[i] = 0.0
        for edge in edges:
            child = tree.child[edge]
            edge_mean, weight = edge_line(tree, edge)
            edge_mean += weight * mean[child]
            start = span[child, 0]
            stop = span[child, 1]
            child_covariances = covariance[child] if child < m else covariances[child - m]
            child_loadings = loadings[child, start:stop]
            child_residuals = residuals[max(child - m, 0), :used]
            keep = 1.0
            if tree.kind[node] == CHANCE or edge == tree.first[node]:
                mean[node] += edge_mean
            else:
                # Each of these three has the form a · Σ a′ + b · b′.
                node_variance = _dot(node_loadings, node_covariances[low:])
                node_variance += _dot(node_residuals[:used], node_residuals)
                cross_covariance = _dot(child_loadings, node_covariances[start:])
                cross_covariance += _dot(child_residuals, node_residuals)
                child_variance = _dot(child_loadings, child_covariances[start:])
                child_variance += _dot(child_residuals, child_residuals)
                # Var(X - Y) = Var X - 2 Cov(X, Y) + Var Y.
                difference_variance = node_variance - 2 * weight * cross_covariance
                difference_variance += weight**2 * child_variance
                mean[node], keep, residual = extreme(
                    tree.kind[node], mean[node], edge_mean, difference_variance
                )
                node_residuals[used] = math.sqrt(residual)
                used += 1
                weight *= 1 - keep
                for i in range(len(node_loadings)):
                    node_loadings[i] *= keep
            # The node becomes keep * node + weight * child.
            # After a maximum or a minimum that is p X + (1 - p) Y, and otherwise it is X + Y.
            _blend(node_covariances, keep, child_covariances, weight)
            _blend(loadings[node, start:stop], 1.0, child_loadings, weight)
            _blend(node_residuals, keep, child_residuals, weight)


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
def extreme(
    kind: int, mean_x: float, mean_y: float, difference_variance: float
) -> tuple[float, float, float]:
    """Return the moments of the maximum or the minimum of two normal variables, X and Y.

    Args:
        kind: `MAX` or `MIN`, which are 1 and -1.
        difference_variance: Var(X - Y).

    Returns:
        Its mean, the probability p that it equals X, and the variance r of its residual.
    """
    if difference_variance <= 0:
        p = 1.0 if kind * (mean_x - mean_y) >= 0 else 0.0
        return p * mean_x + (1 - p) * mean_y, p, 0.0
    s = math.sqrt(difference_variance)
    z = kind * (mean_x - mean_y) / s
    p = cdf(z)
    q = cdf(-z)
    density = pdf(z)
    residual = (z * z + 1) * p * q + z * density * (q - p) - density**2
    return p * mean_x + q * mean_y + kind * s * density, p, difference_variance * max(residual, 0.0)
