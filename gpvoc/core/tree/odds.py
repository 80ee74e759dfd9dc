"""How far a tree's values may be off, because its random transitions have only been sampled.

**Sampling error.** An action with N sampled steps is worth the mean of q_k = r_k + γ V(s_k) over
them. The variance of that mean is Var(q) / N, and the successors' own errors add to it:

    error²(action) = Var(q) / N + γ² Σ p(s)² error²(s),        error(s) = error(best action in s).

Successors that were sampled with the same random numbers err together, and the sum is then
(Σ p(s) error(s))². One step alone has no scatter to show, so it is taken to be as wide as all the
leaves together.

These errors are drawn as normal. At the root that would be too sure, since the count of a rare
outcome is skewed. So there the odds are drawn from their posterior, Dirichlet(counts + ½), and only
the rest of the error is normal.

**Maximisation bias.** A later choice takes the action that did best on the very draws that it is
valued by, so the tree's value V is too high on average. Cross-validation chooses on some of the
draws and values on the others. Its value W is that of a plan which does not see the future, so a
decision goes by W. More draws might find a better plan, so (V - W)² adds to the error².

**Unseen outcomes.** After N samples, an outcome that has not been seen has a probability of about
1 / (N + 2), by the rule of succession; a step that draws no random number has none. Successors
with random numbers of their own pool their samples, so that

    unseen(action) = 1 / (N + 2) + γ Σ p(s)² unseen(s),

with p(s) in place of p(s)² if they share them. The error is this, times the values' range, times a
Cauchy variable.

**Unmeasured payoffs.** Likewise, after results at n terminal states, an action's payoffs without a
result are unlike them all with a probability of about 1 / (n + 2), whatever the GP has learnt. They
are then off by the values' range times a Cauchy variable. That counts as far as the action may end
in such a state, even if its odds are listed.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.tree.backup import edge_values, node_values
from gpvoc.core.tree.cut import Cut, NodeKey
from gpvoc.core.tree.ucb import COUNT
from gpvoc.problem.graph import Outcome

ROOT = 0, 0
# Cross-validation puts the k-th draw of each action in fold k modulo this.
FOLDS = 4


def has_sampled_odds(cut: Cut) -> bool:
    """Return whether some probabilities above the cut's leaves are estimated from samples."""
    dynamics = cut.graph.dynamics
    sampled = dynamics.seen.chance and not dynamics.exact
    return bool(cut.origins and (sampled or cut.drawn_once))


def unmeasured_errors(cut: Cut, means: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Return `[actions, count]` errors of the root's actions, from payoffs without a result."""
    tree = cut.tree
    payoffs = list(cut.payoffs.values())
    unmeasured = np.zeros(tree.num_leaves)
    unmeasured[payoffs] = cut.forest.table[cut.edges[payoffs], COUNT] == 0
    # In this tree every choice heads for those payoffs, so its values are the odds of meeting one.
    seeking = tree._replace(
        kind=np.abs(tree.kind), reward=np.zeros_like(tree.reward), weight=np.abs(tree.weight)
    )
    shares = edge_values(seeking, node_values(seeking, unmeasured)[:, None])
    measured = len({edges[-1] for edges, _ in cut.forest.history})
    # Only a few draws have such an error. They take evenly spaced quantiles of the Cauchy
    # distribution, so that a small sample cannot miss its tails.
    surprises = 2 * math.ceil(count / (measured + 2) / 2)
    sizes = np.zeros((len(shares), count))
    sizes[:, :surprises] = np.tan(np.pi * ((np.arange(surprises) + 0.5) / surprises - 0.5))
    return shares * np.ptp(means) * rng.permuted(sizes, axis=1)


class SamplingErrors:
    """The errors of a cut's values, with its leaves at their `means`.

    Attributes:
        bias: `[actions]` V - W, the maximisation bias in the values of the root's actions.
    """

    def __init__(self, cut: Cut, means: Floats) -> None:
        self._cut = cut
        self._graph = cut.graph
        self._means = means
        self._values = node_values(cut.tree, means)
        self._variances: dict[NodeKey, float] = {}
        self._unseen: dict[NodeKey, float] = {}
        self._held_out: dict[NodeKey, Floats] = {}
        for key, branches in reversed(cut.branches.items()):
            mover = cut.sign * self._graph.sign[key[0]]
            best = (mover * edge_values(cut.tree, self._values[:, None], cut.nodes[key])).argmax()
            self._variances[key] = self._variance(key, list(branches)[best])
            self._unseen[key] = self._unseen_odds(key, list(branches)[best])
            self._held_out[key] = self._cross_validated(key)
        held_out = np.array([self._by_fold(ROOT, choice).mean() for choice in cut.branches[ROOT]])
        self.bias = edge_values(cut.tree, self._values[:, None])[:, 0] - cut.sign * held_out

    def drawn(self, count: int, rng: np.random.Generator) -> Floats:
        """Return `[actions, count]` errors of the root's actions, for the root's player."""
        errors = np.zeros((self._cut.tree.num_actions, count))
        q_by_action = [self._q_by_state(choice) for choice in range(len(errors))]
        seen = [q for groups in q_by_action for group in groups for q in group]
        span = max(np.ptp(seen or [0.0]), np.ptp(self._means) if len(self._means) else 0.0)
        for choice, groups in enumerate(q_by_action):
            variance = self._variance_below(ROOT, choice) + self.bias[choice] ** 2
            if groups:
                counts = np.array([len(group) for group in groups])
                means = np.array([np.mean(group) for group in groups])
                total = counts.sum()
                odds = rng.dirichlet(counts + 0.5, count)
                errors[choice] = (odds - counts / total) @ means
                variance += counts @ [np.var(group) for group in groups] / total**2
            errors[choice] += span * self._unseen_odds(ROOT, choice) * rng.standard_cauchy(count)
            errors[choice] += variance**0.5 * rng.standard_normal(count)
        return self._cut.sign * errors

    def _q_by_state(self, choice: int) -> list[list[float]]:
        """Return q_k for a root action's sampled steps, grouped by the state that they reach."""
        groups: dict[int, list[float]] = defaultdict(list)
        if isinstance(self._cut.branches[ROOT][choice], list):
            for sample in self._cut.samples(ROOT, choice):
                groups[sample.state].append(self._q(sample, 1))
        return list(groups.values())

    def _variance(self, key: NodeKey, choice: int) -> float:
        """Return an action's error², from its own sampled steps and from those below it."""
        below = self._variance_below(key, choice)
        if (key, choice) in self._cut.drawn_once:
            return max(below, float(self._means.var()))
        samples = self._cut.samples(key, choice)
        outcomes = self._cut.branches[key][choice]
        if not isinstance(outcomes, list) or len(samples) < 2:
            return below
        if len(outcomes) == 1 and not outcomes[0].averaged:
            return below
        q = [self._q(sample, key[1] + 1) for sample in samples]
        return below + float(np.var(q, ddof=1)) / len(samples)

    def _variance_below(self, key: NodeKey, choice: int) -> float:
        """Return the part of an action's error² that comes from the errors of its successors."""
        outcomes = self._cut.branches[key][choice]
        if not isinstance(outcomes, list):
            return 0.0
        depth = key[1] + 1
        parts = [o.probability * self._variances.get((o.state, depth), 0) ** 0.5 for o in outcomes]
        variance = sum(parts) ** 2 if self._cut.shares_draws else sum(part**2 for part in parts)
        return self._graph.dynamics.discount**2 * variance

    def _unseen_odds(self, key: NodeKey, choice: int) -> float:
        """Return unseen(action), as the top of this module defines it."""
        outcomes = self._cut.branches[key][choice]
        if not isinstance(outcomes, list):
            return 0.0
        power = 1 if self._cut.shares_draws else 2
        depth = key[1] + 1
        below = sum(o.probability**power * self._unseen.get((o.state, depth), 0) for o in outcomes)
        samples = self._cut.samples(key, choice)
        own = 0.0
        if samples and not self._graph.is_constant(key[0], choice, samples):
            own = 1 / (len(samples) + 2)
        return own + self._graph.dynamics.discount * below

    def _cross_validated(self, key: NodeKey) -> Floats:
        """Return a node's `[FOLDS]` values, each of the action that the other folds would take."""
        choices = list(self._cut.branches[key])
        # A single draw leaves none to choose on, so a tail keeps to its plan, which came first.
        if len(choices) == 1 or (key, choices[0]) in self._cut.drawn_once:
            return self._by_fold(key, choices[0])
        values = np.array([self._by_fold(key, choice) for choice in choices])
        others = values.sum(axis=1, keepdims=True) - values
        best = (self._graph.sign[key[0]] * others).argmax(axis=0)
        return values[best, np.arange(FOLDS)]

    def _by_fold(self, key: NodeKey, choice: int) -> Floats:
        """Return an action's `[FOLDS]` values, each estimated from one fold of the sampled steps.

        If the action has one outcome or too few samples, the folds are those of the nodes below it.
        """
        branch = self._cut.branches[key][choice]
        if not isinstance(branch, list):
            return np.full(FOLDS, self._means[branch] if isinstance(branch, int) else branch)
        q = np.array([self._held_out_q(outcome, key[1] + 1) for outcome in branch])
        by_odds = np.array([outcome.probability for outcome in branch]) @ q
        samples = self._cut.samples(key, choice)
        if len(branch) == 1 or len(samples) < FOLDS:
            return by_odds
        q_of_state = dict(zip([o.state for o in branch], q.mean(axis=1).tolist(), strict=True))
        # Another cut may have drawn more steps since this one was made.
        drawn = [q_of_state[step.state] for step in samples if step.state in q_of_state]
        folds = np.array([sum(drawn[k::FOLDS]) / len(drawn[k::FOLDS]) for k in range(FOLDS)])
        # Folds of unequal sizes must still average to the action's value.
        return folds - folds.mean() + by_odds.mean()

    def _held_out_q(self, outcome: Outcome, depth: int) -> Sequence[float]:
        """Return an outcome's `[FOLDS]` values of q, with its successor's value cross-validated."""
        later = self._held_out.get((outcome.state, depth))
        if later is None:
            return [self._q(outcome, depth)] * FOLDS
        return (outcome.reward + self._graph.dynamics.discount * later).tolist()

    def _q(self, outcome: Outcome, depth: int) -> float:
        """Return q = r + γ V(s) for an outcome that reaches the state s at some depth."""
        cut = self._cut
        dynamics = self._graph.dynamics
        key = outcome.state, depth
        later = 0.0
        if key in cut.payoffs:
            later = self._means[cut.payoffs[key]]
        elif key in cut.nodes:
            later = cut.sign * self._values[cut.nodes[key]]
        elif depth == dynamics.max_depth:
            later = self._graph.horizon_value(outcome.state)
        return outcome.reward + dynamics.discount * later
