"""The UCT forest: statistics for every action tried, and descents that follow them."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.core.tree.returns import RunningReturns
from gpvoc.core.tree.ucb import (
    CLOSED,
    COUNT,
    PENDING,
    EdgeTable,
    add_pending,
    add_returns,
    select,
    select_batch,
)
from gpvoc.problem.graph import Graph, Outcome
from gpvoc.problem.playout import Estimate
from gpvoc.problem.trajectory import Trajectory, returns_along

ClosedActions = Callable[[int, int], Mask | None]


@dataclass(slots=True)
class Descent:
    """The steps from the root to `state`, where a rollout starts.

    Step `i` takes action number `choices[i]` and has `outcomes[i]`. `edges` are the rows of the
    forest that the return is credited to: one a step, and one more if `state` is terminal.
    """

    graph: Graph
    state: int = 0
    choices: list[int] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)
    edges: list[int] = field(default_factory=list)
    # Once the descent is finished, this holds the edges as an array.
    rows: Ints = field(init=False)

    @property
    def trajectory(self) -> Trajectory:
        """The steps in the user's own states and actions."""
        return self.graph.trajectory(zip(self.choices, self.outcomes, strict=True))

    def copy(self) -> "Descent":
        return Descent(self.graph, self.state, self.choices[:], self.outcomes[:], self.edges[:])

    def drop_last_state(self) -> None:
        """Credit nothing to the last state, as when a replay did not reach it."""
        self.edges = self.edges[: len(self.choices)]
        self.rows = self.rows[: len(self.choices)]


class Forest(EdgeTable):
    """UCT trees, one below each sampled successor, that share equal states at equal depth.

    A node is named by its first edge. A terminal state has one edge, for its payoff.

    Attributes:
        successors: Where each edge last led, in a problem that can only be sampled.
        playouts: In a deterministic problem, the choices of the playout from each state and depth.
        history: Each rollout's edges, and its return from each.
        failed: The edges that some failed rollout has taken.
        returns: Statistics of the returns from the root.
    """

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph
        self.nodes: dict[tuple[int, int], int] = {}
        self.successors: dict[int, int] = {}
        self.playouts: dict[tuple[int, int], tuple[int, ...]] = {}
        self.history: list[tuple[list[int], list[float]]] = []
        self.failed: set[int] = set()
        # For each root action, this holds the number of steps in each of its rollouts.
        self._lengths: dict[int, list[int]] = defaultdict(list)
        self.returns = RunningReturns()

    def node(self, state: int, depth: int) -> int:
        """Return the node for a state at a depth, adding it if it is new."""
        node = self.nodes.get((state, depth))
        if node is None:
            node = self.nodes[state, depth] = self.add_edges(self._width(state))
        return node

    def rows(self, state: int, depth: int) -> Floats:
        """Return a view of the statistics of a node's edges."""
        node = self.node(state, depth)
        return self.table[node : node + self._width(state)]

    def only_failed(self, state: int, depth: int) -> Mask | None:
        """Return a node's actions whose every rollout has failed, if another has had a result."""
        if (node := self.nodes.get((state, depth))) is None:
            return None
        worked = self.rows(state, depth)[:, COUNT] > 0
        failed = np.array([node + choice in self.failed for choice in range(len(worked))])
        return failed & ~worked if worked.any() else None

    def soonest(self, values: Floats, choice: int) -> int:
        """Return the root action that has the same value as `choice`, and takes the fewest steps.

        Without a discount, a detour is worth as much as a direct win, and a player could take
        detours for ever. Ties are broken in this way only if the value is positive.
        """
        tied = np.flatnonzero(np.abs(values - values[choice]) <= 1e-9 * abs(values[choice]))
        if values[choice] <= 0 or len(tied) < 2:
            return choice

        def steps(action: int) -> float:
            outcomes = self.graph.known_outcomes(0, action)
            if outcomes and not any(self.graph.actions[outcome.state] for outcome in outcomes):
                return 1
            return float(np.mean(self._lengths.get(action, math.inf)))

        return min([choice, *tied.tolist()], key=steps)

    def extend(self, descent: Descent, choice: int, outcome: Outcome) -> None:
        """Add a step to a descent."""
        descent.edges.append(self.node(descent.state, len(descent.choices)) + choice)
        descent.choices.append(choice)
        descent.outcomes.append(outcome)
        descent.state = outcome.state

    def descent_along(self, trajectory: Trajectory, nearest: bool = False) -> Descent:
        """Return the descent that takes a trajectory's steps.

        Args:
            nearest: Whether an action off an interval's grid counts as the nearest one on it.
        """
        descent = Descent(self.graph)
        for step in trajectory:
            self.extend(descent, *self.graph.locate(descent.state, step, nearest))
        return descent

    def descend(
        self,
        descents: Sequence[Descent],
        choices: Sequence[int | None],
        exploration: float,
        rng: np.random.Generator,
        closed: ClosedActions,
    ) -> None:
        """Take each descent's given action, if any, and then follow UCB1 to a node that is new.

        Several descents go in step, with one tensor operation to select at each level.

        Args:
            closed: Gives the actions to leave out at a state and a depth.
        """
        if len(descents) == 1:
            descent = descents[0]
            choice = choices[0]
            while choice is not None and (node_info := self._advance(descent, choice, rng, closed)):
                choice = select(self.table, *node_info, exploration, rng.random())
            return
        while going := [
            (descent, node_info)
            for descent, choice in zip(descents, choices, strict=True)
            if choice is not None and (node_info := self._advance(descent, choice, rng, closed))
        ]:
            descents, node_infos = zip(*going, strict=True)
            nodes, widths, signs = torch.tensor(node_infos, device="cpu").T
            uniform = torch.from_numpy(rng.random(len(going)))
            chosen = select_batch(self.statistics, nodes, widths, signs, exploration, uniform)
            choices = chosen.tolist()

    def go_on(self, descent: Descent, rng: np.random.Generator, closed: ClosedActions) -> None:
        """Follow UCB1 from where a descent has got to, to a node that is new."""
        if node_info := self._known_choice(descent, closed):
            exploration = self.returns.exploration()
            choice = select(self.table, *node_info, exploration, rng.random())
            self.descend([descent], [choice], exploration, rng, closed)

    def finish(self, descent: Descent) -> None:
        """End a descent: give it its last node, and count it as pending all along."""
        node = self.node(descent.state, len(descent.choices))
        if not self.graph.actions[descent.state]:
            descent.edges.append(node)
        descent.rows = np.array(descent.edges)
        add_pending(self.table, descent.rows, 1)

    def release(self, descent: Descent) -> None:
        add_pending(self.table, descent.rows, -1)

    def record(self, descent: Descent, estimate: Estimate) -> list[float]:
        """Credit a result to its descent, and return the return from each state of it."""
        graph = self.graph
        depth = len(descent.choices)
        past_horizon = depth == graph.dynamics.max_depth == len(descent.edges)
        last = estimate.value
        if past_horizon and not graph.dynamics.estimates_cut_states:
            last = graph.horizon_value(descent.state)
        returns = returns_along(descent.outcomes, last, graph.dynamics.discount)
        add_returns(self.table, descent.rows, np.array(returns))
        self.history.append((descent.edges, returns))
        self.returns.add(returns[0])
        self._lengths[descent.choices[0]].append(depth + len(estimate.choices or ()))
        repeatable = graph.puzzle_like and graph.dynamics.exact
        if repeatable and estimate.choices:
            self.playouts[descent.state, depth] = tuple(estimate.choices)
        return returns

    def inherit(self, other: "Forest") -> None:
        """Copy the statistics that the forest of an earlier root has below this forest's root."""
        there = other.graph.find(self.graph.states[0])
        depths = [depth for state, depth in other.nodes if state == there]
        if not depths:
            return
        # In a problem with cycles, the new root's state may also be the old root's. A move has been
        # made, so its shallowest node below the old root is preferred.
        steps = min(depths, key=lambda depth: depth or math.inf)
        moved = self._copy_nodes(other, steps)
        for edges, returns in other.history:
            kept = [(moved[e], r) for e, r in zip(edges, returns, strict=False) if e in moved]
            if kept:
                self.history.append(([e for e, _ in kept], [r for _, r in kept]))
                if edges[steps:] and edges[steps] in moved:
                    self.returns.add(returns[steps])

    def _copy_nodes(self, other: "Forest", steps: int) -> dict[int, int]:
        """Copy the nodes of a forest rooted `steps` earlier, and map its edges to ours."""
        moved: dict[int, int] = {}
        for (state, depth), theirs in other.nodes.items():
            is_root = depth == steps and other.graph.states[state] == self.graph.states[0]
            if is_root or depth > steps:
                ours = self.graph.number(other.graph.states[state])
                if self.graph.actions[ours] != other.graph.actions[state]:
                    continue
                self.rows(ours, depth - steps)[:, :PENDING] = other.rows(state, depth)[:, :PENDING]
                node = self.node(ours, depth - steps)
                moved.update((theirs + k, node + k) for k in range(self._width(ours)))
        for edge, state in other.successors.items():
            if edge in moved:
                self.successors[moved[edge]] = self.graph.number(other.graph.states[state])
        return moved

    def _width(self, state: int) -> int:
        return len(self.graph.actions[state]) or 1

    def _advance(
        self, descent: Descent, choice: int, rng: np.random.Generator, closed: ClosedActions
    ) -> tuple[int, int, int] | None:
        """Take one step, and return `_known_choice` of the state that it reaches."""
        graph = self.graph
        self.extend(descent, choice, graph.draw(descent.state, choice, rng))
        if not graph.dynamics.exact:
            self.successors[descent.edges[-1]] = descent.state
        return self._known_choice(descent, closed)

    def _known_choice(self, descent: Descent, closed: ClosedActions) -> tuple[int, int, int] | None:
        """Return the node at a descent's end, its number of actions, and its player's sign.

        It returns None if the descent has to stop there: at a new node, a terminal state, or the
        greatest depth.
        """
        graph = self.graph
        state = descent.state
        depth = len(descent.choices)
        node = self.nodes.get((state, depth))
        width = len(graph.actions[state])
        if node is None or not width or depth == graph.dynamics.max_depth:
            return None
        if (mask := closed(state, depth)) is not None:
            self.table[node : node + width, CLOSED] = mask
        return node, width, graph.sign[state]
