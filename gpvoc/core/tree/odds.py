"""How far a tree's values may be off, because the odds in it were only sampled.

An action with N sampled steps is worth the mean of q_k = r_k + γ V(s_k) over them. The variance of
that mean is Var(q) / N, and the successors' own errors add to it:

    error(action) = Var(q) / N + γ² Σ p(s)² error(s),        error(s) = error(best action in s).

One step alone has no scatter to show, so it is taken to be as wide as all the leaves together.

No number of samples rules out an outcome that has not been seen. After N of them its probability is
about 1 / (N + 2), by the rule of succession, and its size is taken to be that of the values' range.
That part gets Cauchy tails.
"""

from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.tree.backup import edge_values, node_values
from gpvoc.core.tree.cut import Cut, NodeKey
from gpvoc.problem.graph import Outcome


class SamplingErrors(NamedTuple):
    """For each root action, the deviation of its normal error and the scale of its Cauchy error."""

    deviations: Floats
    unseen: Floats

    def drawn(self, count: int, rng: np.random.Generator) -> Floats:
        """Return `[actions, count]` errors."""
        shape = len(self.deviations), count
        normal = self.deviations[:, None] * rng.standard_normal(shape)
        return normal + self.unseen[:, None] * rng.standard_cauchy(shape)


def sampling_errors(cut: Cut, means: Floats) -> SamplingErrors | None:
    """Return the errors of the root's actions at the leaves' `means`, or None for exact odds."""
    graph = cut.graph
    dynamics = graph.dynamics
    sampled = dynamics.seen.chance and not dynamics.exact
    if not (sampled or cut.drawn_once) or not cut.origins:
        return None
    values = node_values(cut.tree, means)
    errors: dict[NodeKey, float] = {}

    def worth(outcome: Outcome, depth: int) -> float:
        key = outcome.state, depth
        if key in cut.payoffs:
            later = means[cut.payoffs[key]]
        elif key in cut.nodes:
            later = cut.sign * values[cut.nodes[key]]
        else:
            later = graph.horizon_value(outcome.state) if depth == dynamics.max_depth else 0.0
        return outcome.reward + dynamics.discount * later

    def error_of(key: NodeKey, choice: int) -> float:
        outcomes = cut.branches[key][choice]
        if not isinstance(outcomes, list):
            return 0.0
        depth = key[1] + 1
        below = sum(o.probability**2 * errors.get((o.state, depth), 0.0) for o in outcomes)
        below *= dynamics.discount**2
        if (key, choice) in cut.drawn_once:
            return max(below, float(means.var()))
        if len(samples := graph.samples(key[0], choice)) < 2:
            return below
        return below + float(np.var([worth(s, depth) for s in samples], ddof=1)) / len(samples)

    for key, branches in reversed(cut.branches.items()):
        mover = cut.sign * graph.sign[key[0]]
        best = (mover * edge_values(cut.tree, values[:, None], cut.nodes[key])).argmax()
        errors[key] = error_of(key, list(branches)[best])

    choices = range(cut.tree.num_actions)
    deviations = np.sqrt([error_of((0, 0), choice) for choice in choices])
    if not sampled:
        return SamplingErrors(deviations, np.zeros(len(choices)))
    samples = [graph.samples(0, choice) for choice in choices]
    reached = [worth(sample, 1) for some in samples for sample in some]
    span = max(np.ptp(reached), np.ptp(means) if len(means) else 0.0)
    counts = np.array([len(some) or np.inf for some in samples])
    return SamplingErrors(deviations, span / (counts + 2))
