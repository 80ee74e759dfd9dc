"""The UCT forest: statistics for every action tried, and descents that follow them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.compiling import compiled
from gpvoc.core.tree.returns import RunningReturns
from gpvoc.problem.graph import Graph, Outcome
from gpvoc.problem.playout import Estimate
from gpvoc.problem.trajectory import Trajectory

# Columns of the statistics. SQUARES is the sum of squared deviations from MEAN, and CLOSED marks
# an action that descents are to leave out.
COUNT, MEAN, SQUARES, PENDING, CLOSED = range(5)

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
    rows: Ints = field(init=False)  # the edges as an array, once the descent is finished

    @property
    def trajectory(self) -> Trajectory:
        """The steps in the user's own states and actions."""
        return self.graph.trajectory(zip(self.choices, self.outcomes, strict=True))

    def copy(self) -> "Descent":
        return Descent(self.graph, self.state, self.choices[:], self.outcomes[:], self.edges[:])

    def drop_last_state(self) -> None:
        """Credit nothing to the last state, as when a replay did not reach it."""
        self.edges, self.rows = self.edges[: len(self.choices)], self.rows[: len(self.choices)]

    def returns(self, estimate: float, discount: float) -> list[float]:
        """Return the return from each state of the descent, given that from the last."""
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
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.nodes: dict[tuple[int, int], int] = {}
        self.successors: dict[int, int] = {}
        self.playouts: dict[tuple[int, int], tuple[int, ...]] = {}
        self.history: list[tuple[list[int], list[float]]] = []
        self.returns = RunningReturns()
        self.statistics = torch.zeros(256, 5, dtype=torch.float64, device="cpu")
        self.table: Floats = self.statistics.numpy()
        self._size = 0

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.table = self.statistics.numpy()  # pickling parts a view from its tensor

    def node(self, state: int, depth: int) -> int:
        """Return the node for a state at a depth, adding it if it is new."""
        node = self.nodes.get((state, depth))
        if node is None:
            node = self.nodes[state, depth] = self._size
            self._size += self._width(state)
            while self._size > len(self.table):
                self.statistics = torch.cat([self.statistics, torch.zeros_like(self.statistics)])
                self.table = self.statistics.numpy()
        return node

    def rows(self, state: int, depth: int) -> Floats:
        """Return a view of the statistics of a node's edges."""
        node = self.node(state, depth)
        return self.table[node : node + self._width(state)]

    def extend(self, descent: Descent, choice: int, outcome: Outcome) -> None:
        """Add a step to a descent."""
        descent.edges.append(self.node(descent.state, len(descent.choices)) + choice)
        descent.choices.append(choice)
        descent.outcomes.append(outcome)
        descent.state = outcome.state

    def descent_along(self, trajectory: Trajectory) -> Descent:
        descent = Descent(self.graph)
        for step in trajectory:
            self.extend(descent, *self.graph.locate(descent.state, step))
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
            descent, choice = descents[0], choices[0]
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

    def finish(self, descent: Descent) -> None:
        """End a descent: give it its last node, and count it as pending all along."""
        node = self.node(descent.state, len(descent.choices))
        if not self.graph.actions[descent.state]:
            descent.edges.append(node)
        descent.rows = np.array(descent.edges)
        _add_pending(self.table, descent.rows, 1)

    def release(self, descent: Descent) -> None:
        _add_pending(self.table, descent.rows, -1)

    def record(self, descent: Descent, estimate: Estimate) -> list[float]:
        """Credit a result to its descent, and return the return from each state of it."""
        graph, depth = self.graph, len(descent.choices)
        past_horizon = depth == graph.dynamics.max_depth == len(descent.edges)
        last = graph.horizon_value(descent.state) if past_horizon else estimate.value
        returns = descent.returns(last, graph.dynamics.discount)
        _record(self.table, descent.rows, np.array(returns))
        self.history.append((descent.edges, returns))
        self.returns.add(returns[0])
        repeatable = graph.puzzle_like and graph.dynamics.exact
        if repeatable and estimate.choices and not estimate.truncated:
            self.playouts[descent.state, depth] = tuple(estimate.choices)
        return returns

    def inherit(self, other: "Forest") -> None:
        """Keep what the forest of an earlier root knew of this one's future."""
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
            is_root = depth == steps and other.graph.states[state] == self.graph.states[0]
            if is_root or depth > steps:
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
        self, descent: Descent, choice: int, rng: np.random.Generator, closed: ClosedActions
    ) -> tuple[int, int, int] | None:
        """Take one step. If it reaches a known choice, return that node, its width and its sign."""
        graph = self.graph
        self.extend(descent, choice, graph.draw(descent.state, choice, rng))
        state, depth = descent.state, len(descent.choices)
        if not graph.dynamics.exact:
            self.successors[descent.edges[-1]] = state
        node, width = self.nodes.get((state, depth)), len(graph.actions[state])
        if node is None or not width or depth == graph.dynamics.max_depth:
            return None
        if (mask := closed(state, depth)) is not None:
            self.table[node : node + width, CLOSED] = mask
        return node, width, graph.sign[state]


@compiled
def select(
    table: Floats, node: int, width: int, sign: int, exploration: float, uniform: float
) -> int:
    """Return the choice of UCB1 among a node's open edges, counting pending visits.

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
    """Apply `select` to `[b]` descents at once, each aware of those before it at the same node.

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
