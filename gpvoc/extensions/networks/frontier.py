"""VOC picks a root action, and a descent the state below it whose value would tell the most."""

import math

import numpy as np

from gpvoc.core.frontier import Frontier, Past, Result, Settings, Start, next_revision
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.tree.backup import choice_among
from gpvoc.extensions.networks.backup import Backup
from gpvoc.extensions.networks.calibration import learn_trust
from gpvoc.extensions.networks.leaves import EvaluatorLeaves, root_belief
from gpvoc.extensions.networks.nodes import Node, Nodes
from gpvoc.extensions.networks.trend import Trend
from gpvoc.gp.export import prior_of
from gpvoc.gp.prior import Prior
from gpvoc.problem.mdp import Action
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Step, Trajectory

FORESIGHT = 3.0  # evaluations that are imagined together, since one alone seldom changes a decision


class EvaluatorFrontier(Frontier):
    """No state is evaluated twice."""

    at_once, takes_unreached = 1, False

    def __init__(self, moves: RootedProblem, settings: Settings, earlier: Frontier | None) -> None:
        super().__init__(moves)
        before = earlier if isinstance(earlier, EvaluatorFrontier) else None
        self._nodes: Nodes = Nodes(moves, settings.guide, before._nodes if before else None)
        self.backup, self._root = Backup(self._nodes), self._nodes.node(moves.root, 0)
        self._root.evaluations = []  # the root's own value decides nothing
        self._priors, self._revise_at = settings.priors, 1
        self._trend: Trend | None = None
        if before:
            self.backup.trust, self._trend = before.backup.trust, before._trend
        self.backup.refresh(self._root)
        self._tree = choice_among(len(self._root.actions), self.sign)
        self._pending, self._visits = np.zeros((2, len(self._root.actions)))
        self._waiting: list[Trajectory] = []
        self._returns: list[tuple[Action, float]] = []

    @property
    def solved(self) -> bool:  # type: ignore[override]
        return self._root.exact

    # Choosing

    def knowledge(self, n: int, budget: int | None, rng: np.random.Generator) -> KnowledgeState:
        belief = root_belief(self.backup, self._root, 1 / (1 + self._pending))
        if n:
            belief.noises /= FORESIGHT
        state = KnowledgeState(self._tree, belief, rng, budget)
        state.forbid(self.backup.values(self._root).reach <= 0)
        return state

    def fallback(self, state: KnowledgeState) -> int | None:
        """Go round the likeliest actions."""
        means = self.sign * state.belief.means
        return state.best(1e-3 * (means - means.max()).clip(min=-99) - self._visits - self._pending)

    def start(self, leaves: list[int], state: KnowledgeState) -> list[Start]:
        return [self.resume(line)] if (line := self._descend(leaves[0])) else []

    def spare(self, n: int, rng: np.random.Generator) -> list[Start]:
        """A batch is filled from below the states under way. Else failed ones are tried again."""
        starts: list[Start] = []
        for line in self._waiting:  # the list grows as the loop runs
            if len(starts) == n:
                break
            starts += map(self.resume, self._lines_below(line, n - len(starts)))
        if self._waiting:
            return starts
        for node in [node for node in self._nodes.all.values() if node.failed]:
            node.failed = False
            self.backup.refresh(node)
        if not (state := self.knowledge(1, None, rng)).open:
            return []
        choice = state.any_leaf()
        return [self.resume(self._descend(choice) or [self._nodes.fetch(self._root, choice).step])]

    def _descend(self, choice: int) -> Trajectory | None:
        """Follow the greatest reach to a state without a value. None if fetching was enough."""
        node, line = self._root, list[Step]()
        while choice >= 0:
            if (outcome := self.backup.best_outcome(node, choice)[1]) is None:
                outcome = self._nodes.fetch(node, choice)
                for child in (o.node for o in node.outcomes[choice] if o.node.variance == np.inf):
                    self.backup.settle(child, ())
                known = outcome.node.variance < np.inf or outcome.node.busy
                if known or not node.passes:  # a run of forced moves is backed up at its end
                    self.backup.refresh(node, choice)
                if known:
                    return None
            node = outcome.node
            line.append(outcome.step)
            if node.passes:
                self._nodes.open(node, guided=False)
                choice = 0
                continue
            if not (node.evaluations and node.sign):
                return line
            if node.variance == np.inf:  # it was evaluated at another depth
                self.backup.refresh(node)
                return None
            choice = node.next_choice
        return None

    def _lines_below(self, line: Trajectory, most: int) -> list[Trajectory]:
        node, found = self._nodes.node(line[-1].state, len(line)), dict[Node, Trajectory]()
        if node.sign:
            self._nodes.open(node, guided=False)
        for choice, outcomes in enumerate(node.outcomes):
            if len(found) >= most:
                break
            if not outcomes:
                self._nodes.fetch(node, choice)
            for child, step in ((outcome.node, outcome.step) for outcome in outcomes):
                if child.variance == np.inf and not (child.evaluations or child.busy):
                    found.setdefault(child, (*line, step))
        return list(found.values())[:most]

    # Taking in what happens

    def resume(self, line: Trajectory) -> Start:
        node = self._nodes.along(self._root, line)[-1]
        node.pending += 1
        self._pending[self._root.actions.index(line[0].action)] += 1
        self._waiting.append(line)
        self.backup.refresh(node)
        return self.end_of(line)

    def release(self, start: Start) -> None:
        self._nodes.node(start.state, start.depth).pending -= 1
        self._pending[self._root.actions.index(start.route[0].action)] -= 1
        self._waiting = [line for line in self._waiting if line is not start.route]

    def record(self, start: Start, result: Result) -> Trajectory:
        line, value = start.route, result.estimate.value
        self._returns.append((line[0].action, self.root_return(start, result)))
        self._visits[self._root.actions.index(line[0].action)] += 1
        nodes = self._nodes.along(self._root, line) if result.added else []
        nodes = nodes or [self._nodes.node(start.state, start.depth)]
        # A line from elsewhere stands in for the evaluations that its states still lack.
        for node, step in zip(nodes[::-1], line[::-1], strict=False):
            if not node.exact and (node is nodes[-1] or not node.evaluations):
                node.evaluations.append(value)
            self.backup.refresh(node)
            value = step.reward + self.dynamics.discount * value
        self._revise_at *= not result.added
        return ()

    def fail(self, start: Start) -> None:
        node = self._nodes.node(start.state, start.depth)
        node.failed = True
        self.backup.refresh(node)

    def recall(self, past: Past) -> None:
        self._revise_at = 0

    def update(self) -> None:
        if len(self._returns) >= self._revise_at:
            self._revise_at = next_revision(len(self._returns))
            learner = self._trend.learner if self._trend else None
            if trend := learn_trust(self.backup, self._priors, learner):
                self._trend = trend
                self.backup.refresh_all()

    # For stopping and deciding

    @property
    def scale(self) -> float | None:
        trust = self.backup.trust
        return math.sqrt(trust.spread + trust.flaw) if self._trend else None

    @property
    def unknowns(self) -> float:
        return len(self._pending)

    def leaves(self) -> EvaluatorLeaves:
        return EvaluatorLeaves(self.moves, self.backup, self._root, self._returns)

    def prior(self) -> Prior:
        kernel = self._priors.kernel
        prior = Prior(kernel=kernel) if kernel else Prior.independent()
        prior = prior_of(self._trend.learner) if self._trend else prior
        prior.targets = "evaluations"
        return prior
