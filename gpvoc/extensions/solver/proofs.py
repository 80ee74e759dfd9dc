"""Bounds on the true values that follow from the known transitions alone.

This is value iteration on intervals. For a state s at depth d, and each of the two bounds,

    Q(s, a, d) = Σ probability · (reward + discount · V(s′, d + 1))
    V(s, d)    = maxₐ Q(s, a, d),    or the minimum if the mover minimises.

A terminal state is worth 0, and one at the horizon is worth its horizon value. An action whose
outcomes have not been fetched has the problem's `return_bounds`, which may be infinite.

A player's *guarantee* is the bound that it can be sure of: the lower one for the maximiser, and the
upper one for the minimiser. The same state may have different values at different depths, so the
graph is unrolled into *pairs* of a state and a depth.
"""

from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.compiling import compiled, in_place
from gpvoc.problem.graph import FlatGraph, Graph

# About the most pairs to unroll while actions are unexplored. The bounds are then updated often.
OPEN_PAIRS = 100_000
# The most once every action is explored, when one long sweep can solve the problem.
CLOSED_PAIRS = 4_000_000
# A cycle that nothing ends is unrolled at least this far, to see whether the values settle.
CYCLE_DEPTH = 20_000

# The columns of an array of bounds.
LOW, HIGH, STEPS = range(3)


class Layers(NamedTuple):
    """The graph unrolled by depth, with the bounds of each pair of a state and a depth.

    Attributes:
        first: The pairs at depth `d` are those from `first[d]` up to `first[d + 1]`.
        states: `[pairs]` the state of each pair, sorted within each depth.
        bounds: `[pairs, 3]` the lowest and the highest possible value, and the expected number of
            steps that it takes the mover to collect its guarantee.
        lowest: The least return that the problem allows.
        highest: The greatest.
    """

    first: Ints
    states: Ints
    bounds: Floats
    discount: float
    lowest: float
    highest: float


class Proofs:
    """Keeps the bounds up to date as a graph gains transitions, and chooses actions by them."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._swept_at = -1
        for choice in range(len(graph.actions[0])):
            graph.outcomes(0, choice)
        self.update()

    def update(self) -> None:
        """Take in the transitions that the graph has gained."""
        if self._swept_at == self._graph.fetched:
            return
        dynamics = self._graph.dynamics
        self.flat = self._graph.flat()
        size = len(self.flat.sign)
        # Without a horizon, a path longer than the number of states only goes round in circles.
        depth = dynamics.max_depth if dynamics.horizon else min(size, dynamics.max_depth)
        first, states, unexplored = _unroll(self.flat, depth, OPEN_PAIRS + 2 * size)
        if unexplored or first[-1] == first[-2]:
            # Some actions are unexplored, or every path has ended, so going deeper would not help.
            self.layers = self._backed_up(first, states)
        elif dynamics.endless:
            # All is explored, but there are cycles that no horizon or discount ends.
            settled = self._settled(max(CYCLE_DEPTH, 2 * size))
            self.layers = settled or self._backed_up(first, states)
        else:
            # All is explored, so it is worth unrolling the graph all the way to the horizon.
            first, states, _ = _unroll(self.flat, dynamics.max_depth, CLOSED_PAIRS)
            self.layers = self._backed_up(first, states)
        self._swept_at = self._graph.fetched

    def _backed_up(self, first: Ints, states: Ints, cut_at: int | None = None) -> Layers:
        """Return layers with their bounds. No reward counts past the horizon or `cut_at`."""
        dynamics = self._graph.dynamics
        bounds = np.zeros((len(states), 3))
        horizon = -1 if dynamics.endless else dynamics.max_depth
        if len(first) - 2 == horizon:
            cut = list(map(self._graph.horizon_value, states[first[-2] :].tolist()))
            bounds[first[-2] :, LOW] = bounds[first[-2] :, HIGH] = cut
        lowest, highest = map(float, dynamics.problem.return_bounds)
        layers = Layers(first, states, bounds, dynamics.discount, lowest, highest)
        _back_up(self.flat, layers, cut_at or horizon)
        return layers

    def _settled(self, depth: int) -> Layers | None:
        """Return the layers of a graph with cycles, if cutting them off at a depth changes nothing.

        That is taken to be so if the root's actions are worth the same with half as many steps.
        """
        first, states, _ = _unroll(self.flat, depth, CLOSED_PAIRS)
        longer, shorter = (
            self._backed_up(first[: steps + 2], states[: first[: steps + 2][-1]], steps)
            for steps in (depth, depth // 2)
        )
        values = [look_up(self.flat, layers, 0, 0)[:, :STEPS] for layers in (longer, shorter)]
        return longer if np.allclose(values[0], values[1], rtol=1e-9, atol=0) else None

    def action_bounds(self, state: int, depth: int) -> Floats | None:
        """Return `[actions, 3]` bounds, or None if the proofs have not reached this node."""
        bounds = look_up(self.flat, self.layers, state, depth)
        return bounds if len(bounds) else None

    def informative(self, low: float, high: float) -> tuple[bool, bool]:
        """Return whether each bound says more than the problem's own `return_bounds`."""
        return low > self.layers.lowest, high < self.layers.highest

    def choose(
        self,
        state: int,
        depth: int,
        estimates: Floats,
        credible: tuple[float, float] = (-np.inf, np.inf),
    ) -> int | None:
        """Return the action with the best guarantee, unless another is estimated to beat that.

        Only the actions that may still beat it compete by their estimates. The answer is None if
        there is neither a finite estimate nor a guarantee to go by.

        Args:
            estimates: `[actions]` the estimated values for the mover.
            credible: The range of values, for the mover, in which an estimate is believed. A
                guarantee at its top beats any estimate. An action that cannot rise above its bottom
                competes only if no other can.
        """
        bounds = self.action_bounds(state, depth)
        sign = self._graph.sign[state]
        if bounds is not None:
            safe = surest(bounds, sign)
            ceilings = (sign * bounds[:, :STEPS]).max(axis=1)
            rivals = contenders(bounds, sign)
            if (rivals & (ceilings > credible[0])).any():
                rivals &= ceilings > credible[0]
            estimates = np.where(rivals, estimates, -np.inf)
            low, high = bounds[safe, :STEPS]
            floor_known, ceiling_known = self.informative(low, high)
            guarantee_known = floor_known if sign > 0 else ceiling_known
            if low == high or guarantee_known:
                guarantee = low if sign > 0 else -high
                if guarantee + 1e-12 * abs(guarantee) >= min(estimates.max(), credible[1]):
                    return safe
        return int(estimates.argmax()) if estimates.max() > -np.inf else None

    def closed(self, state: int, depth: int) -> Mask | None:
        """Return the actions that a descent should leave out, since they cannot beat the guarantee.

        At least one stays open. The answer is None if the proofs have not reached this node.
        """
        bounds = self.action_bounds(state, depth)
        if bounds is None:
            return None
        sign = self._graph.sign[state]
        closed = ~contenders(bounds, sign)
        # Where returns are averaged, leaving out the best known action would bias them.
        if closed.all() or not self._graph.puzzle_like:
            closed[surest(bounds, sign)] = False
        return closed

    @property
    def solved(self) -> bool:
        """Whether no action at the root can beat the one with the best guarantee."""
        bounds = look_up(self.flat, self.layers, 0, 0)
        sign = self._graph.sign[0]
        rivals = contenders(bounds, sign)
        # That action's own value need not be known, except in a puzzle, whose best path is wanted.
        if not self._graph.puzzle_like and len(bounds) > 1:
            rivals[surest(bounds, sign)] = False
        return not rivals.any()


@compiled
def _unroll(graph: FlatGraph, max_depth: int, max_pairs: int) -> tuple[Ints, Ints, bool]:
    """Return the layers' `first` and `states`, and whether any unexplored action was met.

    It stops at `max_depth`, at an empty layer, or once there are `max_pairs` pairs.
    """
    first = [0, 1]
    states = [0]
    last_seen = np.full(len(graph.sign), -1)
    unexplored = False
    while len(first) - 2 < max_depth and first[-1] > first[-2] and len(states) < max_pairs:
        layer = [0][:0]  # Numba takes a list's type from its first item
        for pair in range(first[-2], first[-1]):
            state = states[pair]
            for action in range(graph.first_action[state], graph.first_action[state + 1]):
                unexplored |= graph.first_outcome[action] == graph.last_outcome[action]
                for outcome in range(graph.first_outcome[action], graph.last_outcome[action]):
                    after = graph.successor[outcome]
                    if last_seen[after] != len(first):
                        last_seen[after] = len(first)
                        layer.append(after)
        layer.sort()
        states.extend(layer)
        first.append(len(states))
    return np.array(first), np.array(states), unexplored


@compiled
def pair_of(layers: Layers, state: int, depth: int) -> int:
    """Return the row of a state at a depth, or -1 if it has none."""
    start = layers.first[depth]
    stop = layers.first[depth + 1]
    pair = start + int(np.searchsorted(layers.states[start:stop], state))
    return pair if pair < stop and layers.states[pair] == state else -1


@in_place
def untouched(graph: FlatGraph, state: int) -> bool:
    """Return whether none of the state's actions has been explored, which is so in most states."""
    explored = False
    for action in range(graph.first_action[state], graph.first_action[state + 1]):
        explored |= graph.last_outcome[action] > 0
    return not explored


@compiled
def look_up(graph: FlatGraph, layers: Layers, state: int, depth: int) -> Floats:
    """Return the `[actions, 3]` bounds Q of a state at a depth, or no rows if it has none there."""
    if depth + 2 >= len(layers.first) or pair_of(layers, state, depth) < 0:
        return np.zeros((0, 3))
    start = graph.first_action[state]
    bounds = np.zeros((graph.first_action[state + 1] - start, 3))
    for choice in range(len(bounds)):
        outcomes = range(graph.first_outcome[start + choice], graph.last_outcome[start + choice])
        if not len(outcomes):
            bounds[choice, LOW], bounds[choice, HIGH] = layers.lowest, layers.highest
        for outcome in outcomes:
            below = layers.bounds[pair_of(layers, graph.successor[outcome], depth + 1)]
            probability = graph.probability[outcome]
            reward = graph.reward[outcome]
            bounds[choice, LOW] += probability * (reward + layers.discount * below[LOW])
            bounds[choice, HIGH] += probability * (reward + layers.discount * below[HIGH])
            bounds[choice, STEPS] += probability * (1 + below[STEPS])
    return bounds


@compiled
def surest(bounds: Floats, sign: int) -> int:
    """Return the action with the best guarantee for the mover.

    Among equal positive guarantees it is the quickest, so that no win is put off for ever. Other
    ties go to the best optimistic bound, and then to the slowest loss or the quickest draw.
    """
    floor, ceiling = (LOW, HIGH) if sign > 0 else (HIGH, LOW)
    best = 0
    best_key = (-np.inf, -np.inf, -np.inf)
    for choice in range(len(bounds)):
        guarantee = sign * bounds[choice, floor]
        timing = bounds[choice, STEPS] * (1 if guarantee < 0 else -1)
        at_best = sign * bounds[choice, ceiling]
        key = (guarantee, timing, at_best) if guarantee > 0 else (guarantee, at_best, timing)
        if key > best_key:
            best = choice
            best_key = key
    return best


@compiled
def contenders(bounds: Floats, sign: int) -> Mask:
    """Return which actions may yet turn out better than the mover's best guarantee."""
    if sign > 0:
        return bounds[:, HIGH] > bounds[:, LOW].max()
    return bounds[:, LOW] < bounds[:, HIGH].min()


@compiled
def _back_up(graph: FlatGraph, layers: Layers, max_depth: int) -> None:
    """Fill in `layers.bounds`, from the deepest layer up to the root.

    Terminal states and those at `max_depth` keep the bounds that they have. Any other state in the
    deepest layer is unknown.
    """
    last = len(layers.first) - 2
    for depth in range(last, -1, -1):
        for pair in range(layers.first[depth], layers.first[depth + 1]):
            state = layers.states[pair]
            own = layers.bounds[pair]
            sign = graph.sign[state]
            if sign == 0 or depth == max_depth:
                continue
            if depth == last or untouched(graph, state):
                own[LOW], own[HIGH] = layers.lowest, layers.highest
                continue
            bounds = look_up(graph, layers, state, depth)
            for side in (LOW, HIGH):
                own[side] = bounds[:, side].max() if sign > 0 else bounds[:, side].min()
            own[STEPS] = bounds[surest(bounds, sign), STEPS]
