"""The UCT forest: statistics for every action tried, and descents that follow them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from gpvoc.arrays import Floats, Ints, Mask, compiled
from gpvoc.graph import Graph

# Columns of the statistics. SQUARES is the sum of squared deviations from MEAN, and CLOSED marks
# an action that a proof has settled.
COUNT, MEAN, SQUARES, PENDING, CLOSED = range(5)

ClosedActions = Callable[[int, int], Mask | None]


@dataclass(slots=True)
class Route:
    """The way from the root to where a rollout starts.

    Step `i` takes action number `choices[i]` in `states[i]`. `edges` are the rows of the forest
    that the return is credited to: one a step, and one more if the last state is terminal.
    """

    states: list[int] = field(default_factory=lambda: [0])
    choices: list[int] = field(default_factory=list)
    rewards: list[float] = field(default_factory=list)
    seeds: list[int | None] = field(default_factory=list)
    edges: list[int] = field(default_factory=list)

    def copy(self) -> "Route":
        return Route(self.states[:], self.choices[:], self.rewards[:], self.seeds[:], self.edges[:])

    def returns(self, estimate: float, discount: float) -> list[float]:
        """The return from each state on the way, given the return from the last."""
        returns = [estimate]
        for reward in reversed(self.rewards):
            returns.append(reward + discount * returns[-1])
        return returns[::-1]


class Forest:
    """UCT trees, one below each sampled successor, that share equal states at equal depth.

    A node is named by its first edge. A terminal state has one edge, for its payoff.

    Attributes:
        statistics: `[edges, 5]` tensor; `table` is a NumPy view of it.
        successors: The state that each edge led to when it was last taken.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.nodes: dict[tuple[int, int], int] = {}
        self.successors: dict[int, int] = {}
        self.statistics = torch.zeros(256, 5, dtype=torch.float64, device="cpu")
        self.table: Floats = self.statistics.numpy()
        self._size = 0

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

    def extend(
        self, route: Route, choice: int, after: int, reward: float, seed: int | None
    ) -> None:
        """Add a step to a route."""
        route.edges.append(self.node(route.states[-1], len(route.choices)) + choice)
        route.choices.append(choice)
        route.states.append(after)
        route.rewards.append(reward)
        route.seeds.append(seed)

    def descend(
        self,
        starts: Sequence[tuple[Route, int | None]],
        exploration: float,
        rng: np.random.Generator,
        closed: ClosedActions | None = None,
    ) -> None:
        """Take each route's given action, then follow UCB1 to a new node, all in step."""
        while starts:
            going = [route for route, choice in starts if self._advance(route, choice, rng)]
            if closed:
                for route in going:
                    place = route.states[-1], len(route.choices)
                    if (mask := closed(*place)) is not None:
                        self.rows(*place)[:, CLOSED] = mask
            starts = list(zip(going, self._select(going, exploration, rng), strict=True))

    def finish(self, route: Route) -> None:
        """End a route: give it its last node, and count it as pending all along."""
        node = self.node(route.states[-1], len(route.choices))
        if not self.graph.actions[route.states[-1]]:
            route.edges.append(node)
        self.successors.update(
            zip(route.edges[: len(route.choices)], route.states[1:], strict=True)
        )
        for edge in route.edges:
            self.table[edge, PENDING] += 1

    def release(self, route: Route) -> None:
        for edge in route.edges:
            self.table[edge, PENDING] -= 1

    def record(self, route: Route, returns: list[float]) -> None:
        _record(self.table, np.array(route.edges), np.array(returns))

    def inherit(self, other: "Forest", steps: int) -> dict[int, int]:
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

    def _advance(self, route: Route, choice: int | None, rng: np.random.Generator) -> bool:
        """Take one step. True if the route is now at a known node with a choice to make."""
        if choice is None:
            return False
        graph, state = self.graph, route.states[-1]
        seed = None
        if not graph.dynamics.exact:  # a journal can only find a sampled state again by its seed
            seed = int(rng.integers(2**53))
            rng = np.random.default_rng(seed)
        successor, reward = graph.dynamics.step(
            graph.states[state], graph.actions[state][choice], rng
        )
        after = graph.number(successor)
        self.extend(route, choice, after, reward, seed)
        depth = len(route.choices)
        live = bool(graph.actions[after]) and depth < graph.dynamics.max_depth
        return live and (after, depth) in self.nodes

    def _select(
        self, routes: list[Route], exploration: float, rng: np.random.Generator
    ) -> list[int]:
        places = [
            (self.nodes[state, len(route.choices)], self._width(state), self.graph.sign[state])
            for route in routes
            for state in route.states[-1:]
        ]
        if len(places) > 1:
            nodes, widths, signs = torch.tensor(places, device="cpu").T
            luck = torch.from_numpy(rng.random(len(places)))
            return select_batch(self.statistics, nodes, widths, signs, exploration, luck).tolist()
        return [select(self.table, *place, exploration, rng.random()) for place in places]


@compiled
def select(table: Floats, node: int, width: int, sign: int, exploration: float, luck: float) -> int:
    """UCB1 among a node's open edges, counting pending visits.

    Ties, which include all untried edges, go to the first one on from `luck * width`.
    """
    visits, total = 0.0, 0.0
    for edge in range(node, node + width):
        visits += table[edge, COUNT]
        total += table[edge, COUNT] * table[edge, MEAN]
    bonus = exploration * math.sqrt(2 * math.log(max(visits, 2.0)))
    best, best_score = 0, -np.inf
    for turn in range(width):
        choice = (int(luck * width) + turn) % width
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
    luck: torch.Tensor,
) -> torch.Tensor:
    """`select` for `[b]` descents at once, each aware of those before it at the same node.

    An edge's score falls with every visit, so the k-th descent to reach a node takes the k-th best
    pair of an edge and a number of extra visits.
    """
    same = nodes[:, None] == nodes
    rank = same.tril(-1).sum(1)
    start = (luck[same.int().argmax(1)] * widths).long()
    turns = torch.arange(int(widths.max()), device="cpu")
    choices = (start[:, None] + turns) % widths[:, None]
    padding = turns >= widths[:, None]
    count, mean, _, pending, closed = statistics[nodes[:, None] + choices].unbind(-1)  # [b, width]

    count = count.masked_fill(padding, 0)
    visits = count.sum(1, keepdim=True)
    mean = mean.where(count > 0, (count * mean).sum(1, keepdim=True) / visits.clamp(min=1))
    bonus = exploration * (2 * visits.clamp(min=2).log()).sqrt()
    tried = (count + pending)[:, None] + torch.arange(int(rank.max()) + 1, device="cpu")[:, None]
    score = (signs[:, None] * mean)[:, None] + bonus[:, None] / tried.sqrt()  # [b, extra, width]
    score = score.masked_fill(tried == 0, math.inf)
    score = score.masked_fill((padding | (closed > 0))[:, None], -math.inf)
    order = score.flatten(1).argsort(dim=1, descending=True, stable=True)
    return choices.gather(1, order.gather(1, rank[:, None]) % len(turns))[:, 0]


@compiled
def _record(table: Floats, edges: Ints, returns: Floats) -> None:
    for step in range(len(edges)):
        row = table[edges[step]]
        surprise = returns[step] - row[MEAN]
        row[COUNT] += 1
        row[MEAN] += surprise / row[COUNT]
        row[SQUARES] += surprise * (returns[step] - row[MEAN])
