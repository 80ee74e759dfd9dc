"""How far a tree's values may be off, because the odds in it were only sampled.

An action with N sampled steps is worth the mean of q_k = r_k + γ V(s_k) over them. The variance of
that mean is Var(q) / N, and the successors' own errors add to it:

    error(action) = Var(q) / N + γ² Σ p(s)² error(s),        error(s) = error(best action in s).

One step alone has no scatter to show, so it is taken to be as wide as all the leaves together.

These errors are drawn as normal. At the root that would be too sure, since the count of a rare
outcome is skewed. So there the odds are drawn from their posterior, Dirichlet(counts + ½), and only
the rest of the error is normal.

No number of samples rules out an outcome that has not been seen. After N of them its probability is
about 1 / (N + 2), by the rule of succession, and its size is taken to be that of the values' range.
That part gets Cauchy tails.
"""

from collections import defaultdict

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.tree.backup import edge_values, node_values
from gpvoc.core.tree.cut import Cut, NodeKey
from gpvoc.problem.graph import Outcome

ROOT = 0, 0


def has_sampled_odds(cut: Cut) -> bool:
    dynamics = cut.graph.dynamics
    sampled = dynamics.seen.chance and not dynamics.exact
    return bool(cut.origins and (sampled or cut.drawn_once))


class SamplingErrors:
    """The errors of a cut's values, with its leaves at their `means`."""

    def __init__(self, cut: Cut, means: Floats) -> None:
        self._cut = cut
        self._graph = cut.graph
        self._means = means
        self._values = node_values(cut.tree, means)
        self._variances: dict[NodeKey, float] = {}
        for key, branches in reversed(cut.branches.items()):
            mover = cut.sign * self._graph.sign[key[0]]
            best = (mover * edge_values(cut.tree, self._values[:, None], cut.nodes[key])).argmax()
            self._variances[key] = self._variance(key, list(branches)[best])

    def drawn(self, count: int, rng: np.random.Generator) -> Floats:
        """Return `[actions, count]` errors of the root's actions, for the root's player."""
        errors = np.zeros((self._cut.tree.num_actions, count))
        worths = [self._worths_by_state(choice) for choice in range(len(errors))]
        seen = [worth for groups in worths for group in groups for worth in group]
        span = max(np.ptp(seen or [0.0]), np.ptp(self._means) if len(self._means) else 0.0)
        for choice, groups in enumerate(worths):
            variance = self._variance_below(ROOT, choice)
            if groups:
                counts = np.array([len(group) for group in groups])
                means = np.array([np.mean(group) for group in groups])
                total = counts.sum()
                odds = rng.dirichlet(counts + 0.5, count)
                errors[choice] = (odds - counts / total) @ means
                errors[choice] += span / (total + 2) * rng.standard_cauchy(count)
                variance += counts @ [np.var(group) for group in groups] / total**2
            errors[choice] += variance**0.5 * rng.standard_normal(count)
        return self._cut.sign * errors

    def _worths_by_state(self, choice: int) -> list[list[float]]:
        """Return q_k for a root action's sampled steps, grouped by the state that they reach."""
        groups: dict[int, list[float]] = defaultdict(list)
        if isinstance(self._cut.branches[ROOT][choice], list):
            for sample in self._graph.samples(0, choice):
                groups[sample.state].append(self._worth(sample, 1))
        return list(groups.values())

    def _variance(self, key: NodeKey, choice: int) -> float:
        below = self._variance_below(key, choice)
        if (key, choice) in self._cut.drawn_once:
            return max(below, float(self._means.var()))
        samples = self._graph.samples(key[0], choice)
        if len(samples) < 2 or not isinstance(self._cut.branches[key][choice], list):
            return below
        worths = [self._worth(sample, key[1] + 1) for sample in samples]
        return below + float(np.var(worths, ddof=1)) / len(samples)

    def _variance_below(self, key: NodeKey, choice: int) -> float:
        outcomes = self._cut.branches[key][choice]
        if not isinstance(outcomes, list):
            return 0.0
        depth = key[1] + 1
        parts = (o.probability**2 * self._variances.get((o.state, depth), 0.0) for o in outcomes)
        return self._graph.dynamics.discount**2 * sum(parts)

    def _worth(self, outcome: Outcome, depth: int) -> float:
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
