"""Where the frontier lies: at the very end, or where rollouts have earned it."""

import numpy as np

from gpvoc.core.tree.cut import TREE_SAMPLES, Cut, SplitRule
from gpvoc.core.tree.forest import COUNT, Forest
from gpvoc.problem.dynamics import TooLargeError
from gpvoc.problem.graph import Graph, Outcome
from gpvoc.problem.rooted import MAX_SAMPLED_OUTCOMES

LEAST_SAMPLES, MOST_SAMPLES = 8, 1024  # in a growing tree; the most halves with each level
WHOLE_TREE_ACTIONS = 100_000
ROLLOUTS_PER_NEW_LEAF = (2.0, 16.0)
MIN_ROLLOUTS_TO_SPLIT = 6
MAX_GROWN_LEAVES = 256


def whole_cut(forest: Forest) -> Cut:
    """A leaf for every payoff, if the problem is small enough to list them."""
    graph = forest.graph
    if _guess_size(graph) > 30 * WHOLE_TREE_ACTIONS:
        raise TooLargeError("there are too many payoffs to list.")
    return Cut(forest, lambda s, _, k: graph.outcomes(s, k), limit=WHOLE_TREE_ACTIONS)


def split_where_earned(forest: Forest, noise_ratio: float) -> SplitRule:
    """Split every action that has had enough rollouts to share among its children.

    The children inherit their statistics simply by being the same rows of the forest.

    Args:
        noise_ratio: A return's variance over the leaves' own. The best of several noisy averages is
            a worse guide than their mean, so the noisier the returns, the later the split.
    """
    graph = forest.graph
    # Asking for a share of all rollouts keeps the leaves of a long search on its main lines.
    least = max(MIN_ROLLOUTS_TO_SPLIT, forest.rows(0, 0)[:, COUNT].sum() / 64)
    per_leaf, room = np.clip(noise_ratio, *ROLLOUTS_PER_NEW_LEAF), MAX_GROWN_LEAVES

    def split(state: int, depth: int, choice: int) -> list[Outcome] | None:
        nonlocal room
        edge = forest.node(state, depth) + choice
        rollouts = int(forest.table[edge, COUNT])
        if rollouts < least:
            return None
        if graph.dynamics.exact:
            outcomes = graph.outcomes(state, choice)
        elif not (outcomes := _trusted_samples(graph, state, depth, choice, rollouts)):
            return None
        leaves = sum(len(graph.actions[outcome.state]) or 1 for outcome in outcomes)
        if rollouts < per_leaf * leaves or leaves > room:
            return None
        room -= leaves - 1
        return outcomes

    return split


def _trusted_samples(
    graph: Graph, state: int, depth: int, choice: int, rollouts: int
) -> list[Outcome]:
    """An action's sampled outcomes, or none if freezing them would cost more than it gains.

    A leaf takes a fresh step for every rollout, so it has no bias. It is given up for a step that
    has never varied, or for few outcomes that lead on to payoffs, which cost more than steps do.
    """
    dynamics = graph.dynamics
    samples = max(min(rollouts, MOST_SAMPLES >> depth), LEAST_SAMPLES)
    outcomes = graph.outcomes(state, choice, samples)
    if dynamics.has_payoff and 1 < len(outcomes) < MAX_SAMPLED_OUTCOMES:
        outcomes = graph.outcomes(state, choice, max(samples, TREE_SAMPLES))
    few = len(outcomes) < (MAX_SAMPLED_OUTCOMES if dynamics.has_payoff else 2)
    onward = dynamics.has_payoff or graph.actions[outcomes[0].state]
    sound = (
        few and onward and depth + 1 < dynamics.max_depth and graph.steady_rewards(state, choice)
    )
    return outcomes if sound else []


def _guess_size(graph: Graph) -> float:
    """Knuth's estimate from one random descent, to spare a hopeless attempt at listing."""
    rng = np.random.default_rng(0)
    state, size = 0, 1.0
    for _ in range(graph.dynamics.max_depth):
        choices = range(len(graph.actions[state]))
        successors = sorted({o.state for k in choices for o in graph.outcomes(state, k)})
        if not successors or size > 30 * WHOLE_TREE_ACTIONS:
            break
        size *= len(successors)
        state = successors[rng.integers(len(successors))]
    return size
