"""The baselines that use the planner's tree and posterior, but no value of computation."""

import copy
import math
from typing import Self

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.compiling import compiled
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.policies.base import SelectionRule
from gpvoc.core.tree.backup import CHANCE, Tree, node_values
from gpvoc.core.voc.clark import independent_back_up
from gpvoc.gp.belief import Belief

# A descent may end at a known value, or at a leaf that is not allowed. After this many such
# descents, a leaf is chosen at random.
ATTEMPTS = 16


class Uniform(SelectionRule):
    """Leaves at random, `"uniform"`. It shows what the tree and the belief achieve on their own."""

    name = "uniform"

    def select(self, state: KnowledgeState) -> int | None:
        return state.best(np.zeros(state.num_leaves))


class Thompson(SelectionRule):
    """Thompson sampling (Bai et al., 2013), `"thompson"`: descend by draws of the nodes' values."""

    name = "thompson"

    def select(self, state: KnowledgeState) -> int | None:
        tree = state.tree
        belief = state.belief
        rng = state.rng
        zeros = np.zeros(len(tree.kind))
        for _ in range(ATTEMPTS):
            draw = belief.means + np.sqrt(belief.variances) * rng.standard_normal(tree.num_leaves)
            values = node_values(tree, draw)
            leaf = _descend(tree, values, zeros, zeros.copy(), rng.random(len(tree.kind)))
            if leaf < tree.num_leaves and state.allowed[leaf]:
                return leaf
        return Uniform().select(state)


class BayesUct(SelectionRule):
    """Bayes-UCT (Tesauro et al., 2010), `"bayes-uct"`: descend by μ + σ√(2 ln N) of each node."""

    name = "bayes-uct"
    _tree: Tree | None = None
    _visits = np.zeros(0)

    def for_new_search(self, exploration: float | None) -> Self:
        return copy.copy(self)

    def select(self, state: KnowledgeState) -> int | None:
        tree = state.tree
        belief = state.belief
        if tree is not self._tree:
            self._tree = tree
            self._visits = np.zeros(len(tree.kind))
        means, variances = independent_back_up(tree, belief.means, belief.variances)
        for _ in range(ATTEMPTS):
            leaf = _descend(tree, means, variances, self._visits, state.rng.random(len(means)))
            if leaf < tree.num_leaves and state.allowed[leaf]:
                return leaf
        return Uniform().select(state)

    def values(self, tree: Tree, belief: Belief, dynamic: Floats) -> Floats:
        means = independent_back_up(tree, belief.means, belief.variances)[0]
        edges = slice(tree.first[-2], None)
        return tree.reward[edges] + tree.weight[edges] * means[tree.child[edges]]


@compiled
def _descend(tree: Tree, means: Floats, variances: Floats, visits: Floats, uniforms: Floats) -> int:
    """Return the leaf or constant node that is reached by following upper confidence bounds.

    With variances of 0, it simply follows the best values.

    Args:
        visits: `[nodes]` how often each node has been passed. It is updated in place.
        uniforms: `[nodes]` random numbers, which decide the outcomes of chance nodes and break
            ties.
    """
    node = len(means) - 1
    while node > tree.num_leaves:
        visits[node] += 1
        first = tree.first[node]
        width = tree.first[node + 1] - tree.first[node]
        taken = first
        if tree.kind[node] == CHANCE:
            remaining = uniforms[node] - tree.probability[first]
            while remaining > 0 and taken + 1 < first + width:
                taken += 1
                remaining -= tree.probability[taken]
        else:
            best = -np.inf
            exploration = 2 * math.log(max(visits[node], 2.0))
            for turn in range(width):
                edge = first + (int(uniforms[node] * width) + turn) % width
                child = tree.child[edge]
                weight = tree.weight[edge]
                score = tree.kind[node] * (tree.reward[edge] + weight * means[child])
                score += abs(weight) * math.sqrt(exploration * variances[child])
                if score > best:
                    best = score
                    taken = edge
        node = tree.child[taken]
    return node
