"""Cuts whose leaves are payoffs: all of them, or a sparse sample where they are too many.

The sparse sample (Kearns et al., 2002) has every action in the top layers of the tree. From each
state in the last of those, a few tails go on to the end. A tail follows a good plan, with some of
its actions changed at random, and all tails share their random numbers.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.tree.cut import Cut, NodeKey
from gpvoc.core.tree.cutter import Cutter
from gpvoc.core.tree.forest import Forest
from gpvoc.problem.crn import step_generator
from gpvoc.problem.graph import Graph, Outcome
from gpvoc.problem.mdp import Action, draw_outcome
from gpvoc.problem.rooted import MAX_SAMPLED_OUTCOMES
from gpvoc.problem.survey import MAX_LENGTH

# A tree with more actions than this is not listed.
MAX_LISTED = 100_000
# A sparse sample's top ends at the last layer with no more states than this.
WIDTH = 128
# About so many tails go on from there.
TAILS = 256
# A tail has all outcomes of a listed step, as long as it then has no more ends than this.
TAIL_ENDS = 4
# The share of a plan's steps that a tail changes.
MUTATION_RATE = 0.25
# A root action is sampled at least so often, and so many times for each result. Each level below
# gets half as many samples, down to the last figure.
ROOT_SAMPLES = 256
SAMPLES_PER_RESULT = 8
MIN_SAMPLES = 16

Plan = Sequence[Action]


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


class SparseSample(Cutter):
    """A cut through some of the payoffs, which is drawn anew at each refit.

    Args:
        plans: Gives the sequences of actions that look best so far.
    """

    keeps_steps = True

    def __init__(self, forest: Forest, plans: Callable[[], Sequence[Plan]]) -> None:
        super().__init__(forest)
        self.graph.confirm()
        self._plans = plans
        self._has_tails = False
        self._latest: tuple[int, Cut] | None = None  # with the root's samples in it

    @property
    def is_final(self) -> bool:
        return super().is_final and not self._has_tails

    def cut(self, results: int) -> Cut:
        samples = ROOT_SAMPLES
        while samples < SAMPLES_PER_RESULT * results:
            samples *= 2
        if self._latest and self._latest[0] == samples and not self._has_tails:
            return self._latest[1]
        moves = _Moves(self.graph)
        layer, depth = moves.add_top(samples)
        self._has_tails = bool(layer)
        if layer:
            rng = np.random.default_rng([self.graph.seed, results])
            moves.add_tails(layer, depth, self._plans(), rng)
        self._latest = samples, _SampledCut(self.forest, moves)
        return self._latest[1]


class _Moves:
    """The actions of a sparse sample, each with the outcomes that stand for all of its own.

    Attributes:
        drawn_once: The actions of which one outcome was drawn, where there may be others.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._deepest = min(graph.dynamics.max_depth, MAX_LENGTH)
        self.outcomes: dict[NodeKey, dict[int, list[Outcome]]] = defaultdict(dict)
        self.drawn_once: set[tuple[NodeKey, int]] = set()

    def add_top(self, root_samples: int) -> tuple[list[int], int]:
        """Add whole layers while they are narrow. Return the live states below, and their depth."""
        graph = self._graph
        layer = [0]
        depth = 0
        while layer and depth < self._deepest:
            samples = max(root_samples >> depth, MIN_SAMPLES)
            # The root's outcomes may be as many as the tails, and more as the samples grow.
            room = 0 if depth else max(TAILS, root_samples // SAMPLES_PER_RESULT)
            most = max(min(room, 4 * TAILS) // len(graph.actions[0]), MAX_SAMPLED_OUTCOMES)
            found: dict[NodeKey, dict[int, list[Outcome]]] = defaultdict(dict)
            reached: dict[int, None] = {}
            for state in layer:
                for choice in range(len(graph.actions[state])):
                    outcomes = graph.outcomes(state, choice, samples, most)
                    found[state, depth][choice] = outcomes
                    reached.update(dict.fromkeys(outcome.state for outcome in outcomes))
                    if depth and len(reached) > WIDTH:
                        return layer, depth
            self.outcomes.update(found)
            layer = [state for state in reached if graph.actions[state]]
            depth += 1
        return layer, depth

    def add_tails(
        self, layer: list[int], depth: int, plans: Sequence[Plan], rng: np.random.Generator
    ) -> None:
        """Add tails from each state of a layer: first the plans themselves, and then mutations."""
        common = int(rng.integers(2**52))
        for tail in range(max(TAILS // len(layer), 1)):
            plan = plans[tail % len(plans)] if plans else ()
            rate = MUTATION_RATE if tail >= len(plans) else 0.0
            # A number for each depth says whether to keep to the plan, and another what else to do.
            numbers = rng.random((self._deepest, 2))
            for state in layer:
                self._add_tail([state], depth, plan, rate, numbers, common)

    def _add_tail(
        self,
        states: list[int],
        depth: int,
        plan: Plan,
        rate: float,
        numbers: Floats,
        common: int,
    ) -> None:
        actions_of = self._graph.actions
        ends = 1
        while states and depth < self._deepest:
            keep, other = numbers[depth].tolist()
            below: dict[int, None] = {}
            for state in states:
                actions = actions_of[state]
                planned = keep >= rate and depth < len(plan) and plan[depth] in actions
                choice = actions.index(plan[depth]) if planned else int(other * len(actions))
                outcomes = self._tail_step((state, depth), choice, common + depth, TAIL_ENDS - ends)
                ends += len(outcomes) - 1
                below.update(dict.fromkeys(outcome.state for outcome in outcomes))
            states = [state for state in below if actions_of[state]]
            depth += 1

    def _tail_step(self, key: NodeKey, choice: int, seed: int, spare_ends: int) -> list[Outcome]:
        graph = self._graph
        if choice in self.outcomes[key]:
            return self.outcomes[key][choice]
        if not graph.dynamics.exact:
            outcomes = [graph.step(key[0], choice, seed)]
            if graph.dynamics.seen.chance:
                self.drawn_once.add((key, choice))
        elif len(outcomes := graph.outcomes(key[0], choice)) > 1 + max(spare_ends, 0):
            outcomes = [draw_outcome(outcomes, step_generator(seed))._replace(probability=1.0)]
            self.drawn_once.add((key, choice))
        self.outcomes[key][choice] = outcomes
        return outcomes


class _SampledCut(Cut):
    """A cut that has only the actions of a sparse sample."""

    def __init__(self, forest: Forest, moves: _Moves) -> None:
        self._moves = moves.outcomes
        self.drawn_once = moves.drawn_once
        super().__init__(forest, lambda state, depth, choice: moves.outcomes[state, depth][choice])

    def _choices(self, state: int, depth: int) -> Collection[int]:
        return self._moves.get((state, depth), ())
