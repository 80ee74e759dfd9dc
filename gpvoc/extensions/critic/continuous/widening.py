"""UCT with progressive widening of actions and outcomes (Couëtoux et al., 2011)."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from gpvoc.core.frontier import REFIT_GROWTH, Frontier
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import Leaves
from gpvoc.core.policies.bandits import average_values
from gpvoc.core.policies.base import BuiltInPolicy
from gpvoc.core.recommendation import Recommendation
from gpvoc.core.settings import Settings
from gpvoc.core.stopping import Learning
from gpvoc.core.tree.returns import RunningReturns
from gpvoc.core.trials import Result, Start, root_return, start_after
from gpvoc.extensions.critic.continuous.values import (
    ActionValues,
    Tried,
    TriedActions,
    untried_model,
)
from gpvoc.gp.prior import Prior
from gpvoc.problem.base_policy import base_action
from gpvoc.problem.interval import Interval, normaliser
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.playout import DefaultPlayout
from gpvoc.problem.rooted import RootedProblem, random_action
from gpvoc.problem.trajectory import Step, Trajectory

EXPONENT = 0.5  # a state with n visits has about n to this power actions, and an action outcomes
CANDIDATES = 32  # tried and untried actions, that the stopping rule weighs


@dataclass(slots=True)
class _Edge:
    count: int = 0
    pending: int = 0
    total: float = 0.0
    steps: list[Step] = field(default_factory=list)


class Widening(Frontier):
    """The baseline `"uct"` on an interval. Only looking and stopping use a GP, over its returns."""

    uses = ("exploration",)

    def __init__(self, rooted: RootedProblem, interval: Interval, settings: Settings) -> None:
        super().__init__(rooted)
        self._unit, self._base_policy = normaliser(interval), settings.base_policy
        self._exploration, self._returns = settings.exploration, RunningReturns()
        self._nodes: dict[tuple[State, int], dict[Action, _Edge]] = {}
        self._tried = TriedActions(rooted, self._unit, settings)
        self.playout = DefaultPlayout(base_policy=settings.base_policy)
        self._fitted: tuple[int, ActionValues] | None = None

    def knowledge(
        self, n: int, budget: int | None, rng: np.random.Generator
    ) -> KnowledgeState | None:
        if n or not self._tried.results:
            return None
        untried = rng.random((CANDIDATES, self._unit.size))
        points = np.vstack([self._tried.points[-CANDIDATES:], untried])
        surrogate = self._values(REFIT_GROWTH).at(points)
        return KnowledgeState(partial(untried_model, surrogate, self.sign), len(points), rng)

    def start(self, leaves: list[int], state: KnowledgeState) -> list[Start]:
        raise AssertionError("it offers no leaves to choose from")

    def unguided(self, n: int, rng: np.random.Generator) -> list[Start]:
        return [self.resume(self._descend(rng)) for _ in range(n)]

    def resume(self, trajectory: Trajectory) -> Start:
        for edge in self._edges(trajectory):
            edge.pending += 1
        return start_after(self.rooted, trajectory)

    def release(self, start: Start) -> None:
        for edge in self._edges(start.trajectory):
            edge.pending -= 1

    def leaves(self) -> Leaves:
        return self._tried.leaves(self._values())

    def decide(self, policy: BuiltInPolicy, rng: np.random.Generator) -> Recommendation:
        actions, results = self._tried.actions, self._tried.by_action()
        values = average_values(results.counts, results.averages, self.sign)
        # The best of many averages is mostly noise, so a standard error is taken off each.
        errors = self._returns.exploration() / np.sqrt(results.counts.clip(min=1))
        return Recommendation(actions, values, (actions[int((values - errors).argmax())],))

    def prior(self) -> Prior:
        return self._tried.prior(self._values())

    @property
    def learning(self) -> Learning:
        return Learning(self._returns.scale, CANDIDATES)

    def _descend(self, rng: np.random.Generator) -> Trajectory:
        state, steps = self.rooted.root, list[Step]()
        while len(steps) < self.dynamics.max_depth and (options := self.dynamics.options(state)):
            edges = self._nodes.get((state, len(steps)), {})
            visits = sum(edge.count + edge.pending for edge in edges.values())
            if isinstance(options, Interval):
                widens = len(edges) < (visits + 1) ** EXPONENT
            else:
                options = [action for action in options if action not in edges]
                widens = bool(options)
            if widens:
                if self._base_policy and not edges:
                    first = base_action(self._base_policy, self.dynamics, state, rng)
                    action = first if steps else self._tried.first
                else:
                    action = random_action(options, rng)
                return [*steps, self.rooted.draw(state, action, int(rng.integers(2**53)))]
            action = self._select(edges, visits, self.dynamics.sign(state))
            edge = edges[action]
            if len({step.state for step in edge.steps}) < (edge.count + 1) ** EXPONENT:
                edge.steps.append(self.rooted.draw(state, action, int(rng.integers(2**53))))
                steps.append(edge.steps[-1])
            else:
                steps.append(edge.steps[rng.integers(len(edge.steps))])
            state = steps[-1].state
            if (state, len(steps)) not in self._nodes:
                break
        return steps

    def _select(self, edges: dict[Action, _Edge], visits: int, sign: int) -> Action:
        constant = self._returns.exploration() if self._exploration is None else self._exploration
        bonus = constant * math.sqrt(2 * math.log(max(visits, 2)))

        def score(action: Action) -> float:
            edge = edges[action]
            mean = edge.total / edge.count if edge.count else self._returns.mean
            return sign * mean + bonus / math.sqrt(max(edge.count + edge.pending, 1))

        return max(edges, key=score)

    def _edges(self, trajectory: Trajectory) -> list[_Edge]:
        """Return the edge of each step, adding any node or edge that is new."""
        node, edges = self._nodes.setdefault((self.rooted.root, 0), {}), []
        for depth, step in enumerate(trajectory, 1):
            edges.append(node.setdefault(step.action, _Edge(steps=[step])))
            node = self._nodes.setdefault((step.state, depth), {})
        return edges

    def _observe(self, start: Start, result: Result) -> Trajectory:
        trajectory, total = start.trajectory, root_return(self.rooted, start, result)
        self._returns.add(total)
        self._tried.results[result.trial] = Tried(trajectory[0].action, total, result.trial)
        (rewards, discount), edges = self.rooted.discounted(trajectory), self._edges(trajectory)
        value = (total - rewards) / discount if discount else 0.0
        if not result.reached:  # its last state is none that the action leads to
            edges[-1].steps = [step for step in edges[-1].steps if step is not trajectory[-1]]
        for step, edge in zip(trajectory[::-1], edges[::-1], strict=True):
            value = step.reward + self.dynamics.discount * value
            edge.count, edge.total = edge.count + 1, edge.total + value
        return ()

    def _fail(self, start: Start) -> None:
        edge = self._edges(start.trajectory)[0]
        if not (edge.count or edge.pending):  # make room for another action
            del self._nodes[self.rooted.root, 0][start.trajectory[0].action]

    def _values(self, growth: float = 1.0) -> ActionValues:
        """Return the GP, fitted anew if the results have grown by more than that factor."""
        count = len(self._tried.results)
        if self._fitted is None or count > growth * self._fitted[0]:
            self._fitted = count, self._tried.values(self._tried.untrained)
        return self._fitted[1]
