"""The one table from a problem's traits to the frontier that searches it.

Extensions are imported where they are first needed, so that the paper's searches load none.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

from gpvoc.core.frontier import Frontier, Seen
from gpvoc.core.policies import Default, Uct
from gpvoc.core.policies.bandits import BanditRule
from gpvoc.core.settings import Settings
from gpvoc.core.tree.cut import Cut, cut_at
from gpvoc.core.tree.forest import Forest
from gpvoc.core.tree.frontier import ForestFrontier, TreeFrontier
from gpvoc.core.tree.leaf_returns import LeafReturns
from gpvoc.errors import ProblemError, warn
from gpvoc.problem.base_policy import BasePolicy
from gpvoc.problem.dynamics import Dynamics, TooLargeError
from gpvoc.problem.graph import Graph
from gpvoc.problem.interval import Interval
from gpvoc.problem.mdp import MDP, State
from gpvoc.problem.rooted import RootedProblem, hashable
from gpvoc.problem.trajectory import Trajectory

if TYPE_CHECKING:
    from gpvoc.extensions.designs.candidates.base import Source
    from gpvoc.extensions.designs.space.declaration import Declaration


class Traits:
    """What a problem and a planner's options are like at one root. Each is found when first asked.

    Args:
        earlier: The frontier before a move, whose knowledge of this root is kept.
        seen: What the trials have shown so far.

    Attributes:
        declared: The space of designs, if the problem is a `ChoiceTree`.
        told_by_hand: Whether most results are the caller's own estimates, which have no steps.
    """

    def __init__(
        self,
        problem: MDP,
        root: State,
        seed: int,
        settings: Settings,
        earlier: Frontier | None,
        seen: Seen,
    ) -> None:
        self.settings, self.earlier, self.given = settings, earlier, settings.spec.given
        self.tree_free = isinstance(settings.policy, BanditRule)
        self.declared: Declaration | None = problem._declared_space()
        if self.declared and settings.base_policy:
            raise ProblemError(
                "base_policy= is not for a ChoiceTree's designs, which have no rollouts to steer; "
                "give a known design and its score to search.add."
            )
        self.needs_designs = self._needs_designs(problem)
        # A search of a confined space keeps to the allowed designs by itself.
        confined = self.declared if self.needs_designs and self._confined else None
        offered = confined.space.all_options if confined else None
        self.dynamics = Dynamics(problem, offered, settings.model_calls)
        self.rooted = RootedProblem(self.dynamics, root, seed)
        self.options: Any = self.dynamics.options(hashable(root))
        if not self.options:
            raise ProblemError(f"the root state {root!r} is terminal: it has no action to choose.")
        self.interval = isinstance(self.options, Interval)
        if settings.guide and self.interval:
            raise ProblemError(
                f"a guide has a logit for each action, but the root has {self.options}."
            )
        if isinstance(earlier, ForestFrontier) and earlier.graph.is_stale(root):
            warn("transitions has changed since the last move, so the search starts afresh.")
            self.earlier = None
        # Listed transitions show anew at each root whether there is still chance ahead.
        self.seen = Seen(noisy_rollout=seen.noisy_rollout) if self.dynamics.exact else seen
        self.told_by_hand = False

    def notice(self, seen: Seen, told_by_hand: bool) -> bool:
        """Take in what the trials have shown. Return whether any of it is news."""
        before = self.seen, self.told_by_hand
        if (seen, told_by_hand) == before:
            return False
        self.seen = Seen(*map(operator.or_, seen, self.seen))
        self.told_by_hand = told_by_hand
        return (self.seen, told_by_hand) != before

    def prior_suits(self, targets: str) -> bool:
        """Return whether no prior is given, or one that a search has learnt from such targets."""
        return self.given is None or self.given.targets == targets

    @property
    def payoffs(self) -> bool:
        """Whether the returns are to be modelled by the payoffs that end them."""
        other_targets = self.given and self.given.targets in ("steps", "evaluations")
        steered = self.settings.guide or self.settings.base_policy
        return self.dynamics.has_payoff and not (steered or other_targets)

    @property
    def paired(self) -> bool:
        """Whether a tree's rollouts are to have common random numbers. A given prior has none."""
        return self.seen.noisy_rollout and not (self.given or self.tree_free)

    @property
    def prior_on_paths(self) -> bool:
        """Whether a given prior has only a code of the path to go by, which needs a listed tree."""
        return self.given is not None and not self.dynamics.has_features

    @cached_property
    def candidates(self) -> "Source | None":
        """The source of designs, if actions alone decide which payoff is reached."""
        from gpvoc.extensions.designs.candidates import choice, listed
        from gpvoc.extensions.designs.survey import Survey

        if self.declared and self.needs_designs and self._confined:
            return choice.confined_source(self.rooted, self.declared, self.given)
        survey = Survey.of(self.rooted, while_deterministic=True)
        only_listed = self.settings.has_estimator
        if not survey.deterministic:
            return None
        try:
            return choice.source_for(self.rooted, self.declared, survey, self.given, only_listed)
        except listed.NotDeterministicError:
            return None

    @cached_property
    def whole_tree(self) -> Cut | None:
        """The cut with a leaf for every payoff, if they can be listed."""
        from gpvoc.extensions.designs.chance.whole_tree import whole_cut

        if not self.dynamics.exact:
            return None
        try:
            return whole_cut(Forest(Graph(self.dynamics, self.rooted.root, self.rooted.seed)))
        except TooLargeError:
            return None

    @cached_property
    def chance_payoffs(self) -> Cut | Sequence[Trajectory] | None:
        """The whole tree of payoffs; or random trajectories, if only chance comes before them."""
        from gpvoc.extensions.designs.survey import Survey

        if self.whole_tree and self.whole_tree.leaf_keys:
            return self.whole_tree
        if self.settings.has_estimator:
            return None
        survey = Survey.of(self.rooted)
        return (
            None if survey.opponent or survey.rewards or survey.open_ended else survey.trajectories
        )

    @cached_property
    def graph(self) -> Graph:
        """The cache of states, which every frontier over a forest shares at this root."""
        listed_only = (self.tree_free or self.settings.depth) and not isinstance(
            self.settings.policy, Uct
        )
        graph = Graph(self.dynamics, self.rooted.root, self.rooted.seed, discretise=not listed_only)
        if isinstance(self.earlier, ForestFrontier):
            graph.inherit(self.earlier.graph)
        return graph

    @property
    def learnable_steps(self) -> bool:
        """Whether a critic could be fitted to the steps of the rollouts."""
        from gpvoc.extensions.critic.learning.fitted_q import MAX_ACTIONS

        few = len(self.graph.actions[0]) <= MAX_ACTIONS
        return few and not self.settings.has_estimator and self.prior_suits("steps")

    @property
    def beyond_a_tree(self) -> bool:
        """Whether a tree would not grow far, or has no proofs to offer."""
        if not self.dynamics.exact:
            return self.seen.chance or self.dynamics.has_payoff or not self.seen.opponent
        for choice in range(len(self.graph.actions[0])):
            self.graph.outcomes(0, choice)
        return self.graph.chance

    @property
    def _confined(self) -> bool:
        return self.declared is not None and self.declared.space.confined

    def _needs_designs(self, problem: MDP) -> bool:
        """Return whether outcomes or constraints call for a search of designs, and allow one."""
        declared, settings, given = self.declared, self.settings, self.given
        if not (declared and (declared.goals or self._confined)):
            return False
        scalar_policy = type(settings.policy) is not Default and not settings.policy.only_for
        obstacles = {
            f"policy={settings.policy!r}": scalar_policy if declared.goals else self.tree_free,
            "depth=": settings.depth,
            "guide=": settings.guide,
            "rollout=": settings.has_estimator
            and (declared.goals or not declared.space.is_small()),
            "a prior over steps or evaluations": given
            and given.targets in ("steps", "evaluations"),
            "a horizon or a discount": (problem.horizon, problem.discount) != (None, 1),
            "prior=, which is of one outcome": given and len(declared.goals) > 1,
        }
        obstacle = next((name for name, present in obstacles.items() if present), None)
        if obstacle and (declared.goals or declared.space.constraints.reaches_intervals):
            what = "outcomes" if declared.goals else "constraints on an Interval"
            raise ProblemError(f"{what} need the default search of designs, but got {obstacle}.")
        return obstacle is None


def _tree(traits: Traits, depth: int) -> Frontier:
    cut = partial(cut_at, depth=depth)
    returns = _model_of_returns(traits)
    return TreeFrontier(traits.rooted, traits.graph, traits.settings, traits.earlier, cut, returns)


def _model_of_returns(traits: Traits) -> type[LeafReturns]:
    if not traits.paired:
        return LeafReturns
    from gpvoc.extensions.pairing.returns import PairedReturns

    return PairedReturns


def _whole_tree(traits: Traits) -> Frontier:
    from gpvoc.extensions.designs.chance.whole_tree import whole_cut

    assert traits.whole_tree
    graph = traits.whole_tree.graph
    return TreeFrontier(traits.rooted, graph, traits.settings, traits.earlier, whole_cut)


def _designs(traits: Traits) -> Frontier:
    from gpvoc.extensions.designs.frontier import DesignFrontier

    assert traits.candidates
    return DesignFrontier(traits.candidates, traits.declared, traits.settings, traits.earlier)


def _outcomes(traits: Traits) -> Frontier:
    from gpvoc.extensions.designs.outcomes.frontier import OutcomesFrontier

    assert traits.candidates
    assert traits.declared
    return OutcomesFrontier(traits.candidates, traits.declared, traits.settings, traits.earlier)


def _chance(traits: Traits) -> Frontier:
    from gpvoc.extensions.designs.chance.frontier import ChanceFrontier

    tree = traits.chance_payoffs
    assert tree
    return ChanceFrontier(traits.rooted, traits.declared, tree, traits.settings, traits.earlier)


def _widening(traits: Traits) -> Frontier:
    from gpvoc.extensions.critic.continuous.widening import Widening

    return Widening(traits.rooted, traits.options, traits.settings)


def _interval(traits: Traits) -> Frontier:
    from gpvoc.extensions.critic.continuous.frontier import IntervalFrontier

    return IntervalFrontier(traits.rooted, traits.options, traits.settings, traits.earlier)


def _networks(traits: Traits) -> Frontier:
    from gpvoc.extensions.networks.frontier import NetworkFrontier

    return NetworkFrontier(traits.rooted, traits.settings, traits.earlier)


def _critic(traits: Traits) -> Frontier:
    from gpvoc.extensions.critic.frontier import CriticFrontier

    prover = _prover(traits, traits.settings)
    return CriticFrontier(traits.rooted, traits.graph, traits.settings, traits.earlier, prover)


def _growing(traits: Traits) -> Frontier:
    from gpvoc.extensions.solver.frontier import GrowingFrontier

    settings = traits.settings
    if traits.learnable_steps:  # a prior over steps is for the critic, if one takes over
        settings = replace(settings, spec=settings.spec.over(None, "returns"))
    prover, returns = _prover(traits, settings), _model_of_returns(traits)
    return GrowingFrontier(traits.rooted, traits.graph, settings, traits.earlier, prover, returns)


def _prover(traits: Traits, settings: Settings) -> Callable[[Forest], Any] | None:
    from gpvoc.extensions.solver.prover import Prover

    provable = traits.dynamics.exact and not traits.dynamics.has_payoff
    wanted = settings.lookahead > 0 and not settings.guide  # a proof would ignore what it rules out
    return partial(Prover, settings=settings) if provable and wanted else None


class Row(NamedTuple):
    """A kind of problem, the traits that show it, and the frontier for it.

    Attributes:
        no_past: Why the results of related tasks are of no use to it, if they are not.
    """

    kind: str
    applies: Callable[[Traits], object]
    build: Callable[[Traits], Frontier]
    no_past: str | None = None


# The first row that applies is taken.
TABLE = (
    Row("designs with several outcomes", lambda t: t.declared and t.declared.goals, _outcomes),
    Row("designs with one outcome", lambda t: t.needs_designs, _designs),
    Row(
        "UCT on an interval", lambda t: t.interval and isinstance(t.settings.policy, Uct), _widening
    ),
    Row("a bandit at the root", lambda t: t.tree_free, partial(_tree, depth=1)),
    Row(
        "the paper's tree, with paired rollouts",
        lambda t: t.settings.depth and t.paired,
        lambda t: _tree(t, t.settings.depth or 1),
    ),
    Row("the paper's tree", lambda t: t.settings.depth, lambda t: _tree(t, t.settings.depth or 1)),
    Row("a listed tree", lambda t: t.payoffs and t.prior_on_paths and t.whole_tree, _whole_tree),
    Row(
        "designs with one outcome",
        lambda t: t.payoffs and not t.prior_on_paths and t.candidates,
        _designs,
    ),
    Row(
        "payoffs behind chance",
        lambda t: t.payoffs and not t.prior_on_paths and t.chance_payoffs,
        _chance,
    ),
    Row(
        "continuous actions",
        lambda t: t.interval and t.prior_suits("steps"),
        _interval,
        "its GP is over actions",
    ),
    Row("noisy rollouts", lambda t: t.settings.has_estimator and t.paired, _growing),
    Row(
        "networks",
        lambda t: (t.settings.has_estimator or t.settings.guide) and t.prior_suits("evaluations"),
        _networks,
        "the networks already say what is known of a state",
    ),
    Row(
        "simulators",
        lambda t: t.learnable_steps and t.beyond_a_tree and not t.told_by_hand,
        _critic,
        "their critic learns from steps, so give the earlier search itself",
    ),
    Row("games and puzzles, with paired rollouts", lambda t: t.paired, _growing),
    Row("games and puzzles", lambda t: True, _growing),
)


def row_for(traits: Traits) -> Row:
    """Return the first row of the table that applies, unless the policy is not for it."""
    row, policy = next(row for row in TABLE if row.applies(traits)), traits.settings.policy
    if policy.only_for not in (None, row.kind):
        raise ProblemError(f"policy={policy!r} is only for {policy.only_for}, not for {row.kind}.")
    return row


def check_past(traits: Traits) -> None:
    """Raise if related tasks' results are given for a kind of problem that cannot use them."""
    if traits.settings.spec.past and (row := row_for(traits)).no_past:
        raise ProblemError(f"results in past= are not for {row.kind}: {row.no_past}.")


def critics_policy(earlier: Frontier, problem: MDP) -> BasePolicy | None:
    """Return the play of an earlier frontier's critic in a related problem, if it has a critic."""
    from gpvoc.extensions.critic.greedy_policy import greedy_policy

    return greedy_policy(earlier, problem)
