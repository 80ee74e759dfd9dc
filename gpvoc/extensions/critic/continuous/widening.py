"""UCT with progressive widening of actions and outcomes (Couëtoux et al., 2011)."""

import math
from dataclasses import dataclass, field

import numpy as np

from gpvoc.core.frontier import Frontier, Result, Settings, Start
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.tree import returns
from gpvoc.core.tree.backup import choice_among
from gpvoc.extensions.critic.continuous.leaves import IntervalLeaves, units_of
from gpvoc.extensions.critic.continuous.values import ActionValues, Chart, Learners, Returns
from gpvoc.gp.prior import Prior
from gpvoc.problem.interval import Interval, normaliser
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.rooted import RootedProblem, random_action
from gpvoc.problem.trajectory import Step, Trajectory

WIDENING = 0.5  # a state with n visits has about n to this power actions, and an action outcomes
CANDIDATES, GROWTH = 32, 1.3  # of the GP: its untried actions, and its results between fits


@dataclass(slots=True)
class _Edge:
    count: int = 0
    pending: int = 0
    total: float = 0.0
    steps: list[Step] = field(default_factory=list)


class Widening(Frontier):
    """A baseline that chooses by itself. Only looking and stopping use a GP, over its returns."""

    def __init__(self, moves: RootedProblem, interval: Interval, settings: Settings) -> None:
        super().__init__(moves)
        self._normaliser, self._priors = normaliser(interval), settings.priors
        self._exploration, self._spread = settings.exploration, returns.Returns()
        self._nodes: dict[tuple[State, int], dict[Action, _Edge]] = {}
        self._returns: list[tuple[Action, float]] = []
        self._fitted: tuple[int, ActionValues] | None = None

    def uses(self, option: str) -> bool:
        return option == "exploration"

    def due(self, n: int, budget: int | None, rng: np.random.Generator) -> list[Start]:
        return [self.resume(self._descend(rng)) for _ in range(n)]

    def _descend(self, rng: np.random.Generator) -> Trajectory:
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
        constant = self._spread.exploration() if self._exploration is None else self._exploration
        bonus = constant * math.sqrt(2 * math.log(max(visits, 2)))

        def score(action: Action) -> float:
            edge = edges[action]
            mean = edge.total / edge.count if edge.count else self._spread.mean
            return sign * mean + bonus / math.sqrt(max(edge.count + edge.pending, 1))

        return max(edges, key=score)

    def _edges(self, line: Trajectory) -> list[_Edge]:
        states = [self.moves.root, *(step.state for step in line)]
        nodes = [self._nodes.setdefault((state, depth), {}) for depth, state in enumerate(states)]
        return [
            node.setdefault(s.action, _Edge(steps=[s]))
            for node, s in zip(nodes, line, strict=False)
        ]

    def resume(self, line: Trajectory) -> Start:
        for edge in self._edges(line):
            edge.pending += 1
        return self.end_of(line)

    def release(self, start: Start) -> None:
        for edge in self._edges(start.route):
            edge.pending -= 1

    def record(self, start: Start, result: Result) -> Trajectory:
        line, total = start.route, self.root_return(start, result)
        self._spread.add(total)
        self._returns.append((line[0].action, total))
        offset, weight = self.moves.worth(line)
        value = (total - offset) / weight if weight else 0.0
        if not result.reached:  # its last state is none that the action leads to
            last = self._edges(line)[-1]
            last.steps = [step for step in last.steps if step is not line[-1]]
        for step, edge in zip(line[::-1], self._edges(line)[::-1], strict=True):
            value = step.reward + self.dynamics.discount * value
            edge.count, edge.total = edge.count + 1, edge.total + value
        return ()

    def fail(self, start: Start) -> None:
        edge = self._edges(start.route)[0]
        if not (edge.count or edge.pending):  # make room for another action
            del self._nodes[self.moves.root, 0][start.route[0].action]

    def knowledge(
        self, n: int, budget: int | None, rng: np.random.Generator
    ) -> KnowledgeState | None:
        if not self._returns:
            return None
        tried = units_of(self._normaliser, [action for action, _ in self._returns[-CANDIDATES:]])
        points = np.vstack([tried, rng.random((CANDIDATES, self._normaliser.size))])
        belief = self._values(GROWTH).at(points).belief
        return KnowledgeState(choice_among(len(points), self.sign), belief, rng, budget)

    def start(self, leaves: list[int], state: KnowledgeState) -> list[Start]:
        return self.due(len(leaves), state.budget, state.rng)

    def _values(self, growth: float = 1.0) -> ActionValues:
        """Fitted anew if the results have grown by more than that factor."""
        count = len(self._returns)
        if self._fitted is None or count > growth * self._fitted[0]:
            chart = Chart(self.moves, self._normaliser, self._priors)
            learners = Learners.of(self.moves, self._normaliser, chart)
            points = units_of(self._normaliser, [action for action, _ in self._returns])
            values, own = np.array([value for _, value in self._returns]), list(range(count))
            self._fitted = count, ActionValues(learners, chart, Returns(own, points, values, own))
        return self._fitted[1]

    @property
    def scale(self) -> float | None:
        return self._spread.exploration() if self._spread.high > self._spread.low else None

    @property
    def unknowns(self) -> float:
        return CANDIDATES

    def leaves(self) -> IntervalLeaves:
        # The best of many averages is mostly noise, so a standard error is taken off each.
        caution = self._spread.exploration()
        return IntervalLeaves(
            self.moves, self._normaliser, self._returns, lambda x: self._values().at(x), caution
        )

    def prior(self) -> Prior:
        return self._values().prior(self._priors)
