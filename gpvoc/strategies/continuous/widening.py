"""UCT with progressive widening of actions and outcomes (Couëtoux et al., 2011)."""

import math
from dataclasses import dataclass, field

import numpy as np

from gpvoc.gp.critic.effects import Normal
from gpvoc.problem.interval import Interval
from gpvoc.problem.line import Line, Step
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.moves import Moves, random_action
from gpvoc.problem.playout import Estimate
from gpvoc.strategies.at_root import AtRoot, Summary
from gpvoc.strategies.base import Start, Verdict
from gpvoc.trees.returns import Returns

WIDENING = 0.5  # a state with n visits has about n to this power actions, and an action outcomes


@dataclass(slots=True)
class _Edge:
    count: int = 0
    pending: int = 0
    total: float = 0.0
    steps: list[Step] = field(default_factory=list)


class Widening(AtRoot):
    def __init__(self, moves: Moves, exploration: float | None) -> None:
        super().__init__(moves)
        self._exploration, self._returns = exploration, Returns()
        self._nodes: dict[tuple[State, int], dict[Action, _Edge]] = {}

    def propose(self, n: int, budget: int | None, rng: np.random.Generator) -> list[Start]:
        return [self.resume(self._descend(rng)) for _ in range(n)]

    def _descend(self, rng: np.random.Generator) -> Line:
        state, line = self.moves.root, list[Step]()
        while len(line) < self.dynamics.max_depth and (options := self.dynamics.options(state)):
            edges = self._nodes.get((state, len(line)), {})
            visits = sum(edge.count + edge.pending for edge in edges.values())
            room = (visits + 1) ** WIDENING if isinstance(options, Interval) else len(options)
            if len(edges) < room:
                untried = (
                    options
                    if isinstance(options, Interval)
                    else [a for a in options if a not in edges]
                )
                return [
                    *line,
                    self.moves.draw(state, random_action(untried, rng), int(rng.integers(2**53))),
                ]
            action = self._select(edges, visits, self.dynamics.sign(state))
            edge = edges[action]
            if len({step.state for step in edge.steps}) < (edge.count + 1) ** WIDENING:
                line.append(self.moves.draw(state, action, int(rng.integers(2**53))))
                edge.steps.append(line[-1])
            else:
                line.append(edge.steps[rng.integers(len(edge.steps))])
            state = line[-1].state
            if (state, len(line)) not in self._nodes:
                break
        return line

    def _select(self, edges: dict[Action, _Edge], visits: int, sign: int) -> Action:
        constant = self._returns.exploration() if self._exploration is None else self._exploration
        bonus = constant * math.sqrt(2 * math.log(max(visits, 2)))

        def score(action: Action) -> float:
            edge = edges[action]
            mean = edge.total / edge.count if edge.count else self._returns.mean
            return sign * mean + bonus / math.sqrt(max(edge.count + edge.pending, 1))

        return max(edges, key=score)

    def _edges(self, line: Line) -> list[_Edge]:
        states = [self.moves.root, *(step.state for step in line)]
        nodes = [self._nodes.setdefault((state, depth), {}) for depth, state in enumerate(states)]
        return [
            node.setdefault(s.action, _Edge(steps=[s]))
            for node, s in zip(nodes, line, strict=False)
        ]

    def resume(self, line: Line) -> Start:
        for edge in self._edges(line):
            edge.pending += 1
        return super().resume(line)

    def release(self, start: Start) -> None:
        for edge in self._edges(start.route):
            edge.pending -= 1

    def _take(self, line: Line, estimate: Estimate, value: float) -> None:
        self._returns.add(value)
        value = estimate.value
        for step, edge in zip(line[::-1], self._edges(line)[::-1], strict=True):
            value = step.reward + self.dynamics.discount * value
            edge.count, edge.total = edge.count + 1, edge.total + value

    def fail(self, start: Start) -> None:
        edge = self._edges(start.route)[0]
        if not (edge.count or edge.pending):  # make room for another action
            del self._nodes[self.moves.root, 0][start.route[0].action]

    def worth(self, cost: float, rollouts: int, rng: np.random.Generator) -> bool:
        """An untried action is always to be had; regret falls about as the scale over n."""
        return rollouts < 4 or self._returns.exploration() > cost * rollouts**2

    def _summary(self) -> Summary:
        tried = {a: e for a, e in self._nodes.get((self.moves.root, 0), {}).items() if e.count}
        any_action = random_action(self.dynamics.options(self.moves.root), np.random.default_rng(0))
        tried, noise = tried or {any_action: _Edge(1)}, self._returns.exploration() ** 2
        counts, totals = np.array([(edge.count, edge.total) for edge in tried.values()]).T
        return Summary(list(tried), Normal(totals / counts, np.diag(noise / counts), noise))

    def decide(self, budget: int | None, rng: np.random.Generator) -> Verdict:
        """The best of many averages is mostly luck, so a standard error is taken off each."""
        actions, (mean, covariance, _) = self._summary()
        best = int(np.argmax(self.sign * mean - np.sqrt(covariance.diagonal())))
        return Verdict(dict(zip(actions, mean.tolist(), strict=True)), None, (actions[best],))
