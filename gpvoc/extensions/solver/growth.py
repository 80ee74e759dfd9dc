"""Splitting the leaves that have had enough rollouts."""

import numpy as np

from gpvoc.core.tree.cut import TREE_SAMPLES, SplitRule
from gpvoc.core.tree.forest import Forest
from gpvoc.core.tree.ucb import COUNT
from gpvoc.extensions.solver.config import SolverConfig
from gpvoc.problem.graph import Graph, Outcome
from gpvoc.problem.rooted import MAX_SAMPLED_OUTCOMES

MIN_SAMPLES, MAX_SAMPLES = 8, 1024  # of a sampled step; the most halves with each level


def split_where_earned(
    forest: Forest, noise_ratio: float, flat: int, config: SolverConfig
) -> SplitRule:
    """Return the rule that splits an action once it has enough rollouts for its children.

    The children inherit their statistics simply by being the same rows of the forest.

    Args:
        noise_ratio: A return's variance over the leaves' own. The best of several noisy averages is
            a worse guide than their mean, so the noisier the returns, the later the split.
        flat: The rollouts of each action that tell nothing of its children.
    """
    graph = forest.graph
    # Asking for a share of all rollouts keeps the leaves of a long search on its main paths.
    least = max(config.min_rollouts_to_split, forest.rows(0, 0)[:, COUNT].sum() / 64)
    per_leaf, room = np.clip(noise_ratio, *config.rollouts_per_leaf), config.max_leaves

    def split(state: int, depth: int, choice: int) -> list[Outcome] | None:
        nonlocal room
        edge = forest.node(state, depth) + choice
        rollouts = int(forest.table[edge, COUNT]) - flat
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
    """Return an action's sampled outcomes, or none if fixing them costs more than it gains.

    A leaf takes a fresh step for every rollout, so it has no bias. It is given up for a step that
    has never varied, or for few outcomes that lead on to payoffs, which cost more than steps do.
    """
    dynamics = graph.dynamics
    samples = max(min(rollouts, MAX_SAMPLES >> depth), MIN_SAMPLES)
    outcomes = graph.outcomes(state, choice, samples)
    if dynamics.has_payoff and 1 < len(outcomes) < MAX_SAMPLED_OUTCOMES:
        outcomes = graph.outcomes(state, choice, max(samples, TREE_SAMPLES))
    few = len(outcomes) < (MAX_SAMPLED_OUTCOMES if dynamics.has_payoff else 2)
    onward = dynamics.has_payoff or graph.actions[outcomes[0].state]
    sound = (
        few and onward and depth + 1 < dynamics.max_depth and graph.steady_rewards(state, choice)
    )
    return outcomes if sound else []
