"""A cut through some of the payoffs, for a tree that cannot be listed.

A sparse sample (Kearns et al., 2002) has every action, and some drawn outcomes of each. Its values
converge only if the number of outcomes grows at every depth. So every action may have the same
number, which is the largest with which the tree fits a size that grows with the results.

A tree may be too deep to fit even with a few outcomes. Then only its top layers have every action.
From each state in the last of those, a few *tails* go on to the end. A tail is one path. It follows
a good *plan*, which is a sequence of actions, with some of them changed at random, and it draws one
outcome of each step.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.tree.cut import Cut, NodeKey
from gpvoc.core.tree.cutter import Cutter
from gpvoc.core.tree.draws import Draws, substream
from gpvoc.core.tree.forest import Forest
from gpvoc.gp.data import MAX_POINTS
from gpvoc.problem.crn import step_generator
from gpvoc.problem.graph import Graph, Outcome, by_successor
from gpvoc.problem.mdp import Action, draw_outcome
from gpvoc.problem.rooted import MAX_SAMPLED_OUTCOMES
from gpvoc.problem.survey import MAX_LENGTH

# A layer with no more states than this is *narrow*. In a tree with tails, the layers that have
# every action are narrow, apart from the one that the root's actions reach.
WIDTH = 128
# Without tails, the wider layers have at most this many states in all, so that the GP can be
# conditioned on every payoff.
MAX_SIZE = MAX_POINTS
# A tree that does not fit with this many outcomes of each action gets tails.
MIN_OUTCOMES = 4
# Such a tree has about this many tails in all.
TAILS = 256
# Where a step's outcomes are listed, a tail branches into all of them, up to this many ends.
TAIL_ENDS = 4
# A tail changes each action of its plan with this probability.
MUTATION_RATE = 0.25

# A root action is sampled at least this many times.
ROOT_SAMPLES = 256
# That number is doubled until there are this many samples for each result.
SAMPLES_PER_RESULT = 8
# Each level below gets half as many samples as the one above it, but no fewer than this.
MIN_SAMPLES = 16
# To find rare outcomes, a layer's actions share at least this many samples, halved at each level.
LAYER_SAMPLES = 8192
# Below the root, at most this many actions of a layer are sampled in full. If a layer has more,
# they share that number of samples.
FULLY_SAMPLED = 64
# A step that draws nothing from `rng` may still be random. To find out, a layer's actions share
# this many repeats, halved at each level.
LAYER_REPEATS = 512
# Each action is repeated at least this many times before it counts as deterministic.
MIN_REPEATS = 3

Plan = Sequence[Action]


class SparseSample(Cutter):
    """A cut through some of the payoffs, which grows with the results.

    Its tails, if it has any, are drawn anew at each refit.

    Args:
        plans: Gives the sequences of actions that look best so far.
    """

    keeps_steps = True

    def __init__(self, forest: Forest, plans: Callable[[], Sequence[Plan]]) -> None:
        super().__init__(forest)
        self.graph.confirm()
        self._plans = plans
        self._draws = Draws(self.graph)
        self._has_tails = False
        # This is the latest cut, with the number of samples that its root actions had.
        self._latest: tuple[int, Cut] | None = None

    @property
    def is_final(self) -> bool:
        return super().is_final and not self._has_tails

    def cut(self, results: int) -> Cut:
        samples = ROOT_SAMPLES
        while samples < SAMPLES_PER_RESULT * results:
            samples *= 2
        if self._latest and self._latest[0] == samples and not self._has_tails:
            return self._latest[1]
        moves = self._without_tails(samples) or self._top(samples)
        self._has_tails = bool(moves.layer)
        if self._has_tails:
            moves.add_tails(self._plans(), np.random.default_rng([self.graph.seed, results]))
        self._latest = samples, _SampledCut(self.forest, moves)
        return self._latest[1]

    def _without_tails(self, samples: int) -> "_Moves | None":
        """Return a sample with every action down to the payoffs, and as many outcomes as fit.

        It returns None if not even `MIN_OUTCOMES` outcomes of each action fit.
        """
        if self.graph.dynamics.exact:  # If such a tree fitted, it would have been listed.
            return None
        enough = self._root_outcomes(samples)
        fitting = None
        most = MIN_OUTCOMES
        while True:
            moves = _Moves(self.graph, self._draws, samples)
            # The smallest sample may be as large as MAX_SIZE. One with more outcomes must also fit
            # within `samples`, which grows with the results.
            moves.add_layers(most, most, min(samples, MAX_SIZE) if fitting else MAX_SIZE)
            if moves.layer:
                return fitting
            if most == enough or not moves.truncated:
                return moves
            fitting = moves
            most = min(math.ceil(most * math.sqrt(2)), enough)

    def _top(self, samples: int) -> "_Moves":
        """Return every action of the narrow layers below the root."""
        moves = _Moves(self.graph, self._draws, samples)
        moves.add_layers(self._root_outcomes(samples), MAX_SAMPLED_OUTCOMES, 0)
        return moves

    def _root_outcomes(self, samples: int) -> int:
        """Return how many outcomes a root action needs, if all share about one for each result."""
        in_all = min(max(TAILS, samples // SAMPLES_PER_RESULT), 4 * TAILS)
        return max(in_all // len(self.graph.actions[0]), MAX_SAMPLED_OUTCOMES)


class _Moves:
    """The actions of a sparse sample, each with the outcomes that stand for all of its own.

    Attributes:
        samples: The single steps behind the outcomes of each sampled action in the whole layers.
        drawn_once: The actions of which one outcome was drawn, where there may be others.
        layer: The live states below the whole layers, each with its stream of random numbers.
        truncated: Whether some action has used up its allowance of outcomes.
    """

    def __init__(self, graph: Graph, draws: Draws, root_samples: int) -> None:
        self._graph = graph
        self._draws = draws
        self._root_samples = root_samples
        self._deepest = min(graph.dynamics.max_depth, MAX_LENGTH)
        self._depth = 0
        self.outcomes: dict[NodeKey, dict[int, list[Outcome]]] = defaultdict(dict)
        self.samples: dict[tuple[NodeKey, int], list[Outcome]] = {}
        self.drawn_once: set[tuple[NodeKey, int]] = set()
        self.layer = {0: graph.seed}
        self.truncated = False

    def add_layers(self, most_at_root: int, most_below: int, size: int) -> None:
        """Add layers with every action, until the tree ends or the next layer does not fit.

        Args:
            most_at_root: The most outcomes that a root action may have.
            most_below: The most outcomes that any other action may have.
            size: How many states the layers that are not narrow may have in all.
        """
        while self.layer and self._depth < self._deepest:
            if self._depth:
                width = self._add_layer(most_below, max(size, WIDTH))
            else:
                width = self._add_layer(most_at_root, math.inf)
            if width is None:
                return
            if width > WIDTH:
                size -= width

    def _add_layer(self, most: int, room: float) -> int | None:
        """Add all actions of the last layer, and return the number of states that they reach.

        If that would be more than `room`, it adds nothing and returns None.
        """
        graph = self._graph
        pairs = [(s, choice) for s in self.layer for choice in range(len(graph.actions[s]))]
        count = max(self._samples_each(len(pairs)), most)
        repeats = min((LAYER_REPEATS >> self._depth) // len(pairs), count // 2)
        repeats = max(repeats, MIN_REPEATS)
        found: dict[NodeKey, dict[int, list[Outcome]]] = defaultdict(dict)
        samples = {}
        reached: dict[int, int] = {}
        for state, choice in pairs:
            key = state, self._depth
            stream = self.layer[state]
            if graph.dynamics.exact:
                outcomes = graph.outcomes(state, choice)
            else:
                steps = self._draws.take(
                    state, choice, stream, count=count, most=most, repeats=repeats
                )
                samples[key, choice] = steps
                outcomes = by_successor(steps)
                self.truncated |= len(outcomes) == most
            found[key][choice] = outcomes
            for rank, outcome in enumerate(outcomes):
                # Listed outcomes of equal rank need not be alike, so all keep one stream.
                below = stream if graph.dynamics.exact else substream(stream, rank)
                reached.setdefault(outcome.state, below)
            if len(reached) > room:
                return None
        self.outcomes.update(found)
        self.samples.update(samples)
        self.layer = {state: stream for state, stream in reached.items() if graph.actions[state]}
        self._depth += 1
        return len(reached)

    def _samples_each(self, actions: int) -> int:
        """Return how often to sample each action of the last layer, given how many it has."""
        samples = self._root_samples
        if self._depth and actions > FULLY_SAMPLED:
            samples = samples * FULLY_SAMPLED // actions
        if self._graph.dynamics.call_limit == math.inf:
            samples = max(samples, LAYER_SAMPLES // actions)
        return max(samples >> self._depth, MIN_SAMPLES)

    def add_tails(self, plans: Sequence[Plan], rng: np.random.Generator) -> None:
        """Add tails from each state of the last layer: first the plans, and then mutations."""
        fresh = int(rng.integers(2**52))
        for tail in range(max(TAILS // len(self.layer), 1)):
            plan = plans[tail % len(plans)] if plans else ()
            rate = MUTATION_RATE if tail >= len(plans) else 0.0
            # A number for each depth says whether to keep to the plan, and another what else to do.
            numbers = rng.random((self._deepest, 2))
            for state, stream in self.layer.items():
                self._add_tail([state], self._depth, plan, rate, numbers, substream(stream, fresh))

    def _add_tail(
        self,
        states: list[int],
        depth: int,
        plan: Plan,
        rate: float,
        numbers: Floats,
        stream: int,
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
                outcomes = self._tail_step((state, depth), choice, stream + depth, TAIL_ENDS - ends)
                ends += len(outcomes) - 1
                below.update(dict.fromkeys(outcome.state for outcome in outcomes))
            states = [state for state in below if actions_of[state]]
            depth += 1

    def _tail_step(self, key: NodeKey, choice: int, seed: int, spare_ends: int) -> list[Outcome]:
        """Return the outcomes of one step of a tail, which are drawn once and then kept.

        Args:
            spare_ends: How many further ends the tail may branch into.
        """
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
        self.shares_draws = forest.graph.dynamics.exact
        self._samples = moves.samples
        self._moves = moves.outcomes
        self.drawn_once = moves.drawn_once
        super().__init__(forest, lambda state, depth, choice: moves.outcomes[state, depth][choice])

    def samples(self, key: NodeKey, choice: int) -> Sequence[Outcome]:
        return self._samples.get((key, choice), ())

    def _choices(self, state: int, depth: int) -> Collection[int]:
        return self._moves.get((state, depth), ())
