"""The frontier under networks: the policy picks a root action, and a descent a state below it."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.frontier import Frontier, next_refit
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import Leaves, RootResults, TreeModel
from gpvoc.core.policies.base import BuiltInPolicy, Preference
from gpvoc.core.recommendation import Recommendation
from gpvoc.core.settings import Settings
from gpvoc.core.stopping import Learning
from gpvoc.core.tree.backup import choice_among
from gpvoc.core.trials import History, Result, Start, returns_of, start_after
from gpvoc.extensions.networks import root
from gpvoc.extensions.networks.backup import Backup
from gpvoc.extensions.networks.calibration import calibrate
from gpvoc.extensions.networks.config import NetworkConfig
from gpvoc.extensions.networks.nodes import Node, Nodes
from gpvoc.extensions.networks.trend import Trend
from gpvoc.gp.learnt_prior import prior_of
from gpvoc.gp.prior import Prior
from gpvoc.problem.mdp import Action
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Step, Trajectory


class NetworkFrontier(Frontier):
    """The root's actions as leaves, with a belief that is backed up from evaluations of states."""

    one_at_a_time, takes_unreached = True, False

    def __init__(self, rooted: RootedProblem, settings: Settings, earlier: Frontier | None) -> None:
        super().__init__(rooted)
        before = earlier if isinstance(earlier, NetworkFrontier) else None
        self._config = settings.config(NetworkConfig)
        self._spec = settings.spec
        inherited = before._nodes if before else None
        self._nodes: Nodes = Nodes(rooted, settings.guide, self._config.eager_actions, inherited)
        self._root = self._nodes.node(rooted.root, 0)
        self._root.evaluations = []  # the root's own value decides nothing
        self.backup: Backup = Backup(self._nodes, before.backup.calibration if before else None)
        self.backup.refresh(self._root)
        self._trend: Trend | None = before._trend if before else None
        self._tree = choice_among(len(self._root.actions), self.sign)
        self._pending, self._visits = np.zeros((2, len(self._root.actions)), np.int64)
        self._gaps = np.zeros(len(self._pending))  # to the best action, in the latest knowledge
        self._under_way: list[Trajectory] = []
        self._returns: list[tuple[Action, float]] = []
        self._refit_at = 1

    @property
    def solved(self) -> bool:  # type: ignore[override]
        return self._root.exact

    def knowledge(self, n: int, budget: int | None, rng: np.random.Generator) -> KnowledgeState:
        self.backup.catch_up()
        values = self.backup.values(self._root)
        belief = root.belief(self.backup, self._root, values)
        for action in np.arange(len(self._pending)).repeat(self._pending).tolist():
            belief.fantasise(action)
        state = KnowledgeState(self._model, len(self._pending), rng, belief=belief, tree=self._tree)
        state.forbid(values.update <= 0)
        self._gaps = (values.mean.max() - values.mean).clip(max=99)
        return state

    def rules(self, policy: BuiltInPolicy) -> Sequence[BuiltInPolicy]:
        # Round robin, in which the mean breaks ties.
        in_turn = Preference(-self._visits - self._pending - self._gaps / 1000)
        return [policy, in_turn] if self._trend else [in_turn]

    def start(self, leaves: list[int], state: KnowledgeState) -> list[Start]:
        trajectory = self._descend(leaves[0])
        return [self.resume(trajectory)] if trajectory else []

    def unguided(self, n: int, rng: np.random.Generator) -> list[Start]:
        """Fill a batch from below the states under way. With none, try a failed state again."""
        starts: list[Start] = []
        for trajectory in self._under_way:  # the list grows as the loop runs
            if len(starts) == n:
                break
            starts += map(self.resume, self._extensions(trajectory, n - len(starts)))
        if self._under_way:
            return starts
        for node in [node for node in self._nodes.all.values() if node.failed]:
            node.failed = False
            self.backup.refresh(node)
        if (choice := self.knowledge(1, None, rng).best(np.zeros(len(self._pending)))) is None:
            return []
        return [self.resume(self._descend(choice) or [self._nodes.fetch(self._root, choice).step])]

    def resume(self, trajectory: Trajectory) -> Start:
        node = self._nodes.along(self._root, trajectory)[-1]
        node.pending += 1
        self._pending[self._root.actions.index(trajectory[0].action)] += 1
        self._under_way.append(trajectory)
        self.backup.postpone(node)
        return start_after(self.rooted, trajectory)

    def release(self, start: Start) -> None:
        self._nodes.node(start.state, start.depth).pending -= 1
        self._pending[self._root.actions.index(start.origin[0].action)] -= 1
        self._under_way = [other for other in self._under_way if other is not start.origin]

    def leaves(self) -> Leaves:
        return RootResults(self.rooted, self._root.actions, self._returns).leaves(self._model())

    def decide(self, policy: BuiltInPolicy, rng: np.random.Generator) -> Recommendation:
        self.backup.catch_up()
        return root.recommend(self.backup, self._root, self._tree, rng)

    def prior(self) -> Prior:
        if self._trend:
            prior = prior_of(self._trend.learner.model)
        else:
            prior = Prior(kernel=self._spec.kernel) if self._spec.kernel else Prior.independent()
        prior.targets = "evaluations"
        return prior

    @property
    def learning(self) -> Learning:
        calibration = self.backup.calibration
        scale = math.sqrt(calibration.action_variance + calibration.error_variance)
        return Learning(scale if self._trend else None, len(self._pending))

    def _descend(self, choice: int) -> Trajectory | None:
        """Follow the greatest expected update to a state without a value.

        Returns None if fetching an action's outcomes has already told something.
        """
        node, trajectory = self._root, list[Step]()
        while choice >= 0:
            if (outcome := self.backup.best_outcome(node, choice)[1]) is None:
                outcome = self._nodes.fetch(node, choice)
                for other in node.outcomes[choice]:
                    if other.node.variance == np.inf:
                        self.backup.settle(other.node, ())
                known = outcome.node.variance < np.inf or outcome.node.busy
                if known or not node.passes:  # a run of forced moves is backed up at its end
                    self.backup.refresh(node, choice)
                if known:
                    return None
            node = outcome.node
            trajectory.append(outcome.step)
            if node.passes:
                self._nodes.open(node, guided=False)
                choice = 0
                continue
            if not (node.evaluations and node.sign):
                return trajectory
            if node.variance == np.inf:  # it was evaluated at another depth
                self.backup.refresh(node)
                return None
            choice = node.next_choice
        return None

    def _extensions(self, trajectory: Trajectory, most: int) -> list[Trajectory]:
        """Return trajectories that go one step further, to states that have no value yet."""
        node = self._nodes.node(trajectory[-1].state, len(trajectory))
        found: dict[Node, Trajectory] = {}
        if node.sign:
            self._nodes.open(node, guided=False)
        for choice, outcomes in enumerate(node.outcomes):
            if len(found) >= most:
                break
            if not outcomes:
                self._nodes.fetch(node, choice)
            for outcome in outcomes:
                child = outcome.node
                if child.variance == np.inf and not (child.evaluations or child.busy):
                    found.setdefault(child, (*trajectory, outcome.step))
        return list(found.values())[:most]

    def _observe(self, start: Start, result: Result) -> Trajectory:
        trajectory, value = start.trajectory, result.estimate.value
        self._returns.append((trajectory[0].action, returns_of(self.rooted, start, result)[0]))
        self._visits[self._root.actions.index(trajectory[0].action)] += 1
        nodes = [self._nodes.node(start.state, start.depth)]
        if result.added:  # it stands in for the evaluations that its states still lack
            nodes = self._nodes.along(self._root, trajectory)
            self._refit_at = 0
        for node, step in zip(nodes[::-1], trajectory[::-1], strict=False):
            if not node.exact and (node is nodes[-1] or not node.evaluations):
                node.evaluations.append(value)
            self.backup.refresh(node)
            value = step.reward + self.dynamics.discount * value
        return ()

    def _fail(self, start: Start) -> None:
        node = self._nodes.node(start.state, start.depth)
        node.failed = True
        self.backup.refresh(node)

    def _recall(self, history: History) -> None:
        self._refit_at = 0

    def _update(self) -> None:
        if len(self._returns) >= self._refit_at:
            self._refit_at = next_refit(len(self._returns), self._config.refit_growth)
            self.backup.catch_up()
            learner = self._trend.learner if self._trend else None
            if fit := calibrate(self.backup, self._spec, learner, self._config):
                self._trend, calibration, hints = fit
                self.backup.recalibrate(calibration, hints)

    def _model(self) -> TreeModel:
        self.backup.catch_up()
        results = RootResults(self.rooted, self._root.actions, self._returns)
        belief = root.belief(self.backup, self._root, self.backup.values(self._root))
        surrogate = root.surrogate(self.backup, self._root, belief)
        statistics = results.counts, results.averages
        features = partial(_features, results)
        return TreeModel(self._tree, self.sign, surrogate, belief, *statistics, features)


def _features(results: RootResults) -> Floats:
    return results.cut().features
