"""UCT with progressive widening of actions and outcomes (Couëtoux et al., 2011)."""

from functools import partial

import numpy as np

from gpvoc.arrays import Ints
from gpvoc.core.frontier import REFIT_GROWTH, Frontier
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import Leaves
from gpvoc.core.policies.bandits import average_values
from gpvoc.core.policies.base import BuiltInPolicy
from gpvoc.core.recommendation import Recommendation
from gpvoc.core.settings import Settings
from gpvoc.core.stopping import Learning
from gpvoc.core.tree.returns import RunningReturns
from gpvoc.core.tree.ucb import COUNT, PENDING, EdgeTable, add_pending, add_returns, select
from gpvoc.core.trials import Result, Start, returns_of, start_after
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


class Widening(Frontier):
    """The baseline `"uct"` on an interval. Only looking and stopping use a GP, over its returns."""

    uses = ("exploration",)

    def __init__(self, rooted: RootedProblem, interval: Interval, settings: Settings) -> None:
        super().__init__(rooted)
        self._unit = normaliser(interval)
        self._base_policy = settings.base_policy
        self._exploration = settings.exploration
        self._returns = RunningReturns()
        self._statistics = EdgeTable()
        # A forest gives each node a fixed run of edges, so these nodes list their own.
        self._nodes: dict[tuple[State, int], dict[Action, int]] = {}
        self._outcomes: dict[int, list[Step]] = {}  # by edge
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
        edges = self._edges(trajectory)
        add_pending(self._statistics.table, edges, 1)
        return start_after(self.rooted, trajectory)

    def release(self, start: Start) -> None:
        edges = self._edges(start.trajectory)
        add_pending(self._statistics.table, edges, -1)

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
        """Follow UCB1 to a new action or a new state."""
        state, steps = self.rooted.root, list[Step]()
        constant = self._returns.exploration() if self._exploration is None else self._exploration
        while len(steps) < self.dynamics.max_depth and (options := self.dynamics.options(state)):
            edges = self._nodes.get((state, len(steps)), {})
            rows = self._statistics.table[list(edges.values())]
            if isinstance(options, Interval):
                widens = len(edges) < (rows[:, [COUNT, PENDING]].sum() + 1) ** EXPONENT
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
            choice = select(rows, 0, len(rows), self.dynamics.sign(state), constant, 0.0)
            action = list(edges)[choice]
            known = self._outcomes[edges[action]]
            if len({step.state for step in known}) < (rows[choice, COUNT] + 1) ** EXPONENT:
                known.append(self.rooted.draw(state, action, int(rng.integers(2**53))))
                steps.append(known[-1])
            else:
                steps.append(known[rng.integers(len(known))])
            state = steps[-1].state
            if (state, len(steps)) not in self._nodes:
                break
        return steps

    def _edges(self, trajectory: Trajectory) -> Ints:
        """Return the edge of each step, adding any node or edge that is new."""
        node, edges = self._nodes.setdefault((self.rooted.root, 0), {}), []
        for depth, step in enumerate(trajectory, 1):
            if step.action not in node:
                node[step.action] = self._statistics.add_edges(1)
                self._outcomes[node[step.action]] = [step]
            edges.append(node[step.action])
            node = self._nodes.setdefault((step.state, depth), {})
        return np.array(edges)

    def _observe(self, start: Start, result: Result) -> Trajectory:
        trajectory, edges = start.trajectory, self._edges(start.trajectory)
        returns = returns_of(self.rooted, start, result)
        add_returns(self._statistics.table, edges, np.array(returns))
        self._returns.add(returns[0])
        self._tried.results[result.trial] = Tried(trajectory[0].action, returns[0], result.trial)
        if not result.reached:  # its last state is none that the action leads to
            known = self._outcomes[edges[-1]]
            known[:] = [step for step in known if step is not trajectory[-1]]
        return ()

    def _fail(self, start: Start) -> None:
        """Forget the actions that have had no other trial, to make room for new ones."""
        state, edges = self.rooted.root, self._edges(start.trajectory)
        for depth, step in enumerate(start.trajectory):
            if not self._statistics.table[edges[depth], [COUNT, PENDING]].any():
                del self._nodes[state, depth][step.action]
            state = step.state

    def _values(self, growth: float = 1.0) -> ActionValues:
        """Return the GP, fitted anew if the results have grown by more than that factor."""
        count = len(self._tried.results)
        if self._fitted is None or count > growth * self._fitted[0]:
            self._fitted = count, self._tried.values(self._tried.untrained)
        return self._fitted[1]
