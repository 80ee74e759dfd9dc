"""Normal beliefs about states, passed from their evaluations up to the root.

A state's actions have values `level + trend + noise`, with an unknown level. The trend is what
logits and rewards suggest. An evaluation of the state is the best of those values plus an error.

An *update* is the standard deviation of the change that the best next evaluation below a node would
bring to its mean: the σ̃ of the knowledge gradient.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.compiling import compiled
from gpvoc.core.tree.backup import MAX
from gpvoc.core.voc.clark import extreme
from gpvoc.extensions.networks.nodes import Node, Nodes, Outcome

# For each action: its mean reward, the mean and variance of what is known of its value (infinite if
# nothing), its update, and whether it can be chosen for an evaluation.
REWARD, MEAN, VARIANCE, UPDATE, OPEN = range(5)

Hints = Callable[[Node], Floats]  # what a user's kernel expects of each action, for its mover


class Calibration(NamedTuple):
    """What is learnt of the evaluator and the guide.

    Attributes:
        action_variance: The variance among a state's actions that the trend leaves.
        error_variance: The variance of an evaluation's error.
        outcome_variance: The variance among the outcomes of one action.
        logit_slope: The trend's slope in the mover's logits.
        reward_slope: The trend's slope in the reward.
        lookahead_bias: How much more the mover finds by looking one step deeper, on average.
    """

    action_variance: float = 0.7
    error_variance: float = 0.3
    outcome_variance: float = 0.7
    logit_slope: float = 0.5
    reward_slope: float = 1.0
    lookahead_bias: float = 0.0


class Values(NamedTuple):
    """The posterior of a node's actions, for its mover. Arrays are `[actions]`."""

    mean: Floats
    variance: Floats
    update: Floats


class Backup:
    """Keeps each node's mean, variance and update in step with the evaluations below it."""

    def __init__(self, nodes: Nodes, calibration: Calibration | None) -> None:
        self.nodes = nodes
        self.calibration = calibration or Calibration()
        self._hints: Hints | None = None
        self._postponed: dict[Node, None] = {}
        self._discount, self._bounds = nodes.dynamics.discount, nodes.dynamics.problem.return_bounds

    def recalibrate(self, calibration: Calibration, hints: Hints | None) -> None:
        """Bring every node up to date under a new calibration."""
        self.calibration, self._hints = calibration, hints
        for node in sorted(self.nodes.all.values(), key=lambda node: -node.depth):
            node.expected = None
            self.settle(node, range(len(node.actions)))

    def refresh(self, changed: Node, choice: int | None = None) -> None:
        """Bring a node up to date, or just one of its actions, and all above it."""
        if choice is None:
            self._postponed.pop(changed, None)
        self.settle(changed, range(len(changed.actions)) if choice is None else [choice])
        layer = [changed]
        while layer:
            above: dict[Node, list[int]] = {}
            for node in layer:
                for parent, choice in node.parents:
                    above.setdefault(parent, []).append(choice)
            for parent, choices in above.items():
                self.settle(parent, choices)
            layer = list(above)

    def postpone(self, changed: Node) -> None:
        """Leave a node's refresh until `catch_up`. Its result often comes sooner, and does that."""
        self._postponed[changed] = None

    def catch_up(self) -> None:
        """Do the refreshes that were postponed."""
        for node in list(self._postponed):
            self.refresh(node)

    def settle(self, node: Node, choices: Iterable[int]) -> None:
        """Bring one node up to date, after those below it that were evaluated elsewhere."""
        due = [node]
        for parent in due:  # the list grows as the loop runs, a layer at a time
            wanted = (parent.evaluations or not parent.depth) and parent.sign
            if wanted and not (len(parent.rows) or parent.recurs or parent.exact):
                self.nodes.open(parent)
                parent.rows = np.full((len(parent.actions), 5), np.nan)
                children = (o.node for outcomes in parent.outcomes for o in outcomes)
                due += [child for child in children if child.variance == np.inf]
        for below in reversed(due[1:]):
            self._settle(below, range(len(below.actions)))
        fresh = len(node.rows) and math.isnan(node.rows[0, OPEN])
        self._settle(node, range(len(node.actions)) if fresh else choices)

    def values(self, node: Node) -> Values:
        """Return the posterior of a node's actions."""
        learnt = self.calibration
        mean, variance, update, _, _ = _shrink(
            node.rows,
            self._expected(node),
            learnt.action_variance,
            learnt.error_variance,
            learnt.reward_slope,
        )
        return Values(mean, variance, update)

    def best_outcome(self, node: Node, choice: int) -> tuple[float, Outcome | None]:
        """Return an action's update, and the outcome to look below: None for one yet to fetch."""
        outcomes, calibration = node.outcomes[choice], self.calibration
        first_update = math.sqrt(calibration.outcome_variance + calibration.error_variance)
        best_update, best = 0.0, None
        if not outcomes or (
            self.nodes.chance and all(o.node.variance < np.inf or o.node.pending for o in outcomes)
        ):
            best_update = first_update / (sum(outcome.mass for outcome in outcomes) + 1)
        seen = sum(outcome.mass for outcome in outcomes if outcome.node.variance < np.inf)
        for outcome in outcomes:
            if outcome.node.variance < np.inf:
                update = self._discount * outcome.node.update * outcome.mass / seen
            elif outcome.node.busy:
                continue
            else:
                update = first_update * outcome.mass / (seen + outcome.mass)
            if update > best_update:
                best_update, best = update, outcome
        return best_update, best

    def _expected(self, node: Node) -> Floats:
        if node.expected is None:
            node.expected = expected_values(node, self.calibration.logit_slope, self._hints)
        return node.expected

    def _settle(self, node: Node, choices: Iterable[int]) -> None:
        if node.passes and node.actions and not node.exact:
            _, mean, node.variance, node.update, free = self._row(node, 0)
            node.mean = node.sign * mean
            node.next_choice = 0
            node.blocked = not free
        if node.exact or (node.depth and not node.evaluations):
            return
        error, count = self.calibration.error_variance, len(node.evaluations)
        average = sum(node.evaluations) / count if count else math.nan
        if not node.sign:  # a payoff, which only repeats make surer
            noiseless = self.nodes.dynamics.problem.noisy is False
            node.mean = average
            node.variance = 0.0 if noiseless else error / count
            node.update = node.variance / math.sqrt(node.variance + error) / (1 + node.pending)
        elif node.recurs:  # all that lies below it also lies below its twin
            node.mean, node.variance = average, error
        else:
            for choice in choices:
                node.rows[choice] = self._row(node, choice)
            top = self._bounds[1] if node.sign > 0 else -self._bounds[0]
            mean, node.variance, node.update, node.next_choice = _node_value(
                node.rows, self._expected(node), tuple(self.calibration), node.sign * average, top
            )
            node.mean = node.sign * mean

    def _row(self, node: Node, choice: int) -> tuple[float, ...]:
        """Return what its outcomes say of an action, in the columns named above."""
        outcomes = node.outcomes[choice]
        discount = self._discount
        sign = node.sign
        if not outcomes:
            return math.nan, 0.0, np.inf, 0.0, True
        if len(outcomes) == 1 and not self.nodes.chance:
            reward, child = outcomes[0].step.reward, outcomes[0].node
            mean, update = sign * (reward + discount * child.mean), discount * child.update
            if child.variance == np.inf:
                return sign * reward, mean, np.inf, update, not child.busy
            return sign * reward, mean, child.variance * discount**2, update, child.update > 0
        total = sum(outcome.mass for outcome in outcomes)
        reward = sum(o.mass * o.step.reward for o in outcomes) / total
        ended = [o for o in outcomes if o.node.exact and not self.nodes.chance]
        going = [o for o in outcomes if o not in ended]
        seen = [o for o in going if o.node.variance < np.inf]
        update = self.best_outcome(node, choice)[0]
        if going and not seen:
            return sign * reward, 0.0, np.inf, 0.0, update > 0
        # Outcomes that are not yet evaluated are taken to be like the others that go on.
        weight = sum(o.mass for o in going) / sum(o.mass for o in seen) / total if seen else 0.0
        mean = sum(o.mass * o.node.mean for o in ended) / total
        mean += weight * sum(o.mass * o.node.mean for o in seen)
        misweighted = sum((o.mass * (weight * (o in seen) - 1 / total)) ** 2 for o in going)
        unsampled = 1 / total if self.nodes.chance else 0.0
        variance = sum((o.mass * weight) ** 2 * o.node.variance for o in seen)
        variance += self.calibration.outcome_variance * (misweighted + unsampled)
        return sign * reward, sign * (reward + discount * mean), variance, update, update > 0


def expected_values(node: Node, logit_slope: float, hints: Hints | None) -> Floats:
    """Return what logits and features add to each action's value; -inf if it is ruled out."""
    expected = max(logit_slope, 1e-300) * node.logits  # 0 times -inf would be NaN
    return expected + hints(node) if hints else expected


@compiled
def best_action_moments(
    rows: Floats, expected: Floats, total: float, errors: Floats, reward_slope: float
) -> tuple[Floats, Floats]:
    """Return the mean and variance of a node's best action, under each of some error variances.

    Args:
        rows: With variances in units of an evaluation's error.
        total: That error's variance plus the variance among actions.
    """
    best, best_variance = np.empty(len(errors)), np.empty(len(errors))
    scaled, weights = rows.copy(), np.empty(len(rows))
    for i, error in enumerate(errors):
        for a in range(len(rows)):
            scaled[a, VARIANCE] = rows[a, VARIANCE] * error
        means, variances, _, level_weights, level_variance = _shrink(
            scaled, expected, total - error, error, reward_slope
        )
        best[i], variance = fold_max(means, variances, weights)
        best[i] = max(best[i], _best_proven(rows, means))
        best_variance[i] = variance + (weights * level_weights).sum() ** 2 * level_variance
    return best, best_variance


@compiled
def _best_proven(rows: Floats, means: Floats) -> float:
    proven = -np.inf
    for a in range(len(means)):
        if rows[a, VARIANCE] == 0:
            proven = max(proven, means[a])
    return proven


@compiled
def _shrink(
    rows: Floats, expected: Floats, prior_variance: float, error: float, reward_slope: float
) -> tuple[Floats, Floats, Floats, Floats, float]:
    """Pull each action towards its trend. Exact ones stay, and say nothing of the level.

    Returns:
        The fields of `Values`; how far each mean rests on the node's level, and not on its own
        evaluations; and the variance of that level.
    """
    size = len(rows)
    total_reward = 0.0
    known = 0
    for a in range(size):
        if not math.isnan(rows[a, REWARD]):
            total_reward, known = total_reward + rows[a, REWARD], known + 1
    mean, variance, update = np.zeros(size), np.zeros(size), np.zeros(size)
    level_weight = np.zeros(size)
    total = 0.0
    precision = 0.0
    for a in range(size):
        reward = total_reward / max(known, 1) if math.isnan(rows[a, REWARD]) else rows[a, REWARD]
        mean[a] = expected[a] + reward_slope * reward
        if 0 < rows[a, VARIANCE] < np.inf and expected[a] > -np.inf:
            total += (rows[a, MEAN] - mean[a]) / (prior_variance + rows[a, VARIANCE])
            precision += 1 / (prior_variance + rows[a, VARIANCE])
    level = total / max(precision, 1e-300)
    for a in range(size):
        if expected[a] > -np.inf:
            own = prior_variance / (prior_variance + rows[a, VARIANCE])
            # As 1 - own, a tiny share would round to 0, and the action would pass for an exact one.
            level_weight[a] = own * rows[a, VARIANCE] / prior_variance if own else 1.0
            variance[a] = level_weight[a] * prior_variance
            mean[a] = own * rows[a, MEAN] + (1 - own) * (mean[a] + level)
            if rows[a, OPEN]:
                first_update = prior_variance / math.sqrt(prior_variance + error)
                update[a] = own * rows[a, UPDATE] if own else first_update
    return mean, variance, update, level_weight, 1 / precision if precision else np.inf


@compiled
def fold_max(mean: Floats, variance: Floats, weights: Floats) -> tuple[float, float]:
    """Return Clark's moments of the best inexact value. `weights` gets each one's share in it."""
    best, best_variance = -np.inf, 0.0
    for a in range(len(mean)):
        weights[a] = 0.0
        if variance[a] > 0:
            best, best_variance, kept = _larger(best, best_variance, mean[a], variance[a])
            for earlier in range(a):
                weights[earlier] *= kept
            weights[a] = 1 - kept
    return best, best_variance


@compiled
def _larger(a: float, a_variance: float, b: float, b_variance: float) -> tuple[float, float, float]:
    """Return the mean and variance of the larger of two, and the chance that it is the first."""
    if b == -np.inf or a == -np.inf:
        return (a, a_variance, 1.0) if b == -np.inf else (b, b_variance, 0.0)
    mean, first, rest = extreme(MAX, a, b, a_variance + b_variance)
    variance = first**2 * a_variance + (1 - first) ** 2 * b_variance + rest
    return mean, max(variance, 1e-12 * (a_variance + b_variance)), first


@compiled
def _node_value(
    rows: Floats, expected: Floats, calibration: tuple[float, ...], evaluation: float, top: float
) -> tuple[float, float, float, int]:
    """Return a node's mean for its mover, its variance, its update, and the action to look below.

    Args:
        calibration: The fields of a `Calibration`, which Numba takes sooner as a plain tuple.
        evaluation: The node's own, or NaN if it has none.
        top: The most that any return can be.
    """
    action_variance, error, _, _, reward_slope, bias = calibration
    values = _shrink(rows, expected, action_variance, error, reward_slope)
    means, variances, updates, level_weights, level_variance = values
    proven, weights = _best_proven(rows, means), np.empty(len(means))
    mean, variance = fold_max(means, variances, weights)
    if mean == -np.inf or proven >= top:
        return proven, 0.0, 0.0, -1
    level_weight, choice, update = 0.0, -1, 0.0
    for a in range(len(means)):
        level_weight += weights[a] * level_weights[a]
        if (weights[a] + 1e-9) * updates[a] > update:
            choice, update = a, (weights[a] + 1e-9) * updates[a]
    if math.isnan(evaluation):
        return max(mean, proven), variance, update, choice
    if level_variance == np.inf:  # the first evaluation below also tells the level
        mean, variance = evaluation, error
        if choice >= 0:
            update = error / math.sqrt(2 * error + 1.5 * variances[choice])
    else:
        variance += level_weight * level_weight * level_variance
        gain = error / (error + variance)
        mean, variance = evaluation + gain * (mean - bias - evaluation), gain * variance
        if choice >= 0:
            spread = math.sqrt(level_variance + error + variances[choice])
            update = gain * math.hypot(update, level_weight * level_variance / spread)
    mean, variance, kept = _larger(mean, variance, proven, 0.0)
    # A variance never dwindles to 0, which stands for a proof.
    return min(mean, top), max(variance, 1e-30 * error), update * max(kept, 1e-6), choice
