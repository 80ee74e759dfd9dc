"""The cut through all payoffs of a tree that can be listed. `sparse_sample.py` is for the rest."""

import numpy as np

from gpvoc.core.tree.cut import Cut
from gpvoc.core.tree.cutter import Cutter
from gpvoc.core.tree.forest import Forest
from gpvoc.problem.graph import Graph

# A tree with more actions than this is not listed.
MAX_LISTED = 100_000


def can_list(graph: Graph) -> bool:
    """Return whether the problem lists its transitions, and ends in few enough payoffs."""
    if not graph.dynamics.exact or _guessed_size(graph) > 30 * MAX_LISTED:
        return False
    layer = {0}
    size = 0
    ends = False
    for _ in range(graph.dynamics.max_depth):
        below: set[int] = set()
        for state in layer:
            size += len(graph.actions[state]) or 1
            below |= _successors(graph, state)
            graph.dynamics.check_limit()
            if size + len(below) > MAX_LISTED:
                return False
        ends |= any(not graph.actions[state] for state in below)
        if not (layer := below):
            break
    return ends


def _guessed_size(graph: Graph) -> float:
    """Return Knuth's estimate from one random descent, to spare a hopeless attempt at listing."""
    rng = np.random.default_rng(0)
    state = 0
    size = 1.0
    for _ in range(min(graph.dynamics.max_depth, MAX_LISTED)):
        successors = sorted(_successors(graph, state))
        if not successors or size > 30 * MAX_LISTED:
            break
        size *= len(successors)
        state = successors[rng.integers(len(successors))]
    return size


def _successors(graph: Graph, state: int) -> set[int]:
    choices = range(len(graph.actions[state]))
    return {outcome.state for choice in choices for outcome in graph.outcomes(state, choice)}


class EveryPayoff(Cutter):
    """The cut through all payoffs of a tree that `can_list`."""

    def __init__(self, forest: Forest) -> None:
        super().__init__(forest)
        self.graph.confirm()
        self._cut = Cut(forest, lambda state, _, choice: forest.graph.outcomes(state, choice))

    def cut(self, results: int) -> Cut:
        return self._cut
