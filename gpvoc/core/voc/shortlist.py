"""A belief as dense arrays, with a large tree cut down to the leaves that matter most.

Exact values of computation need the covariance of all leaves, which is too large in a large tree.
So the leaves are first ranked by a cheap estimate that ignores their correlations. The best ones
form a *shortlist*, and all others are fixed at their means.
"""

import math
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.compiling import compiled
from gpvoc.core.tree.backup import CHANCE, Tree, influence, node_values
from gpvoc.core.voc import phi, psi
from gpvoc.core.voc.normal import log_loss
from gpvoc.gp.belief import Belief

# A shortlist has this many leaves, which keeps the work on its covariance small.
SHORTLIST = 256


class DenseView(NamedTuple):
    """A tree small enough for a dense covariance. `leaves` are its leaves' original numbers."""

    tree: Tree
    means: Floats
    covariance: Floats
    noise: Floats
    allowed: Mask
    leaves: Ints

    @classmethod
    def of(cls, tree: Tree, belief: Belief, allowed: Mask) -> "DenseView":
        """Return the view of a whole tree."""
        leaves = np.arange(tree.num_leaves)
        return cls(tree, belief.means, belief.whole(), belief.noises, allowed, leaves)

    def gains(self, repeats: int = 1) -> Floats:
        """Return each leaf's gain for `repeats` rollouts there, as `phi.gains` defines it."""
        return phi.gains(self.covariance, self.noise, self.allowed, repeats)

    def best_by_phi(self, repeats: int = 1) -> tuple[int, float]:
        """Return the leaf where `repeats` rollouts have the highest VOC-φ, and its logarithm."""
        leaf, log_voc = phi.best_leaf(self.tree, self.means, self.covariance, self.gains(repeats))
        return int(self.leaves[leaf]), log_voc

    def linear_log_voc(self) -> Floats:
        """Return the linearised log VOC-ψ of one rollout at each leaf."""
        return psi.log_voc_linear(self.tree, self.means, self.covariance, self.gains())


def dense_view(
    tree: Tree,
    belief: Belief,
    allowed: Mask,
    rng: np.random.Generator,
    limit: int,
    size: int = SHORTLIST,
) -> DenseView:
    """Return the whole tree, or a shortlist of `size` leaves if it has more than `limit`."""
    means = belief.means
    noise = belief.noises
    if len(means) <= limit:
        return DenseView.of(tree, belief, allowed)
    steps = allowed * belief.variances / np.sqrt(belief.variances + noise + 1e-300)
    tree, kept = shortlist(tree, means, steps, min(size, len(means)), rng)
    return DenseView(tree, means[kept], belief.block(kept, kept), noise[kept], allowed[kept], kept)


def shortlist(
    tree: Tree, means: Floats, steps: Floats, size: int, rng: np.random.Generator
) -> tuple[Tree, Ints]:
    """Return the tree over the `size` most promising leaves, and their original numbers.

    The other leaves are fixed at their means.

    Args:
        steps: `[m]` the standard deviation of the change in each leaf's mean from a rollout there.
    """
    values = node_values(tree, means)
    shuffled = rng.permutation(len(means))  # Ties must not favour the first leaves.
    scores = independent_log_voc(tree, values, steps)[shuffled]
    kept = np.sort(shuffled[np.argpartition(-scores, size - 1)[:size]])
    return _restrict(tree, values, kept), kept


@compiled
def independent_log_voc(tree: Tree, values: Floats, steps: Floats) -> Floats:
    """Return the log VOC of each leaf, as if its rollout taught nothing about the others."""
    gap, weight = influence(tree, values)
    scores = np.full(len(steps), -np.inf)
    for leaf in range(len(steps)):
        slope = abs(weight[leaf]) * steps[leaf]
        if slope > 0:
            scores[leaf] = math.log(slope) + log_loss(gap[leaf] / slope)
    return scores


@compiled
def _restrict(tree: Tree, values: Floats, kept: Ints) -> Tree:
    """Return the tree over the `kept` leaves alone.

    A subtree without a kept leaf has a constant value. It becomes an edge to the constant node,
    with that value in its reward.

    Args:
        values: `[nodes]` the values of the whole tree's nodes.
    """
    zero = len(kept)
    root = len(tree.kind) - 1
    renumbered = np.full(len(tree.kind), zero)
    renumbered[kept] = np.arange(zero)
    kind = [CHANCE] * (zero + 1)
    first = [0] * (zero + 2)
    # Numba takes a list's type from its first item.
    child = [0][:0]
    reward = [0.0][:0]
    weight = [0.0][:0]
    probability = [0.0][:0]
    for node in range(tree.num_leaves + 1, root + 1):
        edges = range(tree.first[node], tree.first[node + 1])
        has_kept_leaf = node == root
        for edge in edges:
            has_kept_leaf |= renumbered[tree.child[edge]] != zero
        if not has_kept_leaf:
            continue
        # Below the root, a max or min node needs only the best of its constant edges. This is that
        # edge's index, once there is one.
        constant = -1
        for edge in edges:
            below = renumbered[tree.child[edge]]
            fixed = tree.reward[edge]
            if below == zero:
                fixed += tree.weight[edge] * values[tree.child[edge]]
                if constant >= 0 and node != root and tree.kind[node] != CHANCE:
                    if tree.kind[node] * (fixed - reward[constant]) > 0:
                        reward[constant] = fixed
                    continue
                constant = len(child)
            child.append(below)
            reward.append(fixed)
            weight.append(tree.weight[edge])
            probability.append(tree.probability[edge])
        renumbered[node] = len(kind)
        kind.append(tree.kind[node])
        first.append(len(child))
    return Tree(
        zero,
        np.array(kind),
        np.array(first),
        np.array(child),
        np.array(reward),
        np.array(weight),
        np.array(probability),
    )
