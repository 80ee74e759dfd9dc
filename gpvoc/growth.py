"""Where to put the frontier: at a given depth, at the very end, or where rollouts have earned it."""

import numpy as np

from gpvoc.frontier import Frontier, TooLargeError
from gpvoc.graph import MAX_SAMPLED_OUTCOMES, Graph, Outcome
from gpvoc.proofs import Proofs
from gpvoc.uct import COUNT, Forest

TREE_SAMPLES = 64  # steps behind each inner action of a problem that can only be sampled
WHOLE_TREE_ACTIONS = 100_000
ROLLOUTS_PER_NEW_LEAF = 2.0
MIN_ROLLOUTS_TO_SPLIT = 6
MAX_GROWN_LEAVES = 256


def fixed_frontier(forest: Forest, depth: int) -> Frontier:
    """The paper's frontier: every action `depth` steps from the root, its own included."""

    def split(state: int, level: int, choice: int) -> list[Outcome] | None:
        return forest.graph.outcomes(state, choice, TREE_SAMPLES) if level + 1 < depth else None

    return Frontier(forest, split)


def whole_frontier(forest: Forest) -> Frontier | None:
    """A leaf for every payoff, if the problem is small enough to list them."""
    graph = forest.graph
    if _guess_size(graph) > 30 * WHOLE_TREE_ACTIONS:
        return None
    try:
        return Frontier(forest, lambda s, _, k: graph.outcomes(s, k), limit=WHOLE_TREE_ACTIONS)
    except TooLargeError:
        return None


def grown_frontier(forest: Forest, proofs: Proofs | None) -> Frontier:
    """Split every action that has had enough rollouts to share among its children.

    The children inherit their statistics simply by being the same rows of the forest.
    """
    graph = forest.graph
    # Asking for a share of all rollouts keeps the leaves of a long search on its main lines.
    least = max(MIN_ROLLOUTS_TO_SPLIT, forest.rows(0, 0)[:, COUNT].sum() / 64)
    room = MAX_GROWN_LEAVES

    def split(state: int, depth: int, choice: int) -> list[Outcome] | None:
        nonlocal room
        edge = forest.node(state, depth) + choice
        rollouts = int(forest.table[edge, COUNT])
        if rollouts < least:
            return None
        outcomes = graph.outcomes(state, choice, rollouts)
        if not graph.dynamics.exact and len(outcomes) == MAX_SAMPLED_OUTCOMES:
            return None  # fresh steps from a leaf are unbiased; a few fixed ones are not
        leaves = sum(len(graph.actions[outcome.state]) or 1 for outcome in outcomes)
        if rollouts < ROLLOUTS_PER_NEW_LEAF * leaves or leaves > room:
            return None
        room -= leaves - 1
        return outcomes

    return Frontier(forest, split, proofs)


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
