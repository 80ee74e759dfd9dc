"""The frontier under networks: the policy picks a root action, and a descent a state below it."""

import copy
from collections.abc import Sequence
from functools import partial

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.frontier import Frontier
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import Leaves, RootResults, TreeModel
from gpvoc.core.policies.base import BuiltInPolicy, Preference, SelectionRule
from gpvoc.core.policies.greedy import Default, Phi
from gpvoc.core.recommendation import Recommendation
from gpvoc.core.settings import Settings
from gpvoc.core.stopping import Learning
from gpvoc.core.tree.backup import choice_among
from gpvoc.core.trials import History, Result, Start, returns_of, start_after
from gpvoc.extensions.networks.calibration import Calibration, next_fit
from gpvoc.extensions.networks.config import NetworkConfig
from gpvoc.extensions.networks.layout import AVERAGE, DECISION, EXACT, NONE, untried_action
from gpvoc.extensions.networks.root import MEAN, NOTHING, UPDATE, most_valuable
from gpvoc.extensions.networks.single import answer
from gpvoc.extensions.networks.single.graph import ROOT, Edge, Node, StateGraph
from gpvoc.extensions.networks.single.trend import Trend
from gpvoc.gp.learnt_prior import prior_of
from gpvoc.gp.prior import Prior
from gpvoc.problem.mdp import Action
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Step, Trajectory

# The share of its evidence that a search keeps at a move. The subtree that it keeps counts again.
KEPT_EVIDENCE = 0.5


class NetworkFrontier(Frontier):
    """The root's actions as leaves, with a belief that is backed up from evaluations of states."""

    one_at_a_time = True
    takes_unreached = False

    def __init__(self, rooted: RootedProblem, settings: Settings, earlier: Frontier | None) -> None:
        super().__init__(rooted)
        self._spec = settings.spec
        self.calibration = Calibration(self.dynamics.problem.return_bounds)
        self._trend: Trend | None = None
        before = None
        if isinstance(earlier, NetworkFrontier):
            self.calibration = copy.deepcopy(earlier.calibration)
            self.calibration.remember()
            self._trend = earlier._trend
            before = earlier.graph
        eager_actions = settings.config(NetworkConfig).eager_actions
        model = self.calibration.model
        self.graph: StateGraph = StateGraph(rooted, settings.guide, eager_actions, model, before)
        self._actions = self.graph.root.actions
        self._tree = choice_among(len(self._actions), self.sign)
        self._wants_phi = type(settings.policy) in (Default, Phi)
        self._in_turn: Preference | None = None
        self._pending = np.zeros(len(self._actions), np.int64)
        self._visits = np.zeros(len(self._actions), np.int64)
        self._under_way: list[Trajectory] = []
        self._failed: list[Node] = []
        self._returns: list[tuple[Action, float]] = []
        self._refit_at = 1

    @property
    def solved(self) -> bool:  # type: ignore[override]
        return self.graph.solved

    def knowledge(self, n: int, budget: int | None, rng: np.random.Generator) -> KnowledgeState:
        count = len(self._actions)
        if n and self._wants_phi and self.calibration.scale and not self._under_way:
            self._in_turn = None  # the batch's own rule chooses, from the arrays
            return KnowledgeState(self._decided_model, count, rng, tree=self._tree)
        actions = answer.actions_of(self.graph, self.graph.root)
        belief = answer.belief(self.graph, actions)
        for action in np.arange(count).repeat(self._pending).tolist():
            belief.fantasise(action)
        model = partial(self._model, actions)
        state = KnowledgeState(model, count, rng, belief=belief, tree=self._tree)
        state.forbid(actions[UPDATE] <= 0)
        # Round robin, in which the mean breaks ties.
        ranks = np.sort(actions[MEAN]).searchsorted(actions[MEAN]) / count
        self._in_turn = Preference(ranks - self._visits - self._pending)
        return state

    def rules(self, policy: BuiltInPolicy) -> Sequence[BuiltInPolicy]:
        if self._in_turn is None:
            return [_MostValuable(self.graph)]
        return [policy, self._in_turn] if self.calibration.scale else [self._in_turn]

    def start(self, leaves: list[int], state: KnowledgeState) -> list[Start]:
        found = self._descend(leaves[0])
        return [self._start_at(*found)] if found else []

    def unguided(self, n: int, rng: np.random.Generator) -> list[Start]:
        """Fill a batch from below the states under way. With none, try a failed state again."""
        starts: list[Start] = []
        for trajectory in self._under_way:  # the list grows as the loop runs
            if len(starts) == n:
                break
            starts += map(self.resume, self._extensions(trajectory, n - len(starts)))
        if self._under_way:
            return starts
        while self._failed:
            self.graph.mark_busy(self._failed.pop(), -1)
        if (choice := self.knowledge(0, None, rng).best(np.zeros(len(self._actions)))) is None:
            return []
        if found := self._descend(choice):
            return [self._start_at(*found)]
        # Every sample has led to a state that has a value already.
        outcome = max(self.graph.outcomes(self.graph.root, choice), key=lambda edge: edge.mass)
        return [self._start_at(outcome.child, _steps([outcome]))]

    def resume(self, trajectory: Trajectory) -> Start:
        return self._start_at(self.graph.along(trajectory)[-1], trajectory)

    def release(self, start: Start) -> None:
        self.graph.mark_busy(self.graph.node(start.state, start.depth), -1)
        self._pending[self._actions.index(start.origin[0].action)] -= 1
        self._under_way = [other for other in self._under_way if other is not start.origin]

    def leaves(self) -> Leaves:
        return RootResults(self.rooted, self._actions, self._returns).leaves(self._decided_model())

    def decide(self, policy: BuiltInPolicy, rng: np.random.Generator) -> Recommendation:
        return answer.recommend(self.graph, self._tree, bool(self.calibration.scale), rng)

    def prior(self) -> Prior:
        model = self.calibration.model[0]
        if self._trend:
            prior = prior_of(self._trend.learner.model)
        elif self._spec.kernel:
            prior = Prior(kernel=self._spec.kernel)
        elif self.calibration.scale:
            prior = Prior.independent(0.0, model["action_variance"], model["error_variance"])
        else:
            prior = Prior.independent()
        prior.targets = "evaluations"
        return prior

    @property
    def learning(self) -> Learning:
        return Learning(self.calibration.scale, len(self._actions))

    def _start_at(self, node: Node, trajectory: Trajectory) -> Start:
        self.graph.mark_busy(node, 1)
        self._pending[self._actions.index(trajectory[0].action)] += 1
        self._under_way.append(trajectory)
        return start_after(self.rooted, trajectory)

    def _descend(self, choice: int) -> tuple[Node, Trajectory] | None:
        """Follow the greatest updates from a root action, to a state that awaits an evaluation.

        Returns None if fetching an action's outcomes has already told something.
        """
        graph = self.graph
        node = graph.root
        way: list[Edge] = []
        while True:
            outcome = self._next_outcome(node, choice)
            if outcome is None:
                outcome = graph.fetch(node, choice)
                graph.refresh(node)
                record = graph.tree.nodes[outcome.child.number]
                if record["variance"] < np.inf or not record["update"]:
                    return None
            way.append(outcome)
            node = outcome.child
            if node.kind == AVERAGE:
                graph.list_actions(node)
                choice = 0
            elif node.kind == DECISION and node.known.evaluations:
                choice = _choice_of(graph, node, graph.tree.nodes["best_edge"][node.number])
            else:
                return node, _steps(way)

    def _next_outcome(self, node: Node, choice: int) -> Edge | None:
        """Return the outcome of an action to look below, or None if one is to be fetched."""
        if choice not in node.edges:
            return None
        edge = self.graph.edges[node.edges[choice]]
        if edge.step:
            return edge
        best = self.graph.tree.nodes["best_edge"][edge.child.number]
        return None if best == NONE else self.graph.edges[best]

    def _extensions(self, trajectory: Trajectory, most: int) -> list[Trajectory]:
        """Return trajectories that go one step further, to states that have no value yet."""
        graph = self.graph
        node = graph.node(trajectory[-1].state, len(trajectory))
        found: dict[Node, Trajectory] = {}
        for choice in range(len(graph.list_actions(node)) if node.kind == DECISION else 0):
            if len(found) >= most:
                break
            if choice not in node.edges:
                graph.fetch(node, choice)
                graph.refresh(node)
            for outcome in graph.outcomes(node, choice):
                record = graph.tree.nodes[outcome.child.number]
                if record["variance"] == np.inf and record["update"] and not record["busy"]:
                    found.setdefault(outcome.child, (*trajectory, *_steps([outcome])))
        return list(found.values())[:most]

    def _observe(self, start: Start, result: Result) -> Trajectory:
        trajectory = start.trajectory
        self._returns.append((trajectory[0].action, returns_of(self.rooted, start, result)[0]))
        self._visits[self._actions.index(trajectory[0].action)] += 1
        nodes = [self.graph.node(start.state, start.depth)]
        if result.added:  # it stands in for the evaluations that its states still lack
            nodes = self.graph.along(trajectory)
            self._refit_at = 0
        value = result.estimate.value
        for node, step in zip(reversed(nodes), reversed(trajectory), strict=False):
            if node.kind != EXACT and (node is nodes[-1] or not node.known.evaluations):
                self.graph.evaluate(node, value)
            value = step.reward + self.dynamics.discount * value
        return ()

    def _fail(self, start: Start) -> None:
        self._failed.append(self.graph.node(start.state, start.depth))
        self.graph.mark_busy(self._failed[-1], 1)

    def _recall(self, history: History) -> None:
        self._refit_at = 0

    def _update(self) -> None:
        if len(self._returns) < self._refit_at:
            return
        graph = self.graph
        parents = np.array([node.number for node in graph.nodes if node.edges], np.int64)
        graph.tree.edges["hint"] = 0.0
        self.calibration.fit(graph.tree, parents, KEPT_EVIDENCE)
        scale = self.calibration.scale
        if scale and (self._spec.given or self._spec.need_features) and Trend.can_learn(graph):
            learner = self._trend.learner if self._trend else None
            self._trend = Trend(graph, self._spec, learner, scale)
            graph.hints = self._trend.hints if self._spec.need_features else None
            graph.ask_for_hints()
            self.calibration.fit(graph.tree, parents, KEPT_EVIDENCE, self._trend.variance)
        graph.refresh_all()
        self._refit_at = next_fit(len(self._returns), scale)

    def _decided_model(self) -> TreeModel:
        return self._model(answer.decided(self.graph)[0])

    def _model(self, actions: Floats) -> TreeModel:
        results = RootResults(self.rooted, self._actions, self._returns)
        belief = answer.belief(self.graph, actions)
        surrogate = answer.surrogate(self.graph, belief, results.counts)
        features = partial(_features, results)
        return TreeModel(
            self._tree, self.sign, surrogate, belief, results.counts, results.averages, features
        )


class _MostValuable(SelectionRule):
    """VOC-φ among the root's actions, without making their belief."""

    def __init__(self, graph: StateGraph) -> None:
        self._graph = graph

    def select(self, state: KnowledgeState) -> int | None:
        edge = most_valuable(self._graph.tree, ROOT)
        return None if edge == NOTHING else _choice_of(self._graph, self._graph.root, edge)


def _choice_of(graph: StateGraph, node: Node, edge: int) -> int:
    """Return the place of an edge's action, or for NONE that of the best untried action."""
    return untried_action(graph.tree, node.number, 0) if edge == NONE else graph.edges[edge].choice


def _steps(outcomes: list[Edge]) -> list[Step]:
    return [edge.step for edge in outcomes if edge.step]


def _features(results: RootResults) -> Floats:
    return results.cut().features
