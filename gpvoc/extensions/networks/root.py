"""The root's actions: which one to look below next, and what each is worth in the end."""

import math

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.compiling import in_place
from gpvoc.core.voc.normal import log_loss
from gpvoc.extensions.networks.backup import (
    Belief,
    Level,
    level_of,
    proof_of,
    tried_belief,
    untried_belief,
)
from gpvoc.extensions.networks.layout import (
    NONE,
    Record,
    Tree,
    bounds_of,
    logits_of,
    relative_logit,
)

NOTHING = -2  # in place of an edge, where no evaluation could change the decision

# The rows of the `[4, actions]` array that describes a node's actions.
MEAN = 0  # -inf if it is ruled out
VARIANCE = 1
UPDATE = 2
LOGIT = 3


@in_place
def most_valuable(tree: Tree, number: int) -> int:
    """Return the root's edge to evaluate below, NONE for its best untried action, or NOTHING.

    An evaluation that moves an action's mean by σ̃ has the value of computation σ̃ loss(z). Here z σ̃
    is its distance from the best other action, and loss(z) is E[max(Z - z, 0)] for Z ~ N(0, 1).
    """
    root = tree.nodes[number]
    level = level_of(tree, root, False)
    untried = untried_belief(tree.model[0], root, level, root.untried_logit)
    if level.proven >= bounds_of(tree.model[0], root)[1]:
        # A win may lie a move away, and a player who always takes a slower one might never win.
        slow = tree.nodes[tree.edges[proof_of(tree, number)].child].steps > 0
        return NONE if slow and untried.mean > -np.inf else NOTHING
    first = untried.mean
    second = -np.inf
    following = root.first_edge
    while following != NONE:
        edge = tree.edges[following]
        following = edge.next_edge
        if edge.logit > -np.inf:
            mean = tried_belief(tree, root, level, edge, False).mean
            second = max(second, min(first, mean))
            first = max(first, mean)
    if second == -np.inf:  # with nothing to compare, a look still tells the root's value
        second = first
    chosen = NOTHING
    chosen_update = 0.0
    chosen_z = np.inf
    if untried.mean > -np.inf:
        chosen = NONE
        chosen_update = untried.update
        chosen_z = _distance(untried, first, second)
    following = root.first_edge
    while following != NONE:
        edge = tree.edges[following]
        if edge.logit > -np.inf:
            action = tried_belief(tree, root, level, edge, False)
            z = _distance(action, first, second)
            if action.update and _worth_more(action.update, z, chosen_update, chosen_z):
                chosen = following
                chosen_update = action.update
                chosen_z = z
        following = edge.next_edge
    return chosen


@in_place
def _distance(action: Belief, first: float, second: float) -> float:
    """Return how many updates lie between an action and the best of the others."""
    return (first - min(action.mean, second)) / action.update


@in_place
def _worth_more(update: float, z: float, other_update: float, other_z: float) -> bool:
    """Return whether update * loss(z) exceeds the same of another action.

    The logarithm of the loss falls faster than -z²/4 - 3z/4, which settles most comparisons.
    """
    if not other_update:
        return True
    update *= 1 - 1e-7  # the two leaders often tie, and rounding must not decide
    fall = (z - other_z) * (0.75 + 0.25 * (z + other_z))
    if z >= other_z and update <= other_update * (1 + fall):
        return False
    if z <= other_z and update * (1 - fall) > other_update:
        return True
    return math.log(update / other_update) > log_loss(other_z) - log_loss(z)


@in_place
def describe(tree: Tree, number: int, actions: Floats) -> None:
    """Write the belief about each of a node's actions into the columns of `[4, actions]`."""
    node = tree.nodes[number]
    level = level_of(tree, node, False)
    for action, logit in enumerate(logits_of(tree, node)):
        belief = untried_belief(tree.model[0], node, level, logit)
        _write(actions, action, belief, level, relative_logit(node, logit))
    following = node.first_edge
    while following != NONE:
        edge = tree.edges[following]
        following = edge.next_edge
        if edge.logit > -np.inf:
            belief = tried_belief(tree, node, level, edge, False)
            _write(actions, edge.action, belief, level, edge.logit)


@in_place
def _write(actions: Floats, action: int, belief: Belief, level: Level, logit: float) -> None:
    allowed = logit > -np.inf
    actions[MEAN, action] = belief.mean
    actions[VARIANCE, action] = belief.variance if allowed else 0.0
    if allowed and level.variance < np.inf:
        actions[VARIANCE, action] += belief.level_weight**2 * level.variance
    actions[UPDATE, action] = belief.update if allowed else 0.0
    actions[LOGIT, action] = logit


@in_place
def decide(tree: Tree, number: int, nodes: int, actions: Floats) -> int:
    """Describe a root's actions, and return the best.

    A trend is a straight line, and can promise more than any play would earn. So the means are
    clipped to what the tree's evaluations, rewards and discounts allow.

    Args:
        nodes: How many nodes the root's tree has, which follow each other from the root on.
    """
    root = tree.nodes[number]
    describe(tree, number, actions)
    means = actions[MEAN]
    favourite = _highest(means, 0)
    low, high = _reach(tree, number, nodes)
    least, most = bounds_of(tree.model[0], root)
    deviation = math.sqrt(tree.model[0].action_variance)
    following = root.first_edge
    while following != NONE:
        edge = tree.edges[following]
        following = edge.next_edge
        if actions[VARIANCE, edge.action]:
            onward = edge.discount * tree.nodes[edge.child].sign * root.sign
            one_end = edge.reward + onward * low
            other_end = edge.reward + onward * high
            floor = max(min(one_end, other_end), least)
            ceiling = min(max(one_end, other_end), most)
            means[edge.action] = _inside(means[edge.action], floor, ceiling, deviation)
    for action, logit in enumerate(logits_of(tree, root)):
        if logit > -np.inf and actions[VARIANCE, action]:
            means[action] = _inside(means[action], max(low, least), min(high, most), deviation)
    best = _highest(means, favourite)
    if actions[VARIANCE, best] == 0 and means[best] <= least:
        # A proven loss only ties with an action that looks as bad, but may yet be better.
        for action in range(len(means)):
            if actions[VARIANCE, action] and means[action] == means[best]:
                return action
    proof = proof_of(tree, number)
    if proof != NONE and means[tree.edges[proof].action] == means[best]:
        return tree.edges[proof].action
    return best


@in_place
def _highest(values: Floats, favourite: int) -> int:
    """Return the place of the highest value. A favourite wins a tie."""
    for place in range(len(values)):
        if values[place] > values[favourite]:
            favourite = place
    return favourite


@in_place
def _reach(tree: Tree, first: int, nodes: int) -> tuple[float, float]:
    """Return the range of values that a tree's evaluations, rewards and discounts allow.

    It holds every evaluation and every proof, and r + discount * value for each edge and each value
    in it. So it holds r / (1 - |discount|), which is what an edge earns if it is taken for ever.
    """
    low = np.inf
    high = -np.inf
    turns = False
    for number in range(first, first + nodes):
        node = tree.nodes[number]
        sign = node.sign * tree.nodes[first].sign
        if node.count:
            low = min(low, sign * node.evaluation)
            high = max(high, sign * node.evaluation)
        following = node.first_edge
        while following != NONE:
            edge = tree.edges[following]
            following = edge.next_edge
            child = tree.nodes[edge.child]
            turns |= edge.discount * node.sign * child.sign < 0
            earned = _earned(edge, child)
            if not math.isnan(earned):
                low = min(low, sign * earned)
                high = max(high, sign * earned)
    if low > high:
        return -np.inf, np.inf
    if turns:  # what one player has been seen to gain, the other might
        return min(low, -high), max(high, -low)
    return low, high


@in_place
def _earned(edge: Record, child: Record) -> float:
    """Return what an edge earns to the end, or if taken for ever; NaN if that says nothing."""
    if child.variance == 0:
        return edge.reward + edge.discount * child.mean
    return edge.reward / (1 - abs(edge.discount))


@in_place
def _inside(value: float, low: float, high: float, deviation: float) -> float:
    """Return a value within a range, whose ends only a proof may reach. Their order is kept."""
    margin = min(1e-5 * deviation, (high - low) / 2)
    if value > high - margin:
        return high - margin / (1 + (value - high + margin) / deviation)
    if value < low + margin:
        return low + margin / (1 + (low + margin - value) / deviation)
    return value
