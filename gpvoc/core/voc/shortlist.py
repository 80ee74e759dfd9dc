"""Cutting a large tree down to the leaves that matter most."""

import math

import numpy as np

from gpvoc.arrays import Floats, Ints, compiled
from gpvoc.core.tree.backup import CHANCE, Tree, influence, node_values
from gpvoc.core.voc.normal import log_loss


def shortlist(
    tree: Tree, means: Floats, steps: Floats, size: int, rng: np.random.Generator
) -> tuple[Tree, Ints]:
    """The tree over the `size` most promising leaves, with the rest fixed at their means.

    Args:
        steps: `[m]` standard deviation of the change in each leaf's own mean.

    Returns:
        The smaller tree, and the original numbers of its leaves.
    """
    values = node_values(tree, means)
    shuffled = rng.permutation(len(means))  # ties must not favour the first leaves
    scores = promise(tree, values, steps)[shuffled]
    kept = np.sort(shuffled[np.argpartition(-scores, size - 1)[:size]])
    return _restrict(tree, values, kept), kept


@compiled
def promise(tree: Tree, values: Floats, steps: Floats) -> Floats:
    """Log VOC of each leaf, as if its rollout taught nothing about the others."""
    gap, weight = influence(tree, values)
    scores = np.full(len(steps), -np.inf)
    for leaf in range(len(steps)):
        slope = abs(weight[leaf]) * steps[leaf]
        if slope > 0:
            scores[leaf] = math.log(slope) + log_loss(gap[leaf] / slope)
    return scores


@compiled
def _restrict(tree: Tree, values: Floats, kept: Ints) -> Tree:
    zero, root = len(kept), len(tree.kind) - 1
    renumbered = np.full(len(tree.kind), zero)
    renumbered[kept] = np.arange(zero)
    kind, first = [CHANCE] * (zero + 1), [0] * (zero + 2)
    child, reward, weight, probability = [0][:0], [0.0][:0], [0.0][:0], [0.0][:0]
    for node in range(tree.num_leaves + 1, root + 1):
        edges = range(tree.first[node], tree.first[node + 1])
        live = node == root
        for edge in edges:
            live |= renumbered[tree.child[edge]] != zero
        if not live:
            continue
        constant = -1  # below the root, a choice needs only its best constant
        for edge in edges:
            below, fixed = renumbered[tree.child[edge]], tree.reward[edge]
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
