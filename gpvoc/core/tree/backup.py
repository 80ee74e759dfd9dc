"""The partial search tree as flat arrays, and the sweeps over it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpvoc.arrays import Floats, Ints
from gpvoc.compiling import compiled, in_place, inlined

# These are the kinds of node. The code relies on their values: multiplying by the kind turns a
# minimum into a maximum, and only a chance node's is 0.
MAX = 1
MIN = -1
CHANCE = 0


class Tree(NamedTuple):
    """A directed acyclic graph that turns leaf values into the root's value.

    Nodes `0` to `m - 1` are the leaves, and node `m` is the constant 0. Children come before
    their parents, so the root is last. Node `i` has edges `first[i]` up to `first[i + 1]`, and an
    edge is worth `reward + weight * value[child]`. A node takes the maximum, the minimum or the
    expectation of its edges.

    Values are those of the player at the root, which is therefore always a max node. Its edges
    are the root actions, in order.
    """

    num_leaves: int
    kind: Ints
    first: Ints
    child: Ints
    reward: Floats
    weight: Floats
    probability: Floats

    @property
    def num_actions(self) -> int:
        return int(self.first[-1] - self.first[-2])

    @property
    def convex(self) -> bool:
        """Whether the root's value is convex in the leaves' values."""
        return bool(self.kind.min() != MIN)

    @property
    def deterministic(self) -> bool:
        """Whether the root's value is simply the best of the paths to its leaves."""
        return bool(self.kind[self.num_leaves + 1 :].min() == MAX)


class Edge(NamedTuple):
    """An edge of the tree, which is worth `reward + weight * value[child]`."""

    child: int
    reward: float = 0.0
    weight: float = 1.0
    probability: float = 1.0


class TreeBuilder:
    """Collects nodes from the leaves upward."""

    def __init__(self, num_leaves: int) -> None:
        self.zero = num_leaves
        self._kind = [CHANCE] * (num_leaves + 1)
        self._first = [0] * (num_leaves + 2)
        self._edges: list[Edge] = []

    def add(self, kind: int, edges: Sequence[Edge]) -> int:
        self._kind.append(kind)
        self._edges += edges
        self._first.append(len(self._edges))
        return len(self._kind) - 1

    def finish(self) -> Tree:
        """Return the tree whose root is the node added last."""
        child, reward, weight, probability = zip(*self._edges, strict=True)
        kind, first, children = (np.array(c, np.int64) for c in (self._kind, self._first, child))
        rewards, weights, chances = (np.array(c, np.float64) for c in (reward, weight, probability))
        return Tree(self.zero, kind, first, children, rewards, weights, chances)


def choice_among(count: int, sign: int) -> Tree:
    """Return the tree in which each root action is a leaf."""
    kind = np.full(count + 2, CHANCE)
    first = np.zeros(count + 3, np.int64)
    kind[-1] = MAX
    first[-1] = count
    ones = np.ones(count)
    return Tree(count, kind, first, np.arange(count), np.zeros(count), sign * ones, ones)


@in_place
def sweep(tree: Tree, values: Floats) -> None:
    """Fill in the inner nodes of `values`, `[nodes, draws]`, from its leaves.

    In plain form, each node in turn takes the maximum, the minimum or the sum over its edges of

        probability * (reward + weight * values[child]).

    The probability is 1 except below a chance node. The loop over the draws is innermost, so that
    it vectorises.
    """
    draws = values.shape[1]
    for i in range(draws):
        values[tree.num_leaves, i] = 0.0
    for node in range(tree.num_leaves + 1, len(tree.kind)):
        kind = tree.kind[node]
        first = tree.first[node]
        last = tree.first[node + 1]
        result = values[node]
        first_child = values[tree.child[first]]
        first_intercept, first_slope = edge_line(tree, first)
        if last == first + 1:
            for i in range(draws):
                result[i] = first_intercept + first_slope * first_child[i]
        for edge in range(first + 1, last):
            next_child = values[tree.child[edge]]
            intercept, slope = edge_line(tree, edge)
            # Most nodes have just two edges, so the first two are combined in one pass.
            if edge == first + 1:
                for i in range(draws):
                    result[i] = _combine(
                        kind,
                        first_intercept + first_slope * first_child[i],
                        intercept + slope * next_child[i],
                    )
            else:
                for i in range(draws):
                    result[i] = _combine(kind, result[i], intercept + slope * next_child[i])


@inlined
def edge_line(tree: Tree, edge: int) -> tuple[float, float]:
    """Return the intercept and slope of what an edge adds to its node, given its child's value."""
    return tree.probability[edge] * tree.reward[edge], tree.probability[edge] * tree.weight[edge]


@inlined
def _combine(kind: int, one: float, two: float) -> float:
    if kind == MAX:
        return one if one > two else two
    if kind == MIN:
        return one if one < two else two
    return one + two


@compiled
def back_up(tree: Tree, leaf_values: Floats) -> Floats:
    """Return the value of every node, `[nodes, draws]`, for leaf values `[m, draws]`."""
    values = np.empty((len(tree.kind), leaf_values.shape[1]))
    for leaf in range(tree.num_leaves):
        for i in range(leaf_values.shape[1]):
            values[leaf, i] = leaf_values[leaf, i]
    sweep(tree, values)
    return values


@compiled
def node_values(tree: Tree, leaf_values: Floats) -> Floats:
    """Return the `[nodes]` values of every node for one set of `[m]` leaf values."""
    return back_up(tree, leaf_values.reshape(-1, 1)).ravel()


def edge_values(tree: Tree, values: Floats, node: int | None = None) -> Floats:
    """Return the `[edges, draws]` values of a node's edges, by default the root's."""
    node = len(tree.kind) - 1 if node is None else node
    edges = slice(tree.first[node], tree.first[node + 1])
    return tree.reward[edges, None] + tree.weight[edges, None] * values[tree.child[edges]]


def back_up_tensor(tree: Tree, leaf_values: Tensor) -> Tensor:
    """Return the `[..., actions]` values of the root's actions for `[..., m]` leaf values."""
    *batch, m = leaf_values.shape
    columns = leaf_values.detach().reshape(math.prod(batch), m).T.contiguous().numpy()
    values = edge_values(tree, back_up(tree, columns))
    return torch.from_numpy(values.T).reshape(*batch, tree.num_actions)


@compiled
def influence(tree: Tree, values: Floats) -> tuple[Floats, Floats]:
    """Return `[nodes]` gaps and weights, which say how much each node matters to the root.

    A node's gap is the least value that the players give up, in all, by choosing the actions that
    lead to it. It is 0 on the best line of play. Its weight is the product of the edges' weights
    and probabilities along that path: if the path is played, the root's value changes by the weight
    times any change in the node's.

    Args:
        values: `[nodes]`, from `node_values`.
    """
    gap = np.full(len(values), np.inf)
    weight = np.zeros(len(values))
    gap[-1] = 0.0
    weight[-1] = 1.0
    for node in range(len(values) - 1, tree.num_leaves, -1):
        for edge in range(tree.first[node], tree.first[node + 1]):
            child = tree.child[edge]
            via = gap[node]
            if tree.kind[node] != CHANCE:
                value = tree.reward[edge] + tree.weight[edge] * values[child]
                via += abs(weight[node] * (values[node] - value))
            if via < gap[child]:
                gap[child] = via
                weight[child] = weight[node] * tree.weight[edge] * tree.probability[edge]
    return gap, weight
