"""The paper's frontier: leaves at a cut through a UCT forest."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.core.frontier import REFIT_GROWTH, Frontier, next_refit
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import Leaves, TreeModel
from gpvoc.core.policies.bandits import BanditRule, average_values
from gpvoc.core.policies.base import BuiltInPolicy, LeastKnown
from gpvoc.core.recommendation import Inflation, Recommendation, recommend
from gpvoc.core.settings import Settings
from gpvoc.core.stopping import Learning
from gpvoc.core.tree.backoff import Backoff
from gpvoc.core.tree.best_path import best_path
from gpvoc.core.tree.cut import Cut, Leaf
from gpvoc.core.tree.forest import Descent, Forest
from gpvoc.core.tree.leaf_returns import LeafReturns
from gpvoc.core.tree.ucb import COUNT, MEAN, PENDING
from gpvoc.core.trials import History, Result, Start
from gpvoc.gp.learnt_prior import prior_of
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
        return self._open(self.forest.descent_along(trajectory), None)

    def release(self, start: Start) -> None:
        self._pending -= 1
        self.forest.release(start.origin)

    def _open(self, descent: Descent, leaf: Leaf | None, seed: int | None = None) -> Start:
        self.forest.finish(descent)
        self._pending += 1
        self._backoff.tick()
        terminal = not self.graph.actions[descent.state]
        state, depth = self.graph.states[descent.state], len(descent.choices)
        return Start(state, terminal, depth, leaf, descent, seed=seed)

    def _observe(self, start: Start, result: Result) -> Trajectory:
        descent: Descent = start.origin
        if not result.reached:
            descent.drop_last_state()
        returns = self.forest.record(descent, result.estimate)
        self._results += 1
        self._backoff.succeed(descent.edges)
        return self._learn(start, result, returns)

    @abstractmethod
    def _learn(self, start: Start, result: Result, returns: list[float]) -> Trajectory:
        """Take in a result, given as the return from each state of its descent."""

    def _fail(self, start: Start) -> None:
        self._backoff.fail(self.cut.leaf_at.keys() & start.origin.edges)


class TreeFrontier(ForestFrontier):
    """The leaves of a fixed cut. Each result updates the belief, and some refit the prior.

    Args:
        make_cut: Gives the cut through the forest.
        model_returns: The model of the rollouts' returns.
    """

    _refit_growth = REFIT_GROWTH

    def __init__(
        self,
        rooted: RootedProblem,
        graph: Graph,
        settings: Settings,
        earlier: Frontier | None,
        make_cut: Callable[[Forest], Cut],
        model_returns: type[LeafReturns] = LeafReturns,
    ) -> None:
        super().__init__(rooted, graph, earlier)
        self._exploration, self._given = settings.exploration, settings.spec.given
        self._needs_belief = not isinstance(settings.policy, BanditRule)
        inherited = earlier._returns if isinstance(earlier, TreeFrontier) else None
        self._returns: LeafReturns = model_returns(settings.spec, rooted.seed, inherited)
        self.playout = DefaultPlayout(graph.discretise, base_policy=settings.base_policy)
        self._fitted: Surrogate | None = None
        self.cut = make_cut(self.forest)
        self._refit()

    @property
    def uses(self) -> tuple[str, ...]:  # type: ignore[override]
        descends = len(self.cut.payoffs) < max(self.cut.tree.num_leaves, 1)
        return ("exploration",) if descends else ()

    def knowledge(self, n: int, budget: int | None, rng: np.random.Generator) -> KnowledgeState:
        belief = self._surrogate().belief if self._needs_belief or not n else None
        if belief and (n > 1 or self._pending):
            pending = self.forest.table[self.cut.edges, PENDING].astype(np.int64)
            belief = belief.with_fantasies(np.repeat(np.arange(len(pending)), pending))
        informed = not self._needs_belief or self._surrogate().learner.guides
        exploration = self._exploration
        state = KnowledgeState(
            self._model,
            self.cut.tree.num_leaves,
            rng,
            belief=belief,
            cut=self.cut,
            budget=budget,
            exploration=self.forest.returns.exploration() if exploration is None else exploration,
            informed=informed,
            fallback=self._fallback(informed),
        )
        if n:
            state.avoid(self._backoff.waiting(self.cut.edges))
        return state

    def start(self, leaves: list[int], state: KnowledgeState) -> list[Start]:
        choices = [self.cut.leaf_keys[leaf].choice for leaf in leaves]
        descents = [self.cut.descent_to(leaf) for leaf in leaves]
        seeds = self._returns.descend(self.cut, descents, choices, state.exploration, state.rng)
        return list(map(self._open, descents, map(self.cut.leaf, leaves), seeds))

    def leaves(self) -> Leaves:
        model = self._model()._replace(surrogate=self._returns.surrogate(self.cut))
        return Leaves(self.cut, model, self.cut.observations, partial(self._single_targets, model))

    def decide(self, policy: BuiltInPolicy, rng: np.random.Generator) -> Recommendation:
        if not isinstance(policy, BanditRule):
            belief = self._returns.settled(self.cut, self._surrogate()).belief
            return recommend(self.cut, belief, policy, Inflation(), rng)
        counts, averages = self.forest.table[self.cut.edges].T[[COUNT, MEAN]]
        values = average_values(counts, averages, self.sign)
        path = best_path(self.cut, averages, policy.recommend(values, counts))
        return Recommendation(self.graph.actions[0], values, path)

    def prior(self) -> Prior:
        return prior_of(self._returns.surrogate(self.cut).learner.model)

    @property
    def learning(self) -> Learning:
        return Learning(self._returns.scale, 0 if self._given else self.cut.tree.num_leaves)

    def _learn(self, start: Start, result: Result, returns: list[float]) -> Trajectory:
        self._returns.record(start.origin.edges, result.seed)
        if self._fitted:
            belief = self._fitted.belief
            for leaf, value in self.cut.leaves_passed(start.origin.edges, returns):
                belief.observe(leaf, self._returns.until_refit(belief.means[leaf], value))
                if self._returns.first_to_differ(value):
                    self._refit_at = 0
        return ()

    def _recall(self, history: History) -> None:
        if history.events:
            self._refit_at = 0

    def _update(self) -> None:
        if self._results >= self._refit_at:
            self._refit()

    def _refit(self) -> None:
        self._refit_at = next_refit(self._results, self._refit_growth)
        if not self._given:
            self._fitted = None
        if self._needs_belief:  # now, so that looking at a search cannot change what it does
            self._surrogate()

    def _surrogate(self) -> Surrogate:
        """Return the GP of the latest refit, whose belief has taken in the results since."""
        if self._fitted is None:
            self._fitted = self._returns.refit(self.cut, self._prior_offsets())
        return self._fitted

    def _prior_offsets(self) -> Floats:
        """Return `[m]` additions to the leaves' prior means."""
        return np.zeros(self.cut.tree.num_leaves)

    def _fallback(self, informed: bool) -> BuiltInPolicy | None:
        """Return the rule for when the policy cannot be asked, or sees no value in any leaf."""
        return None if informed else LeastKnown()

    def _model(self) -> TreeModel:
        cut = self.cut
        surrogate = self._surrogate()
        rows = self.forest.table[self.cut.edges]
        statistics = rows[:, COUNT], rows[:, MEAN]
        return TreeModel(
            cut.tree, self.sign, surrogate, surrogate.belief, *statistics, lambda: cut.features
        )

    def _single_targets(self, model: TreeModel) -> tuple[Ints, Floats]:
        leaves, returns = self.cut.results()
        return np.searchsorted(model.surrogate.data.inputs.labels[:, 0], leaves), returns
