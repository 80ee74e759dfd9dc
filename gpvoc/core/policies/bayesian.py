"""Baselines that use the planner's tree and posterior, but no value of computation."""

import math

import numpy as np

from gpvoc.arrays import Floats, compiled
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.policies.base import Policy
from gpvoc.core.tree.backup import CHANCE, Tree, node_values
from gpvoc.core.voc.clark import independent_back_up

ATTEMPTS = 16  # a descent may end at a known value, where there is nothing to sample


class Uniform(Policy):
    """Leaves at random: what the tree and the belief achieve on their own."""

    def choose(self, state: KnowledgeState) -> int | None:
        return state.any_leaf()


class Thompson(Policy):
    """Draw each node's value from its posterior, and descend by the draws (Bai et al., 2013)."""

    def choose(self, state: KnowledgeState) -> int | None:
        tree, belief, rng = state.tree, state.belief, state.rng
        nothing = np.zeros(len(tree.kind))
        for _ in range(ATTEMPTS):
            draw = belief.means + np.sqrt(belief.variances) * rng.standard_normal(tree.num_leaves)
            values = node_values(tree, draw)
            leaf = _descend(tree, values, nothing, nothing.copy(), rng.random(len(tree.kind)))
            if leaf < tree.num_leaves and state.allowed[leaf]:
                return leaf
        return state.any_leaf()


class BayesUct(Policy):
    """Descend by μ + σ√(2 ln N), with Gaussians backed up the tree (Tesauro et al., 2010)."""

    def __init__(self) -> None:
        self._tree: Tree | None = None
        self._visits = np.zeros(0)

    def choose(self, state: KnowledgeState) -> int | None:
        tree, belief = state.tree, state.belief
        if tree is not self._tree:
            self._tree, self._visits = tree, np.zeros(len(tree.kind))
        means, variances = independent_back_up(tree, belief.means, belief.variances)
        for _ in range(ATTEMPTS):
            leaf = _descend(tree, means, variances, self._visits, state.rng.random(len(means)))
            if leaf < tree.num_leaves and state.allowed[leaf]:
                return leaf
        return state.any_leaf()

    def values(self, state: KnowledgeState, dynamic: Floats) -> Floats:
        tree, belief = state.tree, state.belief
        means = independent_back_up(tree, belief.means, belief.variances)[0]
        edges = slice(tree.first[-2], None)
        return tree.reward[edges] + tree.weight[edges] * means[tree.child[edges]]


@compiled
def _descend(tree: Tree, means: Floats, variances: Floats, visits: Floats, uniforms: Floats) -> int:
    """Follow upper bounds from the root. `uniforms` settle chance and ties at each node."""
    node = len(means) - 1
    while node > tree.num_leaves:
        visits[node] += 1
        first, width = tree.first[node], tree.first[node + 1] - tree.first[node]
        taken = first
        if tree.kind[node] == CHANCE:
            remaining = uniforms[node] - tree.probability[first]
            while remaining > 0 and taken + 1 < first + width:
                taken += 1
                remaining -= tree.probability[taken]
        else:
            best, boldness = -np.inf, 2 * math.log(max(visits[node], 2.0))
            for turn in range(width):
                edge = first + (int(uniforms[node] * width) + turn) % width
                child, weight = tree.child[edge], tree.weight[edge]
                score = tree.kind[node] * (tree.reward[edge] + weight * means[child])
                score += abs(weight) * math.sqrt(boldness * variances[child])
                if score > best:
                    best, taken = score, edge
        node = tree.child[taken]
    return node
