"""The UCT forest: statistics for every action tried, and descents that follow them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from gpvoc.arrays import Floats, Ints, Mask, compiled
from gpvoc.core.tree.returns import Returns
from gpvoc.problem.graph import Graph, Outcome
from gpvoc.problem.playout import Estimate
from gpvoc.problem.trajectory import Trajectory

# Columns of the statistics. SQUARES is the sum of squared deviations from MEAN, and CLOSED marks
# an action that descents are to leave out.
COUNT, MEAN, SQUARES, PENDING, CLOSED = range(5)

ClosedActions = Callable[[int, int], Mask | None]


@dataclass(slots=True)
class Descent:
    """The way from the root to `state`, where a rollout starts.

    Step `i` takes action number `choices[i]` and has `outcomes[i]`. `edges` are the rows of the
    forest that the return is credited to: one a step, and one more if `state` is terminal.
    """

    state: int
    choices: list[int]
    outcomes: list[Outcome]
    edges: list[int]
    rows: Ints = field(init=False)  # the edges as an array, once the route is finished

    @classmethod
    def at_root(cls) -> "Descent":
        return cls(0, [], [], [])

    def copy(self) -> "Descent":
        return Descent(self.state, self.choices[:], self.outcomes[:], self.edges[:])

    def returns(self, estimate: float, discount: float) -> list[float]:
        """The return from each state on the way, given the return from the last."""
        returns = [estimate]
        for outcome in reversed(self.outcomes):
            estimate = outcome.reward + discount * estimate
            returns.append(estimate)
        return returns[::-1]


class Forest:
    """UCT trees, one below each sampled successor, that share equal states at equal depth.

    A node is named by its first edge. A terminal state has one edge, for its payoff.

    Attributes:
        statistics: `[edges, 5]` tensor; `table` is a NumPy view of it.
        successors: Where each edge last led, in a problem that can only be sampled.
        playouts: In a deterministic problem, the choices of the playout from each state and depth.
        history: Each rollout's edges, and its return from each.
        returns: Statistics of the returns from the root.
        closed: Given a state and a depth, the actions that a descent is to leave out.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.nodes: dict[tuple[int, int], int] = {}
        self.successors: dict[int, int] = {}
        self.playouts: dict[tuple[int, int], tuple[int, ...]] = {}
        self.history: list[tuple[list[int], list[float]]] = []
        self.returns = Returns()
        self.closed: ClosedActions | None = None
        self.statistics = torch.zeros(256, 5, dtype=torch.float64, device="cpu")
        self.table: Floats = self.statistics.numpy()
        self._size = 0

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.table = self.statistics.numpy()  # pickling parts a view from its tensor

    def node(self, state: int, depth: int) -> int:
        """The node for a state at a depth, added if it is new."""
        node = self.nodes.get((state, depth))
        if node is None:
            node = self.nodes[state, depth] = self._size
            self._size += self._width(state)
            while self._size > len(self.table):
                self.statistics = torch.cat([self.statistics, torch.zeros_like(self.statistics)])
                self.table = self.statistics.numpy()
        return node

    def rows(self, state: int, depth: int) -> Floats:
        """A view of the statistics of a node's edges."""
        node = self.node(state, depth)
        return self.table[node : node + self._width(state)]

    def extend(self, route: Descent, choice: int, outcome: Outcome) -> None:
        """Add a step to a route."""
        route.edges.append(self.node(route.state, len(route.choices)) + choice)
        route.choices.append(choice)
        route.outcomes.append(outcome)
        route.state = outcome.state

    def route_of(self, line: Trajectory) -> Descent:
        route = Descent.at_root()
        for step in line:
            self.extend(route, *self.graph.locate(route.state, step))
        return route

    def descend(
        self,
        routes: Sequence[Descent],
        choices: Sequence[int | None],
        exploration: float,
        rng: np.random.Generator,
    ) -> None:
        """Take each route's given action, if any, and then follow UCB1 to a node that is new.

        Several routes go in step, with one tensor operation to select at each level.
        """
        if len(routes) == 1:
            route, choice = routes[0], choices[0]
            while choice is not None and (place := self._advance(route, choice, rng)):
                choice = select(self.table, *place, exploration, rng.random())
            return
        while going := [
            (route, place)
            for route, choice in zip(routes, choices, strict=True)
            if choice is not None and (place := self._advance(route, choice, rng))
        ]:
            routes = [route for route, _ in going]
            nodes, widths, signs = torch.tensor([place for _, place in going], device="cpu").T
            uniform = torch.from_numpy(rng.random(len(going)))
            choices = select_batch(
                self.statistics, nodes, widths, signs, exploration, uniform
            ).tolist()

    def finish(self, route: Descent) -> None:
        """End a route: give it its last node, and count it as pending all along."""
        node = self.node(route.state, len(route.choices))
        if not self.graph.actions[route.state]:
            route.edges.append(node)
        route.rows = np.array(route.edges)
        _add_pending(self.table, route.rows, 1)

    def release(self, route: Descent) -> None:
        _add_pending(self.table, route.rows, -1)

    def record(self, route: Descent, estimate: Estimate) -> list[float]:
        """Credit a result to its route. Returns the return from each state on the way."""
        graph, depth = self.graph, len(route.choices)
        past_horizon = depth == graph.dynamics.max_depth == len(route.edges)
        last = graph.horizon_value(route.state) if past_horizon else estimate.value
        returns = route.returns(last, graph.dynamics.discount)
        _record(self.table, route.rows, np.array(returns))
        self.history.append((route.edges, returns))
        self.returns.add(returns[0])
        if estimate.choices and graph.puzzle_like and graph.dynamics.exact and not estimate.cut:
            self.playouts[route.state, depth] = tuple(estimate.choices)
        return returns

    def inherit(self, other: "Forest") -> None:
        """Keep what the forest of an earlier root knew of this one's future."""
        self.graph.inherit(other.graph)
        there = other.graph.find(self.graph.states[0])
        depths = [depth for state, depth in other.nodes if state == there]
        if not depths:
            return
        # In a problem with cycles the state may also be the old root; a move was made, though.
        steps = min(depths, key=lambda depth: depth or math.inf)
        moved = self._copy_nodes(other, steps)
        for edges, returns in other.history:
            kept = [(moved[e], r) for e, r in zip(edges, returns, strict=False) if e in moved]
            if kept:
                self.history.append(([e for e, _ in kept], [r for _, r in kept]))
                if edges[steps:] and edges[steps] in moved:
                    self.returns.add(returns[steps])

    def _copy_nodes(self, other: "Forest", steps: int) -> dict[int, int]:
        """Take over the nodes of a forest rooted `steps` earlier. Maps its edges to ours."""
        moved: dict[int, int] = {}
        for (state, depth), theirs in other.nodes.items():
            if depth > steps or (
                depth == steps and other.graph.states[state] == self.graph.states[0]
            ):
                ours = self.graph.number(other.graph.states[state])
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
        self, route: Descent, choice: int, rng: np.random.Generator
    ) -> tuple[int, int, int] | None:
        """Take one step. If it ends at a known choice: that node, its width and its sign."""
        graph = self.graph
        self.extend(route, choice, graph.draw(route.state, choice, rng))
        state, depth = route.state, len(route.choices)
        if not graph.dynamics.exact:
            self.successors[route.edges[-1]] = state
        node, width = self.nodes.get((state, depth)), len(graph.actions[state])
        if node is None or not width or depth == graph.dynamics.max_depth:
            return None
        if self.closed and (mask := self.closed(state, depth)) is not None:
            self.table[node : node + width, CLOSED] = mask
        return node, width, graph.sign[state]


@compiled
def select(
    table: Floats, node: int, width: int, sign: int, exploration: float, uniform: float
) -> int:
    """UCB1 among a node's open edges, counting pending visits.

    Ties, which include all untried edges, go to the first one on from `uniform * width`.
    """
    visits, total = 0.0, 0.0
    for edge in range(node, node + width):
        visits += table[edge, COUNT]
        total += table[edge, COUNT] * table[edge, MEAN]
    bonus = exploration * math.sqrt(2 * math.log(max(visits, 2.0)))
    best, best_score = 0, -np.inf
    for turn in range(width):
        choice = (int(uniform * width) + turn) % width
        edge = node + choice
        if table[edge, CLOSED]:
            continue
        tried = table[edge, COUNT] + table[edge, PENDING]
        if tried == 0:
            return choice
        mean = table[edge, MEAN] if table[edge, COUNT] else total / max(visits, 1.0)
        score = sign * mean + bonus / math.sqrt(tried)
        if score > best_score:
            best, best_score = choice, score
    return best


def select_batch(
    statistics: torch.Tensor,
    nodes: torch.Tensor,
    widths: torch.Tensor,
    signs: torch.Tensor,
    exploration: float,
    uniform: torch.Tensor,
) -> torch.Tensor:
    """`select` for `[b]` descents at once, each aware of those before it at the same node.

    An edge's score falls with every visit, so the k-th descent to reach a node takes the k-th best
    pair of an edge and a number of extra visits.
    """
    same = nodes[:, None] == nodes
    rank = same.tril(-1).sum(1)
    start = (uniform[same.int().argmax(1)] * widths).long()
    turns = torch.arange(int(widths.max()), device="cpu")
    choices = (start[:, None] + turns) % widths[:, None]
    padding = turns >= widths[:, None]
    count, mean, _, pending, closed = statistics[nodes[:, None] + choices].unbind(-1)  # [b, width]

    count = count.masked_fill(padding, 0)
    visits = count.sum(1, keepdim=True)
    mean = mean.where(count > 0, (count * mean).sum(1, keepdim=True) / visits.clamp(min=1))
    bonus = exploration * (2 * visits.clamp(min=2).log()).sqrt()
    extra = torch.arange(int(rank.max()) + 1, device="cpu")
    tried = (count + pending)[..., None] + extra  # [b, width, extra]
    score = (signs[:, None] * mean)[..., None] + bonus[..., None] / tried.sqrt()
    score = score.masked_fill(tried == 0, math.inf)
    score = score.masked_fill((padding | (closed > 0))[..., None], -math.inf)
    order = score.flatten(1).argsort(dim=1, descending=True, stable=True)
    return choices.gather(1, order.gather(1, rank[:, None]) // len(extra))[:, 0]


@compiled
def _record(table: Floats, edges: Ints, returns: Floats) -> None:
    for step in range(len(edges)):
        row = table[edges[step]]
        surprise = returns[step] - row[MEAN]
        row[COUNT] += 1
        row[MEAN] += surprise / row[COUNT]
        row[SQUARES] += surprise * (returns[step] - row[MEAN])


@compiled
def _add_pending(table: Floats, edges: Ints, count: int) -> None:
    for edge in edges:
        table[edge, PENDING] += count
