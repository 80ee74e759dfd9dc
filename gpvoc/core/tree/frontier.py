"""The paper's frontier: leaves at a cut through a UCT forest."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from gpvoc.core.frontier import Frontier, next_refit
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import Leaves, TreeModel
from gpvoc.core.policies.bandits import BanditRule, average_values
from gpvoc.core.policies.base import BuiltInPolicy, LeastKnown
from gpvoc.core.recommendation import Recommendation, recommend
from gpvoc.core.settings import Settings
from gpvoc.core.stopping import Learning
from gpvoc.core.tree.backoff import Backoff
from gpvoc.core.tree.best_path import best_descent, best_path
from gpvoc.core.tree.cut import Cut, Leaf
from gpvoc.core.tree.cutter import Cutter
from gpvoc.core.tree.forest import Descent, Forest
from gpvoc.core.tree.leaf_returns import LeafReturns
from gpvoc.core.tree.ucb import PENDING
from gpvoc.core.trials import History, Note, Result, Side, Start
from gpvoc.gp.prior import Prior
from gpvoc.gp.surrogate import Surrogate
from gpvoc.problem.graph import Graph
from gpvoc.problem.playout import DefaultPlayout
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Trajectory


class ForestFrontier(Frontier):
    """A frontier whose trials descend a forest, which keeps their statistics.

    Args:
        earlier: The frontier before a move. What its forest knew of this root is kept.
    """

    cut: Cut

    def __init__(self, rooted: RootedProblem, graph: Graph, earlier: Frontier | None) -> None:
        super().__init__(rooted)
        self.graph = graph
        self.forest = Forest(graph)
        self._backoff = Backoff()
        if isinstance(earlier, ForestFrontier):
            self.forest.inherit(earlier.forest)
        self._pending = self._results = 0

    def resume(self, trajectory: Trajectory) -> Start:
        """Start a trial there. An action off an interval's grid counts for the nearest on it."""
        return self._open(self.forest.descent_along(trajectory, nearest=True), None)

    def check_place(self, trajectory: Trajectory) -> None:
        self.forest.descent_along(trajectory)

    def release(self, start: Start) -> None:
        self._pending -= 1
        self.forest.release(start.origin)

    def _open(self, descent: Descent, leaf: Leaf | None, seed: int | None = None) -> Start:
        """End a descent, count its trial as pending, and return the trial's start."""
        self.forest.finish(descent)
        self._pending += 1
        self._backoff.tick()
        terminal = not self.graph.actions[descent.state]
        state = self.graph.states[descent.state]
        depth = len(descent.choices)
        return Start(state, terminal, depth, leaf, descent, seed=seed)

    def _observe(self, start: Start, result: Result) -> Trajectory:
        descent: Descent = start.origin
        if not result.reached:
            descent.drop_last_state()
        to_go = self.forest.record(descent, result.estimate)
        self._results += 1
        self._backoff.succeed(descent.edges)
        return self._learn(start, result, to_go)

    @abstractmethod
    def _learn(self, start: Start, result: Result, to_go: list[float]) -> Trajectory:
        """Take in a result, given the return from each state of its descent onward."""

    def _fail(self, start: Start) -> None:
        self.forest.failed.update(start.origin.edges)
        self._backoff.fail(self.cut.leaf_at.keys() & start.origin.edges)


class TreeFrontier(ForestFrontier):
    """The frontier of any tree that can be cut or listed.

    Each result updates the belief about the leaves. At geometric intervals the prior is refitted,
    and the cutter may move the cut.

    Args:
        leaf_returns: The model of the results at the leaves, which fits the GP to them.
        make_cutter: Gives the cutter for the forest.
    """

    def __init__(
        self,
        rooted: RootedProblem,
        graph: Graph,
        settings: Settings,
        earlier: Frontier | None,
        leaf_returns: LeafReturns,
        make_cutter: Callable[[Forest], Cutter],
    ) -> None:
        super().__init__(rooted, graph, earlier)
        self.leaf_returns = leaf_returns
        self.cutter = make_cutter(self.forest)
        self._exploration = settings.exploration
        self._given = settings.spec.given
        self._needs_belief = not isinstance(settings.policy, BanditRule)
        keeps_steps = self.cutter.keeps_steps
        self.playout = DefaultPlayout(graph.discretise, keeps_steps, settings.base_policy)
        self._fitted: Surrogate | None = None
        self.cut = self.cutter.cut(0)
        leaf_returns.begin(self.cut)
        self._refit(self.cut)

    @property
    def uses(self) -> tuple[str, ...]:  # type: ignore[override]
        """Those of the options `exploration` and `lookahead` that have an effect on this search.

        `exploration` steers UCT below the leaves, so it has none if they are all payoffs.
        """
        descends = len(self.cut.payoffs) < max(self.cut.tree.num_leaves, 1)
        return (*self.cutter.uses, "exploration") if descends else self.cutter.uses

    def knowledge(self, n: int, budget: int | None, rng: np.random.Generator) -> KnowledgeState:
        """Return the state from which to choose `n` leaves.

        An `n` of 0 comes from the stopping rule, which only looks. It needs the belief even under
        a bandit rule, and also counts the leaves that a choice would avoid for now.
        """
        choosing = n > 0
        belief = self._surrogate().belief if self._needs_belief or not choosing else None
        if belief and (n > 1 or self._pending):
            pending = self.forest.table[self.cut.edges, PENDING].astype(np.int64)
            belief = belief.with_fantasies(np.repeat(np.arange(len(pending)), pending))
        leaves = self.cut.tree.num_leaves
        state = KnowledgeState(self._model, leaves, rng, belief=belief, cut=self.cut)
        if choosing:
            state.avoid(self._backoff.waiting(self.cut.edges))
            state.avoid(self.leaf_returns.resting(self.cut))
        return state

    def rules(self, policy: BuiltInPolicy) -> Sequence[BuiltInPolicy]:
        """Return the rules that are asked for a leaf in turn, until one names it.

        `LeastKnown` stands in for the policy until the GP has learnt enough to guide it. It also
        follows the policy while the cut may still change, since a leaf that is of no value in this
        cut may be of some in the next.
        """
        if self._needs_belief and not self._surrogate().learner.guides:
            return [LeastKnown()]
        return [policy] if self.cutter.is_final else [policy, LeastKnown()]

    def start(self, leaves: list[int], state: KnowledgeState) -> list[Start]:
        choices = [self.cut.leaf_keys[leaf].choice for leaf in leaves]
        descents = [self.cut.descent_to(leaf) for leaf in leaves]
        exploration = self._ucb_constant()
        seeds = self.leaf_returns.descend(self.cut, descents, choices, exploration, state.rng)
        return list(map(self._open, descents, map(self.cut.leaf, leaves), seeds))

    def unguided(self, n: int, rng: np.random.Generator) -> list[Start]:
        """When every leaf is known but the cut is only a sample, look beyond it from the root."""
        if self.cutter.is_final or not self.cut.origins:
            return []
        descent = Descent(self.graph)
        choice = int(rng.integers(self.cut.tree.num_actions))
        exploration = self._ucb_constant()
        self.forest.descend([descent], [choice], exploration, rng, self.cut.closed)
        return [self._open(descent, Leaf(self.rooted.root, self.graph.actions[0][choice], 0))]

    def start_side(self, side: Side) -> Start:
        if self._needs_belief:
            means = self._surrogate().belief.means
        else:
            means = self.leaf_returns.statistics(self.cut)[1]
        descent = best_descent(self.cut.without_failures(), means, side)
        return self._open(descent, Leaf(self.rooted.root, side.action, 0))

    def note(self, trial: int, written: set[str]) -> Note | None:
        return self.cutter.note(trial)

    def leaves(self) -> Leaves:
        cut = self.cut
        settled = self.leaf_returns.settled(cut, self._surrogate())
        # Users see a belief and the GP's training data, and both must hold every result. The GP of
        # the latest refit has the later results only in its belief, so its data are gathered anew.
        surrogate = settled
        if settled is self._fitted:
            surrogate = self.leaf_returns.surrogate(cut)
        model = self._model()._replace(surrogate=surrogate, belief=settled.belief)
        targets = partial(self.leaf_returns.single_targets, cut, model.surrogate.data)
        return Leaves(cut, model, partial(self.leaf_returns.observations, cut), targets)

    def decide(self, policy: BuiltInPolicy, rng: np.random.Generator) -> Recommendation:
        cut = self.cut.without_failures()
        if isinstance(policy, BanditRule):
            counts, averages = self.leaf_returns.statistics(cut)
            values = average_values(counts, averages, self.sign)
            first = self.forest.soonest(values, policy.recommend(values, counts))
            path = best_path(cut, averages, first)
            return Recommendation(self.graph.actions[0], values, path)
        surrogate = self.leaf_returns.settled(self.cut, self._surrogate())
        inflation, mixture = self.leaf_returns.extra_uncertainty(self.cut, surrogate)
        answer = recommend(cut, surrogate.belief, policy, inflation, rng, mixture)
        return answer._replace(guaranteed=self.solved or self.cutter.guarantees)

    def prior(self) -> Prior:
        return self.leaf_returns.prior(self.cut)

    @property
    def learning(self) -> Learning:
        return Learning(self.leaf_returns.scale, 0 if self._given else self.cut.tree.num_leaves)

    def _learn(self, start: Start, result: Result, to_go: list[float]) -> Trajectory:
        self.leaf_returns.record(start.origin, result)
        if self._fitted:
            belief = self._fitted.belief
            for leaf, value in self.cut.leaves_passed(start.origin.edges, to_go):
                belief.observe(leaf, self.leaf_returns.until_refit(belief.means[leaf], value))
                # While all results are equal the GP has no scale. The first other one gives it
                # one, so the refit does not wait for its turn.
                if self.leaf_returns.first_to_differ(value):
                    self._refit_at = 0
        if kept := self.cutter.record(start.origin, result, to_go[0]):
            self._refit_at = 0
        return kept

    def _recall(self, history: History) -> None:
        if history.events:
            self._refit_at = 0
        for trajectory in history.kept:
            self.cutter.recall(trajectory, self.rooted.discounted(trajectory)[0])

    def _update(self) -> None:
        if self._results >= self._refit_at:
            self._refit(self.cutter.cut(self._results))

    def _refit(self, cut: Cut) -> None:
        self._refit_at = next_refit(self._results, self.cutter.refit_growth)
        if cut is not self.cut or not self._given:
            self._fitted = None
        self.cut = cut
        self.solved = cut.solved
        if self._needs_belief:
            # Fit now and not on first use, so that looking at a search cannot change what it does.
            self._surrogate()

    def _ucb_constant(self) -> float:
        """Return UCB1's constant, which the statistics of the returns at the root may set."""
        return self.forest.returns.exploration(self._exploration)

    def _surrogate(self) -> Surrogate:
        """Return the GP of the latest refit, whose belief has taken in the results since."""
        if self._fitted is None:
            offsets = self.cutter.prior_offsets(self.cut, self.leaf_returns)
            self._fitted = self.leaf_returns.refit(self.cut, offsets)
        return self._fitted

    def _model(self) -> TreeModel:
        surrogate = self._surrogate()
        counts, averages = self.leaf_returns.statistics(self.cut)
        features = self.leaf_returns.label_features(self.cut)
        tree = self.cut.tree
        return TreeModel(tree, self.sign, surrogate, surrogate.belief, counts, averages, features)
