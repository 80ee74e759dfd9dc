"""Normal beliefs about states, passed from their evaluations up to the root.

A state s has the evaluation v from the value network. One of its actions has the reward r, and the
logit l, less the state's highest. The model is

    Q(s, a) = level(s) + α l + β (r - κ l - m(s)) + N(0, τ²),
    v(s)    = max Q(s, ·) - δ + N(0, σ²).

The *level* is an unknown baseline that a state's actions share. The terms after it are the action's
*trend*: κ l is the reward that the logit predicts, and m(s) is the mean of r - κ l over the state's
actions. A user's kernel adds a `hint`. Until an action is tried, its reward is unknown and adds to
τ². `layout.MODEL` has the parameters' names. Near a bound of the return, α, δ, τ and σ are all
multiplied by the node's `scale`, which `layout.add_evaluation` gives.

The belief about an action's child is a measurement of Q. The action's own belief lies between that
and its level plus trend, the nearer to the measurement the surer that is.

A state is worth its best action's mean, averaged with its own evaluation by their precisions. That
is the static value φ of Sezener and Dayan (2020). Their dynamic value ψ, the mean of the maximum,
would be right if errors were independent. But a network errs alike in a state and in its children,
and ψ then credits a player for every action that is merely unsure.

A node's *update* σ̃ is the standard deviation of the change that the best next evaluation below it
would bring to its mean. The knowledge gradient is a function of it.
"""

import math
from typing import NamedTuple

import numpy as np

from gpvoc.compiling import in_place, inner
from gpvoc.extensions.networks.layout import (
    AVERAGE,
    DECISION,
    EXACT,
    LEAF,
    NONE,
    SAMPLE,
    Record,
    Tree,
    bounds_of,
    relative_logit,
)
from gpvoc.extensions.networks.maximum import larger

# An action that is all but sure not to be the best keeps this chance, so that it can be reached.
LEAST_CHANCE = 1e-9


class Level(NamedTuple):
    """What a state's actions and its evaluation say of its level.

    Attributes:
        mean: With `variance`, the belief about the level.
        mean_below: With `variance_below`, the same without the state's own evaluation. That
            variance is infinite if no action has been evaluated.
        mean_reward: The mean of r - γ l over the actions that have an edge.
        proven: The highest value that is proven for an action, or -inf.
    """

    mean: float
    variance: float
    mean_below: float
    variance_below: float
    mean_reward: float
    proven: float


class Belief(NamedTuple):
    """The belief about an action's value.

    Attributes:
        variance: That which would be left if the level were known.
        level_weight: How far the mean rests on the level, and not on looks below the action.
    """

    mean: float
    variance: float
    update: float
    level_weight: float


class Lookahead(NamedTuple):
    """What a state's unproven actions say of its value, without its own evaluation.

    Attributes:
        mean: -inf if it has no such action.
        variance: Infinite if none has been evaluated.
        edge: The one below which the next evaluation has that `update`; NONE for a new one.
    """

    mean: float
    variance: float
    update: float
    edge: int


@in_place
def back_up(tree: Tree, number: int) -> None:
    """Settle a node, and then all that lie above it, short of a root.

    A state that is reached in several ways has several parents, so they wait in a queue. That is
    a linked list through `next_due`, whose tail points to itself.
    """
    last = number
    tree.nodes[last].next_due = last
    while True:
        node = tree.nodes[number]
        following = node.first_parent
        if following != NONE:
            settle(tree, number)
        while following != NONE:
            parent = tree.edges[following].parent
            if tree.nodes[parent].next_due == NONE:
                tree.nodes[last].next_due = parent
                tree.nodes[parent].next_due = parent
                last = parent
            following = tree.edges[following].next_parent
        due = node.next_due
        node.next_due = NONE
        if number == last:
            return
        number = due


@in_place
def settle_all(tree: Tree, numbers: np.ndarray) -> None:
    """Settle nodes in an order that has children before their parents."""
    for number in numbers:
        settle(tree, number)


@in_place
def settle(tree: Tree, number: int) -> None:
    """Bring a node's mean, variance and update in step with its children's."""
    node = tree.nodes[number]
    if node.kind == DECISION and node.num_actions:
        _settle_decision(tree, number)
    elif node.kind == EXACT:
        node.mean = node.evaluation
        node.variance = 0.0
        node.update = 0.0
    elif node.first_edge != NONE and (node.kind == AVERAGE or node.kind == SAMPLE):
        _settle_average(tree, node)
    elif node.count == 0 or node.kind == DECISION:
        node.variance = np.inf
        node.update = 0.0 if node.busy else 1.0
    else:
        error = error_of(tree.model[0], node)
        node.mean = node.evaluation
        node.variance = error
        node.update = 0.0
        if node.kind != LEAF:  # a payoff, which repeats make surer
            node.variance = error / node.count
            node.update = node.variance / math.sqrt(node.variance + error) / (1 + node.busy)


@inner
def error_of(model: Record, node: Record) -> float:
    """Return the variance of the error in a node's evaluation."""
    return model.error_variance * node.scale**2


@inner
def measured(tree: Tree, edge: Record, one_step: bool) -> tuple[float, float]:
    """Return the mean and variance of what is known below an edge, for its parent's player.

    Args:
        one_step: Whether to go by the child's evaluation alone, as the calibration does.
    """
    child = tree.nodes[edge.child]
    if edge.discount == 0:
        return edge.reward, 0.0
    if one_step and child.variance > 0:
        if math.isnan(child.evaluation):
            return 0.0, np.inf
        error = error_of(tree.model[0], child)
        return edge.reward + edge.discount * child.evaluation, edge.discount**2 * error
    return edge.reward + edge.discount * child.mean, edge.discount**2 * child.variance


@inner
def level_of(tree: Tree, node: Record, one_step: bool) -> Level:
    """Return the belief about a state's level. Proven actions say nothing of it."""
    model = tree.model[0]
    spread = model.action_variance * node.scale**2
    proven = -np.inf
    favourite = -np.inf
    rewards = 0.0
    count = 0
    total = 0.0
    precision = 0.0
    following = node.first_edge
    while following != NONE:
        edge = tree.edges[following]
        following = edge.next_edge
        if edge.logit == -np.inf:
            continue
        value, variance = measured(tree, edge, one_step)
        if variance == 0:
            proven = max(proven, value)
            continue
        trend = trend_of(model, node, edge, 0.0)
        favourite = max(favourite, trend)
        rewards += edge.reward - model.reward_per_logit * node.scale * edge.logit
        count += 1
        weight = 1 / (spread + variance)
        total += weight * (value - trend)
        precision += weight
    mean_reward = rewards / max(count, 1)
    shift = model.reward_slope * mean_reward
    variance_below = 1 / precision
    below = total * variance_below + shift if precision else 0.0
    error = error_of(model, node)
    untried = relative_logit(node, node.untried_logit)
    favourite = max(favourite - shift, model.logit_slope * node.scale * untried)
    # The evaluation measures the action of highest trend, unless a proven action accounts for it.
    if favourite == -np.inf or not node.evaluation > proven + math.sqrt(error):
        return Level(below, variance_below, below, variance_below, mean_reward, proven)
    suggested = node.evaluation + model.lookahead_bias * node.scale - favourite
    weight = 1 / (error + spread + model.reward_variance)
    variance = 1 / (precision + weight)
    mean = (below * precision + suggested * weight) * variance
    return Level(mean, variance, below, variance_below, mean_reward, proven)


@inner
def trend_of(model: Record, node: Record, edge: Record, mean_reward: float) -> float:
    logit = node.scale * edge.logit
    surprise = edge.reward - model.reward_per_logit * logit - mean_reward
    return model.logit_slope * logit + model.reward_slope * surprise + edge.hint


@inner
def tried_belief(tree: Tree, node: Record, level: Level, edge: Record, one_step: bool) -> Belief:
    """Return the belief about an action that has an edge, and is not ruled out."""
    model = tree.model[0]
    value, variance = measured(tree, edge, one_step)
    if variance == 0:
        return Belief(value, 0.0, 0.0, 0.0)
    spread = model.action_variance * node.scale**2
    expected = level.mean + trend_of(model, node, edge, level.mean_reward)
    update = abs(edge.discount) * tree.nodes[edge.child].update
    if variance == np.inf:
        first_update = spread / math.sqrt(spread + error_of(model, node))
        return Belief(expected, spread, first_update if update else 0.0, 1.0)
    precision = 1 / (spread + variance)
    own = spread * precision
    pull = variance * precision
    return Belief(value + pull * (expected - value), own * variance, own * update, pull)


@inner
def untried_belief(model: Record, node: Record, level: Level, logit: float) -> Belief:
    """Return the belief about an action that has no edge. Its mean is -inf if it is ruled out."""
    variance = model.action_variance * node.scale**2 + model.reward_variance
    mean = level.mean + model.logit_slope * node.scale * relative_logit(node, logit)
    return Belief(mean, variance, variance / math.sqrt(variance + error_of(model, node)), 1.0)


@inner
def look_ahead(tree: Tree, node: Record, level: Level, one_step: bool) -> Lookahead:
    """Return the value of a state's best unproven action, and where to look next.

    Of the untried actions, only that of the highest logit takes part. The maximum's variance, and
    each action's chance p of being the best, come from Clark's formulas. A look below an action
    changes the maximum with a variance of about p σ̃², and the next one goes where that is highest.
    """
    model = tree.model[0]
    best = untried_belief(model, node, level, node.untried_logit)
    static = best.mean
    mean = best.mean
    variance = best.variance
    level_weight = 1.0
    change = best.update**2 if mean > -np.inf else 0.0
    chosen = NONE
    chosen_variance = best.variance
    following = node.first_edge
    while following != NONE:
        edge = tree.edges[following]
        if edge.logit > -np.inf:
            action = tried_belief(tree, node, level, edge, one_step)
            if action.variance > 0:
                static = max(static, action.mean)
                mean, variance, kept = larger(mean, variance, action.mean, action.variance)
                level_weight = kept * level_weight + (1 - kept) * action.level_weight
                change *= kept + LEAST_CHANCE
                own_change = (1 - kept + LEAST_CHANCE) * action.update**2
                if own_change > change:
                    change = own_change
                    chosen = following
                    chosen_variance = action.variance
        following = edge.next_edge
    error = error_of(model, node)
    if level.variance_below == np.inf:
        # The first evaluation below is a second reading of this node's value. The two differ by
        # both their errors, by that action's own part, and by about half as much of the best's.
        update = error / math.sqrt(2 * error + 1.5 * chosen_variance) if change else 0.0
        return Lookahead(static, np.inf, update, chosen)
    through_level = level_weight**2 * level.variance_below
    if change:
        surprise = level.variance_below + error + chosen_variance
        change += through_level * (level.variance_below / surprise)
    static += level_weight * (level.mean_below - level.mean)
    return Lookahead(static, variance + through_level, math.sqrt(change), chosen)


@in_place
def _settle_decision(tree: Tree, number: int) -> None:
    node = tree.nodes[number]
    model = tree.model[0]
    low, high = bounds_of(model, node)
    level = level_of(tree, node, False)
    mean, variance, update, node.best_edge = look_ahead(tree, node, level, False)
    if mean == -np.inf or level.proven >= high:
        node.mean = level.proven
        node.variance = 0.0
        node.update = 0.0
        node.steps = 1 + tree.nodes[tree.edges[proof_of(tree, number)].child].steps
        return
    error = error_of(model, node)
    if node.count and variance == np.inf:
        mean = node.evaluation
        variance = error
    elif node.count:
        gain = error / (error + variance)
        # The bias comes of the evaluations below, so it fades as they give way to proofs.
        bias = model.lookahead_bias * node.scale * math.sqrt(min(variance / error, 1.0))
        gap = mean - bias - node.evaluation
        mean = node.evaluation + gain * gap
        variance *= gain
        update *= gain
    if level.proven > -np.inf and variance < np.inf:
        _, variance, kept = larger(mean, variance, level.proven, 0.0)
        update *= math.sqrt(kept + LEAST_CHANCE)
    node.mean = min(max(mean, level.proven, low), high)
    # Neither may dwindle to 0, which stands for a proof, or for nothing to evaluate.
    node.variance = max(variance, 1e-30 * error)
    node.update = max(update, 1e-30 * math.sqrt(error)) if update else 0.0


@in_place
def proof_of(tree: Tree, number: int) -> int:
    """Return the best proven edge, or NONE. Of equals, the fastest win or the slowest loss."""
    chosen = NONE
    best = (-np.inf, 0)
    following = tree.nodes[number].first_edge
    while following != NONE:
        edge = tree.edges[following]
        value, variance = measured(tree, edge, False)
        steps = tree.nodes[edge.child].steps
        rank = (value, -steps if value > 0 else steps)
        if variance == 0 and edge.logit > -np.inf and rank >= best:
            chosen = following
            best = rank
        following = edge.next_edge
    return chosen


@in_place
def _settle_average(tree: Tree, node: Record) -> None:
    """Average over outcomes. Those not yet evaluated are taken to be like the others that go on."""
    model = tree.model[0]
    sampled = node.kind == SAMPLE
    total = 0.0  # the mass of all outcomes
    ended = 0.0  # of those that are proven, and of which no more can be drawn
    seen = 0.0  # of the others, that have a value
    evaluated = 0.0  # of those that have an evaluation of their own, or a proof
    ended_sum = 0.0
    seen_sum = 0.0
    evaluated_sum = 0.0
    seen_variance = 0.0
    seen_squares = 0.0
    unseen_squares = 0.0
    node.steps = 0
    following = node.first_edge
    while following != NONE:
        edge = tree.edges[following]
        following = edge.next_edge
        total += edge.mass
        value, variance = measured(tree, edge, False)
        if variance == 0 and not sampled:
            ended += edge.mass
            ended_sum += edge.mass * value
            node.steps = max(node.steps, tree.nodes[edge.child].steps + 1)
        elif variance < np.inf:
            seen += edge.mass
            seen_sum += edge.mass * value
            seen_variance += edge.mass**2 * variance
            seen_squares += edge.mass**2
        else:
            unseen_squares += edge.mass**2
        value, variance = measured(tree, edge, True)
        if variance < np.inf:
            evaluated += edge.mass
            evaluated_sum += edge.mass * value
    _choose_outcome(tree, node, seen, total)
    if unseen_squares and not seen:
        node.variance = np.inf
        return
    weight = (total - ended) / seen / total if seen else 0.0
    node.evaluation = evaluated_sum / evaluated
    node.mean = ended_sum / total + weight * seen_sum
    misweighted = seen_squares * (weight - 1 / total) ** 2 + unseen_squares / total**2
    if sampled:
        misweighted += 1 / total
    node.variance = weight**2 * seen_variance + model.outcome_variance * misweighted


@in_place
def _choose_outcome(tree: Tree, node: Record, seen: float, total: float) -> None:
    """Find the outcome of greatest update, given the mass that has a value and all the mass."""
    model = tree.model[0]
    first_update = math.sqrt(model.outcome_variance + model.error_variance)
    node.update = 0.0
    node.best_edge = NONE
    may_draw = node.kind == SAMPLE
    following = node.first_edge
    while following != NONE:
        edge = tree.edges[following]
        child = tree.nodes[edge.child]
        update = 0.0
        if child.update and child.variance == np.inf:
            update = first_update * edge.mass / (seen + edge.mass)
            may_draw = False
        elif child.update and edge.discount:
            update = abs(edge.discount) * child.update * edge.mass / seen
        if update > node.update:
            node.update = update
            node.best_edge = following
        following = edge.next_edge
    if may_draw and first_update / (total + 1) >= node.update:
        node.update = first_update / (total + 1)
        node.best_edge = NONE
