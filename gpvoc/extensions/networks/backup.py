"""Gaussian messages from the evaluations up to the root.

A state's actions have values `level + trend + spread * z`, with an unknown level. The trend is what
logits and rewards suggest. An evaluation is the best of those values plus a flaw.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, compiled
from gpvoc.core.tree.backup import MAX
from gpvoc.core.voc.clark import extreme
from gpvoc.extensions.networks.nodes import Node, Nodes, Outcome

# For each action: its mean reward, the mean and variance of what is known of its value (infinite if
# nothing), the reach of an evaluation below it, and whether it can be chosen for one.
REWARD, MEAN, VARIANCE, REACH, OPEN = range(5)
LEAST_DOUBT = 1e-30  # of the flaw: a variance never dwindles to 0, which stands for a proof


class Trust(NamedTuple):
    """What is learnt of the evaluator and the guide.

    Attributes:
        spread: The variance among a state's actions that the trend leaves.
        flaw: That of an evaluation's error.
        chance: That among the outcomes of one action.
        logit: The trend's slope in the mover's logits, and `reward` that in the reward.
        drift: How much more the mover finds by looking one step deeper, on average.
    """

    spread: float = 0.7
    flaw: float = 0.3
    chance: float = 0.7
    logit: float = 0.5
    reward: float = 1.0
    drift: float = 0.0


class Values(NamedTuple):
    """For the mover. `reach` is how far the best evaluation for each action would move its mean."""

    mean: Floats
    variance: Floats
    reach: Floats
    leaning: Floats  # on the level
    level_variance: float


class Backup:
    """`hints` gives what a user's kernel expects of each of a node's actions, for its mover."""

    def __init__(self, nodes: Nodes) -> None:
        self.nodes, self.trust = nodes, Trust()
        self.hints: Callable[[Node], Floats] | None = None
        self._discount, self._bounds = nodes.dynamics.discount, nodes.dynamics.problem.return_bounds

    def refresh(self, changed: Node, choice: int | None = None) -> None:
        """Bring a node up to date, or just one of its actions, and all above it."""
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

    def refresh_all(self) -> None:
        for node in sorted(self.nodes.all.values(), key=lambda node: -node.depth):
            node.expected = None
            self.settle(node, range(len(node.actions)))

    def settle(self, node: Node, choices: Iterable[int]) -> None:
        """Bring one node up to date, after those below it that were evaluated elsewhere."""
        due = [node]
        for parent in due:  # the list grows as the loop runs, a layer at a time
            if self._unopened(parent):
                self.nodes.open(parent)
                parent.rows = np.full((len(parent.actions), 5), np.nan)
                children = (o.node for outcomes in parent.outcomes for o in outcomes)
                due += [child for child in children if child.variance == np.inf]
        for below in reversed(due[1:]):
            self._settle(below, range(len(below.actions)))
        fresh = len(node.rows) and math.isnan(node.rows[0, OPEN])
        self._settle(node, range(len(node.actions)) if fresh else choices)

    @staticmethod
    def _unopened(node: Node) -> bool:
        wanted = node.evaluations or not node.depth
        return bool(wanted and node.sign and not (len(node.rows) or node.recurs or node.exact))

    def _settle(self, node: Node, choices: Iterable[int]) -> None:
        if node.passes and node.actions and not node.exact:
            _, mean, node.variance, node.reach, free = self._row(node, 0)
            node.mean, node.next_choice, node.blocked = node.sign * mean, 0, not free
        if node.exact or not (node.evaluations or not node.depth):
            return
        flaw = self.trust.flaw
        if not node.sign:  # a payoff, which only repeats make surer
            noiseless = self.nodes.dynamics.problem.noisy is False
            node.mean, node.variance = (
                float(np.mean(node.evaluations)),
                (not noiseless) * flaw / len(node.evaluations),
            )
            node.reach = node.variance / math.sqrt(node.variance + flaw) / (1 + node.pending)
            return
        if node.recurs:  # all that lies below it also lies below its twin
            node.mean, node.variance = float(np.mean(node.evaluations)), flaw
            return
        for choice in choices:
            node.rows[choice] = self._row(node, choice)
        look = (
            node.sign * sum(node.evaluations) / len(node.evaluations)
            if node.evaluations
            else math.nan
        )
        top = max(node.sign * bound for bound in self._bounds)
        mean, node.variance, node.reach, node.next_choice = _combine(
            node.rows, *self.values(node), look, flaw, self.trust.drift, top
        )
        node.mean = node.sign * mean

    def values(self, node: Node, trust: Trust | None = None, rows: Floats | None = None) -> Values:
        trust, rows = trust or self.trust, node.rows if rows is None else rows
        if node.expected is None:
            allowed = node.logits > -np.inf
            node.expected = np.where(allowed, trust.logit * node.logits.clip(min=-1e9), -np.inf)
            node.expected += self.hints(node) if self.hints else 0
        return Values(*_shrink(rows, node.expected, trust.spread, trust.flaw, trust.reward))

    def best_outcome(self, node: Node, choice: int) -> tuple[float, Outcome | None]:
        """The outcome to look below, and the reach; None for one that is yet to be fetched."""
        outcomes, trust = node.outcomes[choice], self.trust
        total, best, way = sum(outcome.mass for outcome in outcomes), 0.0, None
        fresh = math.sqrt(trust.chance + trust.flaw)
        if not outcomes or (
            self.nodes.chance and all(o.node.variance < np.inf or o.node.pending for o in outcomes)
        ):
            best = fresh / (total + 1)
        seen = sum(outcome.mass for outcome in outcomes if outcome.node.variance < np.inf)
        for outcome in outcomes:
            child = outcome.node
            if child.variance < np.inf:
                reach = self._discount * child.reach * outcome.mass / seen
            else:
                reach = fresh * outcome.mass / (seen + outcome.mass) * (not child.busy)
            if reach > best:
                best, way = reach, outcome
        return best, way

    def _row(self, node: Node, choice: int) -> tuple[float, ...]:
        outcomes, discount = node.outcomes[choice], self._discount
        if len(outcomes) == 1 and not self.nodes.chance:
            reward, child = outcomes[0].step.reward, outcomes[0].node
            mean, variance = reward + discount * child.mean, child.variance
            free = child.reach > 0 if variance < np.inf else not child.busy
            variance *= discount**2 if variance < np.inf else 1
            return node.sign * reward, node.sign * mean, variance, discount * child.reach, free
        if not outcomes:
            return math.nan, 0.0, np.inf, 0.0, True
        total = sum(outcome.mass for outcome in outcomes)
        reward = sum(o.mass * o.step.reward for o in outcomes) / total
        # Outcomes that are not yet evaluated are taken to be like the others that go on.
        ended = [o for o in outcomes if o.node.exact and not self.nodes.chance]
        going = [o for o in outcomes if o not in ended]
        seen = [o for o in going if o.node.variance < np.inf]
        reach = self.best_outcome(node, choice)[0]
        if going and not seen:
            return node.sign * reward, 0.0, np.inf, 0.0, reach > 0
        stretch = sum(o.mass for o in going) / sum(o.mass for o in seen) / total if seen else 0.0
        mean = sum(o.mass * o.node.mean for o in ended) / total + stretch * sum(
            o.mass * o.node.mean for o in seen
        )
        misses = sum((o.mass * (stretch * (o in seen) - 1 / total)) ** 2 for o in going)
        variance = sum((o.mass * stretch) ** 2 * o.node.variance for o in seen)
        variance += self.trust.chance * (misses + self.nodes.chance / total)
        return (
            node.sign * reward,
            node.sign * (reward + discount * mean),
            variance,
            reach,
            reach > 0,
        )


@compiled
def _shrink(
    rows: Floats, expected: Floats, spread: float, flaw: float, by_reward: float
) -> tuple[Floats, Floats, Floats, Floats, float]:
    """Pull each action towards its trend. Exact ones stay, and say nothing of the level."""
    size, usual, known = len(rows), 0.0, 0
    for a in range(size):
        if rows[a, REWARD] == rows[a, REWARD]:
            usual, known = usual + rows[a, REWARD], known + 1
    mean, variance, reach, leaning = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size)
    total, weight = 0.0, 0.0
    for a in range(size):
        reward = rows[a, REWARD] if rows[a, REWARD] == rows[a, REWARD] else usual / max(known, 1)
        mean[a] = expected[a] + by_reward * reward
        if 0 < rows[a, VARIANCE] < np.inf and expected[a] > -np.inf:
            total += (rows[a, MEAN] - mean[a]) / (spread + rows[a, VARIANCE])
            weight += 1 / (spread + rows[a, VARIANCE])
    for a in range(size):
        if expected[a] > -np.inf:
            own = spread / (spread + rows[a, VARIANCE])
            # As 1 - own, a tiny share would round to 0, and the action would pass for an exact one.
            leaning[a] = own * rows[a, VARIANCE] / spread if own else 1.0
            variance[a] = leaning[a] * spread
            mean[a] = own * rows[a, MEAN] + (1 - own) * (mean[a] + total / max(weight, 1e-300))
            reach[a] = own * rows[a, REACH] if own else spread / math.sqrt(spread + flaw)
            reach[a] *= rows[a, OPEN]
    return mean, variance, reach, leaning, 1 / weight if weight else np.inf


@compiled
def fold_max(mean: Floats, variance: Floats, weights: Floats) -> tuple[float, float]:
    """Clark's moments of the best of the inexact values. `weights` gets each one's share in it."""
    best, doubt = -np.inf, 0.0
    for a in range(len(mean)):
        weights[a] = 0.0
        if variance[a] > 0:
            best, doubt, kept = _larger(best, doubt, mean[a], variance[a])
            for earlier in range(a):
                weights[earlier] *= kept
            weights[a] = 1 - kept
    return best, doubt


@compiled
def _larger(a: float, a_variance: float, b: float, b_variance: float) -> tuple[float, float, float]:
    """The mean and the variance of the larger of two, and the chance that it is the first."""
    if b == -np.inf or a == -np.inf:
        return (a, a_variance, 1.0) if b == -np.inf else (b, b_variance, 0.0)
    mean, first, rest = extreme(MAX, a, b, a_variance + b_variance)
    variance = first**2 * a_variance + (1 - first) ** 2 * b_variance + rest
    return mean, max(variance, 1e-12 * (a_variance + b_variance)), first


@compiled
def _combine(
    rows: Floats,
    mean: Floats,
    variance: Floats,
    reach: Floats,
    leaning: Floats,
    level_variance: float,
    look: float,
    flaw: float,
    drift: float,
    top: float,
) -> tuple[float, float, float, int]:
    """A node's mean for its mover, its variance, its reach, and the action to look below."""
    sure, weights = -np.inf, np.empty(len(mean))
    for a in range(len(mean)):
        sure = max(sure, mean[a]) if rows[a, VARIANCE] == 0 else sure
    below, doubt = fold_max(mean, variance, weights)
    if below == -np.inf or sure >= top:
        return sure, 0.0, 0.0, -1
    lean, choice, best = 0.0, -1, 0.0
    for a in range(len(mean)):
        lean += weights[a] * leaning[a]
        if (weights[a] + 1e-9) * reach[a] > best:
            choice, best = a, (weights[a] + 1e-9) * reach[a]
    if look != look:
        return max(below, sure), doubt, best, choice
    if level_variance == np.inf:  # the first look below also tells the level
        below, doubt = look, flaw
        best = (choice >= 0) * flaw / math.sqrt(2 * flaw + 1.5 * variance[choice])
    else:
        doubt += lean * lean * level_variance
        heed = flaw / (flaw + doubt)
        below, doubt = look + heed * (below - drift - look), heed * doubt
        best = heed * math.hypot(
            best,
            (best > 0)
            * lean
            * level_variance
            / math.sqrt(level_variance + flaw + variance[choice]),
        )
    below, doubt, kept = _larger(below, doubt, sure, 0.0)
    return min(below, top), max(doubt, LEAST_DOUBT * flaw), best * max(kept, 1e-6), choice
