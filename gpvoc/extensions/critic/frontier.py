"""The frontier under a critic: the leaves are the root's actions, and rollouts are steered."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import numpy as np

from gpvoc.core.frontier import Frontier
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import Leaves, TreeModel
from gpvoc.core.policies.base import BuiltInPolicy, Preference
from gpvoc.core.policies.greedy import Default
from gpvoc.core.recommendation import Inflation, Recommendation, recommend
from gpvoc.core.settings import Settings
from gpvoc.core.stopping import Learning
from gpvoc.core.tree.best_path import best_path
from gpvoc.core.tree.cut import Cut, Leaf, cut_at, no_split
from gpvoc.core.tree.forest import Descent, Forest
from gpvoc.core.tree.frontier import ForestFrontier
from gpvoc.core.tree.leaf_returns import LeafReturns
from gpvoc.core.tree.ucb import COUNT, MEAN
from gpvoc.core.trials import History, Note, Result, Side, Start
from gpvoc.extensions.critic.root_critic import RootCritic
from gpvoc.gp.learnt_prior import prior_of
from gpvoc.gp.prior import Prior
from gpvoc.gp.surrogate import Surrogate
from gpvoc.problem.base_policy import root_action
from gpvoc.problem.graph import Graph, choice_of
from gpvoc.problem.playout import DefaultPlayout
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Trajectory

# If the caller tells its own estimates, UCT goes on below a root action once that has had this many
# tries for each action that follows it. With fewer, UCT would only add noise.
TRIES_FOR_EACH_ACTION = 16


class Prover(Protocol):
    """Proofs that run beside the rollouts, for a problem that lists its transitions.

    The solver extension has the implementation. No extension imports another, so it is passed in.
    """

    def cut(self) -> Cut: ...
    def record(self, descent: Descent, result: Result, value: float) -> Trajectory: ...


class CriticFrontier(ForestFrontier):
    """Chooses among the root's actions under the belief of a critic.

    The critic is refitted each time that the results have about doubled. A result says little until
    the critic has been fitted to its steps. So between fits, each trial counts as if it had
    returned its expected value, as a pending trial does. That shrinks its action's variance, and
    spreads the trials over the actions.

    Args:
        make_prover: Gives a prover for the forest, if the problem allows proofs.
    """

    one_at_a_time = True
    models_returns = False

    def __init__(
        self,
        rooted: RootedProblem,
        graph: Graph,
        settings: Settings,
        earlier: Frontier | None,
        make_prover: Callable[[Forest], Prover] | None,
    ) -> None:
        super().__init__(rooted, graph, earlier)
        inherited = earlier.critic if isinstance(earlier, CriticFrontier) else None
        self.critic: RootCritic = RootCritic(self.forest, settings, inherited)
        self.prover = make_prover(self.forest) if make_prover else None
        self.uses = ("lookahead",) if self.prover else ()
        self._spec = settings.spec
        self._budget = 0
        self._replayed = False
        self._told_by_hand = False  # whether the latest result was an estimate without steps
        self.playout = DefaultPlayout(True, keep_steps=True, base_policy=settings.base_policy)
        self._is_base = np.zeros(len(graph.actions[0]))
        if settings.base_policy:
            action = root_action(settings.base_policy, rooted)
            self._is_base[choice_of(rooted.root, graph.actions[0], action)] = 1
        self._refit()

    def knowledge(
        self, n: int, budget: int | None, rng: np.random.Generator
    ) -> KnowledgeState | None:
        fitted = self._fitted
        if n:
            self._budget = budget or 0
        elif fitted is None:
            return None
        belief = fitted.belief if fitted else None
        model = partial(self._model, fitted)
        state = KnowledgeState(model, len(self._choices), rng, belief=belief, cut=self.cut)
        if n:
            state.avoid(self._backoff.waiting(self.cut.edges))
        return state

    def rules(self, policy: BuiltInPolicy) -> Sequence[BuiltInPolicy]:
        """Return the rules that pick the next root action. Each later one is a fallback.

        A trial that works on the plan, or is an audit rollout, asks for a particular action. The
        default policy gives way to that, and any other policy has it as its fallback.
        """
        wanted = self.critic.planned
        if wanted is None:
            wanted = self.critic.contender(self._choices, self._fitted)
        if wanted in self._choices:
            fallback = Preference(np.equal(self._choices, wanted).astype(float))
            if type(policy) is Default:
                return [fallback]
        else:
            fallback = self._least_tried()
        return [policy, fallback] if self._fitted else [fallback]

    def start(self, leaves: list[int], state: KnowledgeState) -> list[Start]:
        (leaf,) = leaves
        state.expect(leaf)
        descent, playout, round_ = self.critic.first_step(self._choices[leaf])
        if self._told_by_hand:
            # The caller's own estimates do not follow the critic, so UCT improves on their play.
            after = len(self.graph.actions[descent.state])
            if self.critic.tries[self._choices[leaf]] > TRIES_FOR_EACH_ACTION * after:
                self.forest.go_on(descent, state.rng, self.cut.closed)
            return [self._open(descent, self.cut.leaf(leaf))]
        return [self._open(descent, self.cut.leaf(leaf))._replace(playout=playout, round=round_)]

    def start_side(self, side: Side) -> Start:
        descent, playout = self.critic.in_pair(side)
        leaf = Leaf(self.rooted.root, side.action, 0)
        return self._open(descent, leaf)._replace(playout=playout)

    @property
    def outplays_base_policy(self) -> bool:  # type: ignore[override]
        return self.critic.plays_root

    def note(self, trial: int, written: set[str]) -> Note | None:
        return self.critic.note(trial, written) or None

    def leaves(self) -> Leaves:
        return Leaves(self.cut, self._model(None), self.cut.observations)

    def decide(self, policy: BuiltInPolicy, rng: np.random.Generator) -> Recommendation:
        belief = self.critic.surrogate(self._choices).belief
        plan = self.critic.path
        # The belief already allows for the critic's errors. So it is widened only for outcomes that
        # no rollout has met.
        inflation = Inflation(1.0, unseen=self.critic.unseen_scale())
        answer = recommend(self.cut, belief, policy, inflation, rng)
        if plan[:1] == answer.path[:1]:
            return answer._replace(path=plan, guaranteed=True)
        chosen = answer.actions.index(answer.path[0])
        # Among equally good actions, take the one that wins soonest. A proof has already done so,
        # and the caller's own estimates give the critic no steps to judge that by.
        if self.solved or self._told_by_hand:
            return answer
        soonest = self.critic.soonest(chosen)
        if soonest == chosen:
            return answer
        # An action whose value is proven is no leaf, and the proof knows better than the critic.
        if soonest not in self._choices:
            return answer
        return answer._replace(path=best_path(self.cut, belief.means, soonest))

    def prior(self) -> Prior:
        if critic := self.critic.agent.critic():
            return critic.prior()
        returns = LeafReturns(self._spec, self.rooted.seed, None)
        return prior_of(returns.surrogate(self.cut).learner.model)

    @property
    def learning(self) -> Learning:
        return Learning(self.forest.returns.scale, len(self._choices))

    def _learn(self, start: Start, result: Result, returns: list[float]) -> Trajectory:
        self.critic.record(start, result, returns[0], self._told_by_hand)
        if not (start.terminal or start.depth == self.dynamics.max_depth):
            played = result.model_calls or result.note or result.estimate.experience
            self._told_by_hand = not played
        return self.prover.record(start.origin, result, returns[0]) if self.prover else ()

    def _recall(self, history: History) -> None:
        self.critic.recall(history)
        self._replayed = bool(history.events)

    def _update(self) -> None:
        if self._replayed or self.critic.fit_is_due(self._budget):
            self._refit()

    def _refit(self) -> None:
        self.critic.refit()
        self.cut = self.prover.cut() if self.prover else Cut(self.forest, no_split)
        self.solved = self.cut.solved
        self._replayed = False
        self._choices = [key.choice or 0 for key in self.cut.leaf_keys]
        self._fitted = self.critic.surrogate(self._choices) if self.critic.informed else None

    def _least_tried(self) -> Preference:
        """Return the preference for the least tried action; among equals, the base policy's."""
        return Preference((self._is_base / 2 - self.critic.tries)[self._choices])

    def _model(self, surrogate: Surrogate | None) -> TreeModel:
        """Return the leaves under a surrogate; by default one with every result in it."""
        surrogate = surrogate or self.critic.surrogate(self._choices)
        forest = self.forest
        statistics = forest.table[self.cut.edges].T[[COUNT, MEAN]]
        # The critic also has data for the root's actions that are proven, and so are no leaves.
        return TreeModel(
            self.cut.tree,
            self.sign,
            surrogate,
            surrogate.belief,
            statistics[0],
            statistics[1],
            lambda: cut_at(forest, 1).features,
        )
