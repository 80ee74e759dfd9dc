"""The arrays that hold one search's graph, or many roots' trees.

Nodes and edges are records, and refer to each other by their numbers. A node's edges are a linked
list, so the work at a node grows with the actions that were tried, and not with all that it has.

The conventions are mctx's. A node's value is for its own player, and an edge is worth
`reward + discount * value` to its parent's, so the discount is negative where the player changes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpvoc.compiling import in_place, inlined
from gpvoc.problem.guide import LOGIT_RANGE

NONE = -1  # in place of a node's or an edge's number

# The kinds of node.
DECISION = 0  # a state whose player chooses among its edges and its untried actions
AVERAGE = 1  # the outcomes of an action, or a forced move
SAMPLE = 2  # some of the outcomes of an action, of which more can be drawn
LEAF = 3  # a state that is evaluated once, and never looked below
PAYOFF = 4  # a terminal state whose payoff is noisy
EXACT = 5  # a state whose value is its `evaluation`, with no error

NODE = np.dtype(
    [
        ("evaluation", "f8"),  # the mean of its own evaluations; NaN without any
        ("mean", "f8"),  # of its value, given all the evaluations at and below it
        ("variance", "f8"),  # 0 for a proof, and infinite while nothing is known
        ("update", "f8"),  # σ̃ of the best next evaluation at or below it; 0 if there is none
        ("scale", "f4"),  # what its nearness to a bound leaves of every deviation
        ("top_logit", "f4"),  # the highest of all its logits
        ("untried_logit", "f4"),  # the highest that has no edge; -inf if there is none
        ("logits_at", "i4"),  # where its logits start in `Tree.logits`
        ("num_actions", "i4"),  # 0 until it has logits
        ("first_edge", "i4"),
        ("first_parent", "i4"),  # the first of the edges that lead to it
        ("best_edge", "i4"),  # the way to that next evaluation; NONE for a new edge
        ("next_due", "i4"),  # the next in the queue of a back-up; NONE if it is not queued
        ("state", "i4"),  # its state's number among those that the owner keeps
        ("count", "i4"),  # of its evaluations
        ("steps", "i4"),  # from it to the end, along its proof
        ("busy", "i4"),  # its evaluations that are under way, and 1 more if one has failed
        ("kind", "i1"),
        ("sign", "i1"),  # -1 if the bounds of the return are for the other player
    ],
    align=True,
)

EDGE = np.dtype(
    [
        ("reward", "f8"),
        ("discount", "f8"),
        ("mass", "f8"),  # an outcome's probability, or how often it was drawn
        ("hint", "f8"),  # what a user's kernel expects of it, beyond its logit and its reward
        ("logit", "f4"),  # less its parent's top logit; -inf if it is ruled out
        ("action", "i4"),
        ("parent", "i4"),
        ("child", "i4"),
        ("next_edge", "i4"),  # of the same parent
        ("next_parent", "i4"),  # of the same child
    ],
    align=True,
)

# The parameters of the model in `backup.py`, which `calibration.py` learns, and the bounds.
MODEL = np.dtype(
    [
        ("action_variance", "f8"),  # τ²
        ("error_variance", "f8"),  # σ²
        ("outcome_variance", "f8"),  # among the outcomes of one action
        ("logit_slope", "f8"),  # α
        ("reward_slope", "f8"),  # β
        ("reward_per_logit", "f8"),  # κ
        ("reward_variance", "f8"),  # what an unknown reward adds to τ²
        ("lookahead_bias", "f8"),  # δ
        ("low", "f8"),
        ("high", "f8"),
    ]
)

# Even an evaluation at a bound has this share of the variance of one in the middle.
LEAST_VARIANCE = 0.3

Record = Any  # one element of an array of records, which compiled code changes in place


class Tree(NamedTuple):
    """Nodes, edges, the logits of the actions that have no edge yet, and one model for them all."""

    nodes: np.ndarray
    edges: np.ndarray
    logits: np.ndarray
    model: np.ndarray

    @classmethod
    def empty(cls, nodes: int, logits: int, model: np.ndarray) -> "Tree":
        """Return room for so many nodes, as many edges, and so many logits."""
        return cls(np.empty(nodes, NODE), np.empty(nodes, EDGE), np.empty(logits, "f4"), model)

    def with_room(self, nodes: int, edges: int, logits: int) -> "Tree":
        """Return the same tree, in arrays of at least these lengths."""
        return Tree(
            _longer(self.nodes, nodes),
            _longer(self.edges, edges),
            _longer(self.logits, logits),
            self.model,
        )


def _longer(array: np.ndarray, length: int) -> np.ndarray:
    if length <= len(array):
        return array
    longer = np.empty(2 * length, array.dtype)
    longer.view(np.uint8)[: array.nbytes] = array.view(
        np.uint8
    )  # records are copied field by field
    return longer


@in_place
def add_node(tree: Tree, number: int, kind: int, sign: int) -> None:
    """Start a node of which nothing is known."""
    node = tree.nodes[number]
    node.evaluation = np.nan
    node.mean = 0.0
    node.variance = np.inf
    node.update = 1.0
    node.scale = 1.0
    node.untried_logit = -np.inf
    node.num_actions = 0
    node.first_edge = NONE
    node.first_parent = NONE
    node.best_edge = NONE
    node.next_due = NONE
    node.count = 0
    node.steps = 0
    node.busy = 0
    node.kind = kind
    node.sign = sign


@in_place
def add_edge(
    tree: Tree, number: int, parent: int, child: int, action: int, reward: float, discount: float
) -> None:
    """Join two nodes. If the parent has logits, the action's own moves to the edge."""
    edge = tree.edges[number]
    above = tree.nodes[parent]
    below = tree.nodes[child]
    edge.reward = reward
    edge.discount = discount
    edge.mass = 1.0
    edge.hint = 0.0
    edge.logit = 0.0
    edge.action = action
    edge.parent = parent
    edge.child = child
    edge.next_edge = above.first_edge
    above.first_edge = number
    edge.next_parent = below.first_parent
    below.first_parent = number
    if above.num_actions:
        _take_logit(tree, above, edge)
        above.untried_logit = _highest(logits_of(tree, above))


@in_place
def add_evaluation(tree: Tree, number: int, value: float) -> None:
    """Count one more evaluation of a node, and find its scale.

    An outcome of mean v between two bounds has a variance of at most (v - low)(high - v). The
    networks' errors are taken to shrink in step with that.
    """
    node = tree.nodes[number]
    low, high = bounds_of(tree.model[0], node)
    node.count += 1
    if node.count == 1:
        node.evaluation = value
    else:
        node.evaluation += (value - node.evaluation) / node.count
    if 0 < high - low < np.inf:
        share = min(max((node.evaluation - low) / (high - low), 0.0), 1.0)
        node.scale = math.sqrt(LEAST_VARIANCE + (1 - LEAST_VARIANCE) * 4 * share * (1 - share))


@in_place
def add_logits(tree: Tree, number: int, start: int, logits: np.ndarray) -> None:
    """Give a node its actions' logits, which are kept in `tree.logits` from `start` on."""
    node = tree.nodes[number]
    node.logits_at = start
    node.num_actions = len(logits)
    kept = logits_of(tree, node)
    for action in range(len(logits)):
        kept[action] = logits[action]
    node.top_logit = _highest(kept)
    node.untried_logit = node.top_logit
    if node.first_edge != NONE:
        following = node.first_edge
        while following != NONE:
            _take_logit(tree, node, tree.edges[following])
            following = tree.edges[following].next_edge
        node.untried_logit = _highest(kept)


@in_place
def untried_action(tree: Tree, number: int, start: int) -> int:
    """Return a node's untried action of highest logit. Of equals, it is the first from `start`."""
    node = tree.nodes[number]
    logits = logits_of(tree, node)
    action = start
    while logits[action] != node.untried_logit:
        action += 1
        if action == len(logits):
            action = 0
    return action


@inlined
def logits_of(tree: Tree, node: Record) -> np.ndarray:
    """Return a node's logits as they were given, with -inf for the actions that have an edge."""
    return tree.logits[node.logits_at : node.logits_at + node.num_actions]


@in_place
def relative_logit(node: Record, logit: float) -> float:
    """Return a logit less the node's highest, or -inf if it rules its action out.

    Very low logits say no more than low ones. A thousand below the best can only be a mask, such
    as -1e9, and the model must never be asked to take that action.
    """
    below = logit - node.top_logit
    if below < -1000:
        return -np.inf
    return max(below, -LOGIT_RANGE)


@in_place
def bounds_of(model: Record, node: Record) -> tuple[float, float]:
    """Return the least and the most that a node can be worth to its player."""
    if node.sign < 0:
        return -model.high, -model.low
    return model.low, model.high


@in_place
def _take_logit(tree: Tree, node: Record, edge: Record) -> None:
    logits = logits_of(tree, node)
    edge.logit = relative_logit(node, logits[edge.action])
    logits[edge.action] = -np.inf


@in_place
def _highest(logits: np.ndarray) -> float:
    highest = np.float32(-np.inf)
    for logit in logits:
        highest = max(highest, logit)
    return float(highest)
