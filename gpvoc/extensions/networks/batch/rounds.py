"""One round of a batch's search: each root picks a step, and takes in what the model says of it.

Root i has the nodes from i times `size` on. Its k-th evaluation adds its k-th node, and the edge
with the same number leads there. The kernels take a range of rows, so threads can share them out.
"""

from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.compiling import without_gil
from gpvoc.core.target import improved_policy
from gpvoc.extensions.networks.backup import back_up, settle
from gpvoc.extensions.networks.layout import (
    DECISION,
    EXACT,
    NONE,
    Tree,
    add_edge,
    add_evaluation,
    add_logits,
    add_node,
    untried_action,
)
from gpvoc.extensions.networks.root import LOGIT, MEAN, NOTHING, VARIANCE, decide, most_valuable

# The rows of `Forest.picks`.
ROOT = 0  # its row in the batch
PARENT = 1  # the node that the step starts from
STATE = 2  # the number of that node's state, or NONE if the root needs no more steps
ACTION = 3


class Forest(NamedTuple):
    """A tree for each of `B` roots, in one set of arrays.

    Attributes:
        size: The room for nodes in each tree.
        counts: `[B]` the nodes that each has.
        first_actions: `[B]` random actions, from which on ties between logits are broken.
    """

    tree: Tree
    size: int
    counts: Ints
    first_actions: Ints


class Outputs(NamedTuple):
    """What the model has given for `n` steps: `[n, A]` logits, and `[n]` of the rest."""

    rewards: Floats
    discounts: Floats
    logits: np.ndarray
    values: Floats


@without_gil
def grow(
    start: int, stop: int, forest: Forest, picks: Ints, outputs: Outputs, first_state: int
) -> None:
    """Add a node for each step and back it up, or plant the roots if there are no parents."""
    tree = forest.tree
    for row in range(start, stop):
        root = picks[ROOT, row]
        parent = picks[PARENT, row]
        number = root * forest.size + forest.counts[root]
        forest.counts[root] += 1
        discount = outputs.discounts[row]
        if discount == 0:
            add_node(tree, number, EXACT, 1)
            tree.nodes[number].evaluation = 0.0
        else:
            add_node(tree, number, DECISION, 1)
            add_evaluation(tree, number, outputs.values[row])
            add_logits(tree, number, number * outputs.logits.shape[1], outputs.logits[row])
        tree.nodes[number].state = first_state + row
        if parent != NONE:
            reward = outputs.rewards[row]
            add_edge(tree, number, parent, number, picks[ACTION, row], reward, discount)
            back_up(tree, number)


@without_gil
def pick(start: int, stop: int, forest: Forest, picks: Ints) -> None:
    """Find each root's next step: down from its action of highest VOC, to an untried action."""
    tree = forest.tree
    for row in range(start, stop):
        root = picks[ROOT, row]
        parent = root * forest.size
        edge = most_valuable(tree, parent)
        if edge == NOTHING:
            picks[STATE, row] = NONE
            continue
        while edge != NONE:
            parent = tree.edges[edge].child
            edge = tree.nodes[parent].best_edge
        picks[PARENT, row] = parent
        picks[STATE, row] = tree.nodes[parent].state
        picks[ACTION, row] = untried_action(tree, parent, forest.first_actions[root])


@without_gil
def settle_trees(start: int, stop: int, forest: Forest) -> None:
    """Bring every node below the roots in step with a new model."""
    for root in range(start, stop):
        for place in range(forest.counts[root] - 1, 0, -1):
            settle(forest.tree, root * forest.size + place)


@without_gil
def conclude(
    start: int, stop: int, forest: Forest, best: Ints, actions: Floats, policy: Floats
) -> None:
    """Write each root's `[B]` best action, the `[B, 4, A]` beliefs, and the `[B, A]` target."""
    for root in range(start, stop):
        own = actions[root]
        best[root] = decide(forest.tree, root * forest.size, forest.counts[root], own)
        model = forest.tree.model[0]
        improved_policy(own[LOGIT], own[MEAN], own[VARIANCE], model.low, model.high, policy[root])
