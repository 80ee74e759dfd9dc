"""Listing every payoff of a problem that is small enough."""

import numpy as np

from gpvoc.core.tree.cut import Cut
from gpvoc.core.tree.forest import Forest
from gpvoc.problem.dynamics import TooLargeError
from gpvoc.problem.graph import Graph, Outcome

MAX_ACTIONS = 100_000


def whole_cut(forest: Forest) -> Cut:
    """Return the cut with a leaf for every payoff, or raise `TooLargeError`."""
    graph = forest.graph

    def split(state: int, depth: int, choice: int) -> list[Outcome]:
        graph.dynamics.check_limit()
        return graph.outcomes(state, choice)

    if _guess_size(graph, 30 * MAX_ACTIONS) > 30 * MAX_ACTIONS:
        raise TooLargeError("there are too many payoffs to list.")
    return Cut(forest, split, MAX_ACTIONS)


def _guess_size(graph: Graph, limit: float) -> float:
    """Return Knuth's estimate from one random descent, to spare a hopeless attempt at listing."""
    rng = np.random.default_rng(0)
    state, size = 0, 1.0
    for _ in range(graph.dynamics.max_depth):
        choices = range(len(graph.actions[state]))
        successors = sorted({o.state for k in choices for o in graph.outcomes(state, k)})
        if not successors or size > limit:
            break
        size *= len(successors)
        state = successors[rng.integers(len(successors))]
    return size
