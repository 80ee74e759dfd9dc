"""The one road from a problem to the frontier that searches it.

`kind_of` says what kind of problem there is, and `KINDS` has the frontier for each. The kind
depends on what the problem declares, on the planner's options, and on `Dynamics.seen`. What has
been seen only grows, so a search that meets chance moves to another frontier once, and never back.

Extensions are imported where they are first needed, so that the paper's searches load none.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gpvoc.core.frontier import Frontier
from gpvoc.core.policies import Default, Phi, Psi, Uct
from gpvoc.core.policies.bandits import BanditRule
from gpvoc.core.settings import Settings
from gpvoc.core.tree.cutter import AtDepth, Cutter
from gpvoc.core.tree.forest import Forest
from gpvoc.core.tree.frontier import ForestFrontier, TreeFrontier
from gpvoc.core.tree.leaf_returns import LeafReturns
from gpvoc.core.tree.payoff_cuts import EveryPayoff, can_list
from gpvoc.core.tree.payoffs import Payoffs
from gpvoc.core.tree.sparse_sample import SparseSample
from gpvoc.errors import ProblemError, warn
from gpvoc.gp.spec import ModelSpec
from gpvoc.problem.base_policy import BasePolicy, root_action
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.graph import STALE, Graph
from gpvoc.problem.interval import Interval, normaliser
from gpvoc.problem.mdp import MDP, Action, State
from gpvoc.problem.rooted import RootedProblem, hashable, random_action
from gpvoc.problem.seen import Seen
from gpvoc.problem.survey import Survey

if TYPE_CHECKING:
    from gpvoc.extensions.designs.candidates.base import Source
    from gpvoc.extensions.designs.space.declaration import Declaration

# A second player is looked for within so many random steps of the root.
STEPS_TO_OPPONENT = 8
# Before a payoff, an interval has so many points beside its coarse grid. The GP carries results
# from each to the next, so they cost no rollouts.
POINTS_BEFORE_PAYOFFS = 32


def kind_of(traits: "Traits") -> str:
    """Return the kind of problem, as a key of `KINDS`."""
    settings = traits.settings
    if traits.needs_designs:
        has_goals = traits.declared and traits.declared.goals
        return "designs with several outcomes" if has_goals else "designs with one outcome"
    if traits.tree_free or settings.depth:
        return "the paper's tree"
    if traits.dynamics.has_payoff and not settings.guide:
        if traits.find_designs():
            return "designs with one outcome"
        if traits.lists_payoffs or traits.samples_payoffs:
            return "a tree of payoffs"
    if traits.interval:
        return "continuous actions"
    if settings.has_estimator or settings.guide:
        # A prior over returns says how noisy the estimator is, so that it is no network.
        over_returns = traits.given and traits.given.targets != "evaluations"
        return "games and puzzles" if traits.paired or over_returns else "networks"
    return "simulators" if traits.needs_critic else "games and puzzles"


class Traits:
    """What a problem and a planner's options are like at one root. Each is found when first asked.

    Args:
        earlier: The frontier before a move, whose knowledge of this root is kept.

    Attributes:
        declared: The space of designs, if the problem is a `ChoiceTree`.
        given: The prior that the user has given, or None if one is to be learnt.
        tree_free: Whether the policy is a bandit rule, such as UCT. It needs no tree above its
            leaves, since they are the root's own actions.
        needs_designs: Whether outcomes or constraints call for a search of designs.
    """

    def __init__(
        self, problem: MDP, root: State, seed: int, settings: Settings, earlier: Frontier | None
    ) -> None:
        self.settings = settings
        self.earlier = earlier
        self.given = settings.spec.given
        self.tree_free = isinstance(settings.policy, BanditRule)
        self.declared: Declaration | None = problem._declared_space()
        if self.declared and settings.base_policy:
            raise ProblemError(
                "base_policy= is not for a ChoiceTree's designs, which have no rollouts to steer; "
                "give a known design and its score to search.add."
            )
        self.needs_designs = self._needs_designs(problem)
        offered = None
        if self.declared and self.needs_designs and self._confined:
            # Such a search builds only allowed designs, so no options need be hidden from it.
            offered = self.declared.space.all_options
        self.seen = earlier.dynamics.seen.carried_over() if earlier else Seen()
        self.dynamics = Dynamics(problem, offered, settings.model_calls, self.seen)
        self.dynamics.has_estimator = settings.has_estimator
        self.rooted = RootedProblem(self.dynamics, root, seed)
        self.options: Any = self.dynamics.options(hashable(root))
        if not self.options:
            raise ProblemError(f"the root state {root!r} is terminal: it has no action to choose.")
        self.dynamics.sign(root)  # which notes its player
        self.interval = isinstance(self.options, Interval)
        if settings.guide and self.interval:
            raise ProblemError(
                f"a guide has a logit for each action, but the root has {self.options}."
            )
        if isinstance(earlier, ForestFrontier) and earlier.graph.is_stale(root):
            self.seen.note_change(STALE)
            self.earlier = None

    @property
    def paired(self) -> bool:
        """Whether a tree's rollouts are to have common random numbers. A given prior has none."""
        return self.seen.noisy_rollout and not (self.given or self.tree_free)

    @property
    def prior_on_paths(self) -> bool:
        """Whether a given prior has only a code of the path to go by, which needs a listed tree."""
        return self.given is not None and not self.dynamics.has_features

    def find_designs(self) -> bool:
        """Explore the problem, and return whether one player's actions alone decide the payoff.

        The survey and the making of the candidates both call the problem, and so may meet chance or
        an opponent. Each is therefore followed by a new look at what has been seen.
        """
        if self.prior_on_paths or self._seen_chance_or_opponent():
            return False
        survey = self.survey
        if survey.open_ended or self._seen_chance_or_opponent():
            return False
        candidates = self.candidates
        return candidates is not None and not self._seen_chance_or_opponent()

    @cached_property
    def survey(self) -> Survey:
        """Some random trajectories. A tree that can be listed needs no more once it has chance."""
        return Survey.of(
            self.rooted, until=lambda: self._seen_chance_or_opponent() and self.lists_payoffs
        )

    @cached_property
    def candidates(self) -> "Source | None":
        """The source of designs, unless making it meets chance or an opponent."""
        from gpvoc.extensions.designs.candidates import choice, listed

        if self.declared and self.needs_designs and self._confined:
            return choice.confined_source(self.rooted, self.declared, self.given)
        only_listed = self.settings.has_estimator
        try:
            return choice.source_for(
                self.rooted, self.declared, self.survey, self.given, only_listed
            )
        except listed.NotDeterministicError:
            return None

    @cached_property
    def lists_payoffs(self) -> bool:
        """Whether the tree down to every payoff can be listed."""
        return can_list(self.graph)

    @property
    def samples_payoffs(self) -> bool:
        """Whether only chance lies before the payoffs, so that a sparse sample will do."""
        if self.settings.has_estimator or self.prior_on_paths:
            return False
        survey = self.survey
        return not (self.has_opponent or survey.rewards or survey.open_ended)

    @property
    def needs_critic(self) -> bool:
        """Whether a tree would not grow far or has no proofs, and a critic can be fitted."""
        from gpvoc.extensions.critic.learning.fitted_q import MAX_ACTIONS

        choices = range(len(self.graph.actions[0]))
        if len(choices) > MAX_ACTIONS:
            return False
        if self.dynamics.exact:
            for choice in choices:
                self.graph.outcomes(0, choice)
            return self.seen.chance
        return self.dynamics.has_payoff or not self.has_opponent or self.seen.chance

    @cached_property
    def has_opponent(self) -> bool:
        """Whether a second player moves soon. One who is met later does not change the kind."""
        dynamics = self.dynamics
        state = self.rooted.root
        rng = np.random.default_rng([self.rooted.seed, 3])
        for _ in range(min(STEPS_TO_OPPONENT, dynamics.max_depth) if dynamics.has_player else 0):
            if self.seen.opponent or not (options := dynamics.options(state)):
                break
            state, _ = dynamics.step(state, random_action(options, rng), rng)
            if dynamics.options(state):
                dynamics.sign(state)  # which notes its player
        return self.seen.opponent

    @cached_property
    def graph(self) -> Graph:
        """The cache of states, which every frontier over a forest shares at this root."""
        points: int | None = POINTS_BEFORE_PAYOFFS if self.dynamics.has_payoff else 0
        if self.tree_free or self.settings.depth:
            points = 0 if isinstance(self.settings.policy, Uct) else None
        first: tuple[Action, ...] = ()
        if self.interval and self.settings.base_policy and points is not None:
            base = root_action(self.settings.base_policy, self.rooted)
            first = tuple(dict.fromkeys([base, *normaliser(self.options).finer_grid(points)]))
        graph = Graph(self.dynamics, self.rooted.root, self.rooted.seed, first, points)
        if isinstance(self.earlier, ForestFrontier):
            graph.inherit(self.earlier.graph)
        return graph

    def _seen_chance_or_opponent(self) -> bool:
        """Return whether the calls so far have met either. Any further call may make it true."""
        return self.seen.chance or self.seen.opponent

    @property
    def _confined(self) -> bool:
        """Whether constraints allow so few designs that random choices would not find them."""
        return self.declared is not None and self.declared.space.confined

    def _needs_designs(self, problem: MDP) -> bool:
        """Return whether outcomes or constraints call for a search of designs, and allow one."""
        declared = self.declared
        settings = self.settings
        if not (declared and (declared.goals or self._confined)):
            return False
        scalar_policy = type(settings.policy) is not Default and not settings.policy.only_for
        obstacles = {
            f"policy={settings.policy!r}": scalar_policy if declared.goals else self.tree_free,
            "depth=": settings.depth,
            "guide=": settings.guide,
            "rollout=": settings.has_estimator
            and (declared.goals or not declared.space.is_small()),
            "a horizon or a discount": (problem.horizon, problem.discount) != (None, 1),
            "prior=, which is of one outcome": self.given and len(declared.goals) > 1,
        }
        obstacle = next((name for name, present in obstacles.items() if present), None)
        if obstacle and (declared.goals or declared.space.constraints.reaches_intervals):
            what = "outcomes" if declared.goals else "constraints on an Interval"
            raise ProblemError(f"{what} need the default search of designs, but got {obstacle}.")
        return obstacle is None


def _tree(
    traits: Traits,
    returns: LeafReturns,
    cutter: Callable[[Forest], Cutter],
    kind: type[TreeFrontier] = TreeFrontier,
) -> Frontier:
    return kind(traits.rooted, traits.graph, traits.settings, traits.earlier, returns, cutter)


def _earlier_returns(traits: Traits) -> LeafReturns | None:
    return traits.earlier.leaf_returns if isinstance(traits.earlier, TreeFrontier) else None


def _returns(traits: Traits, spec: ModelSpec) -> LeafReturns:
    """Return the model of the rollouts' returns through each leaf."""
    kind = LeafReturns
    if traits.paired:
        from gpvoc.extensions.pairing.returns import PairedReturns

        kind = PairedReturns
    earlier = _earlier_returns(traits)
    return kind(spec, traits.rooted.seed, None if isinstance(earlier, Payoffs) else earlier)


def _papers_tree(traits: Traits) -> Frontier:
    depth = 1 if traits.tree_free else traits.settings.depth or 1
    if traits.dynamics.estimates_cut_states:  # only a rollout asks for a cut state's estimate
        depth = min(depth, traits.dynamics.max_depth)
    return _tree(traits, _returns(traits, traits.settings.spec), partial(AtDepth, depth=depth))


def _tree_of_payoffs(traits: Traits, kind: type[TreeFrontier] = TreeFrontier) -> Frontier:
    spec = traits.settings.spec
    earlier = _earlier_returns(traits)
    if traits.prior_on_paths:
        return _tree(traits, _returns(traits, spec), EveryPayoff)
    if traits.lists_payoffs:
        return _tree(traits, Payoffs(spec, traits.rooted, None, earlier), EveryPayoff, kind)
    payoffs = Payoffs(spec, traits.rooted, traits.survey.trajectories, earlier)
    return _tree(traits, payoffs, partial(SparseSample, plans=payoffs.plans), kind)


def _games_and_puzzles(traits: Traits) -> Frontier:
    from gpvoc.extensions.solver.cutter import Solver

    settings = traits.settings
    if not settings.has_estimator:  # a prior over steps is for the critic, if one takes over
        settings = replace(settings, spec=settings.spec.over(None, "returns"))
    returns = _returns(traits, settings.spec)
    solver = partial(Solver, settings=settings, make_prover=_prover(traits, settings))
    return TreeFrontier(traits.rooted, traits.graph, settings, traits.earlier, returns, solver)


def _designs(traits: Traits) -> Frontier:
    from gpvoc.extensions.designs.frontier import DesignFrontier

    assert traits.candidates
    return DesignFrontier(traits.candidates, traits.declared, traits.settings, traits.earlier)


def _designs_with_outcomes(traits: Traits) -> Frontier:
    from gpvoc.extensions.designs.outcomes.frontier import OutcomesFrontier

    assert traits.candidates
    return OutcomesFrontier(traits.candidates, traits.declared, traits.settings, traits.earlier)


def _priced_designs(traits: Traits) -> Frontier:
    from gpvoc.extensions.designs.fidelities.frontier import PricedDesigns, PricedOutcomes

    assert traits.candidates
    kind = PricedOutcomes if traits.declared and traits.declared.goals else PricedDesigns
    return kind(traits.candidates, traits.declared, traits.settings, traits.earlier)


def _priced_tree(traits: Traits) -> Frontier:
    from gpvoc.core.tree.priced import PricedTree

    return _tree_of_payoffs(traits, PricedTree)


def _interval(traits: Traits) -> Frontier:
    from gpvoc.extensions.critic.continuous.frontier import IntervalFrontier

    return IntervalFrontier(traits.rooted, traits.options, _for_critic(traits), traits.earlier)


def _networks(traits: Traits) -> Frontier:
    from gpvoc.extensions.networks.single.frontier import NetworkFrontier

    return NetworkFrontier(traits.rooted, traits.settings, traits.earlier)


def _simulators(traits: Traits) -> Frontier:
    from gpvoc.extensions.critic.frontier import CriticFrontier

    settings = _for_critic(traits)
    prover = _prover(traits, settings)
    return CriticFrontier(traits.rooted, traits.graph, settings, traits.earlier, prover)


def _for_critic(traits: Traits) -> Settings:
    """Return the settings, less a prior whose kernel has no features of states to compare."""
    settings = traits.settings
    if not (traits.prior_on_paths and settings.spec.need_features):
        return settings
    warn("prior= has no effect on this search: its critic has no features(state) for the kernel.")
    return replace(settings, spec=ModelSpec())


def _prover(traits: Traits, settings: Settings) -> Callable[[Forest], Any] | None:
    from gpvoc.extensions.solver.prover import Prover

    provable = traits.dynamics.exact and not traits.dynamics.has_payoff
    wanted = settings.lookahead > 0 and not settings.guide  # a proof would ignore what it rules out
    provable = provable and not traits.dynamics.estimates_cut_states
    return partial(Prover, settings=settings) if provable and wanted else None


class Kind(NamedTuple):
    """How a kind of problem is searched.

    Attributes:
        no_past: Why the results of related tasks are of no use to it, if they are not.
        pairs: Whether its rollouts are paired once they have shown noise.
        priced: Builds the frontier for a problem with fidelities, if there is one.
    """

    build: Callable[[Traits], Frontier]
    no_past: str | None = None
    pairs: bool = False
    priced: Callable[[Traits], Frontier] | None = None


KINDS = {
    "the paper's tree": Kind(_papers_tree, pairs=True),
    "a tree of payoffs": Kind(_tree_of_payoffs, priced=_priced_tree),
    "games and puzzles": Kind(_games_and_puzzles, pairs=True),
    "designs with one outcome": Kind(_designs, priced=_priced_designs),
    "designs with several outcomes": Kind(_designs_with_outcomes, priced=_priced_designs),
    "continuous actions": Kind(_interval, "its GP is over actions"),
    "networks": Kind(_networks, "the networks already say what is known of a state"),
    "simulators": Kind(
        _simulators, "their critic learns from steps, so give the earlier search itself"
    ),
}


class Road(NamedTuple):
    """A kind of problem, and whether its rollouts are paired. Another road needs a new frontier."""

    kind: str
    paired: bool

    @classmethod
    def of(cls, traits: Traits) -> "Road":
        kind = kind_of(traits)
        if traits.dynamics.fidelities:
            _check_weighs_costs(traits.settings, kind)
        policy = traits.settings.policy
        if policy.only_for not in (None, kind):
            raise ProblemError(f"policy={policy!r} is only for {policy.only_for}, not for {kind}.")
        return cls(kind, KINDS[kind].pairs and traits.paired)

    def frontier(self, traits: Traits) -> Frontier:
        kind = KINDS[self.kind]
        return (kind.priced if traits.dynamics.fidelities and kind.priced else kind.build)(traits)


def _check_weighs_costs(settings: Settings, kind: str) -> None:
    """Raise unless the search of this kind of problem can choose among fidelities."""
    policy = settings.policy
    able = (Default, Phi, Psi) if kind == "a tree of payoffs" else (Default,)
    obstacles = {
        f"policy={policy!r} cannot weigh costs here": type(policy) not in able,
        "depth= puts the leaves above the payoffs": settings.depth,
        "prior= says nothing of the cheaper ones; use past= instead": settings.spec.given,
        "guide= has no part in choosing them": settings.guide,
        "rollout= and batch_rollout= have no fidelity": settings.has_estimator,
        "base_policy= is confirmed on rollouts that have no price": settings.base_policy,
        f"this problem is searched as {kind}": not KINDS[kind].priced,
    }
    for obstacle, present in obstacles.items():
        if present:
            raise ProblemError(
                "fidelities need the default search of designs, or of payoffs behind chance, but "
                f"{obstacle}."
            )


def check_past(traits: Traits) -> None:
    """Raise if related tasks' results are given for a kind of problem that cannot use them."""
    if traits.settings.spec.past and (reason := KINDS[kind := kind_of(traits)].no_past):
        raise ProblemError(f"results in past= are not for {kind}: {reason}.")


def critics_policy(earlier: Frontier, problem: MDP) -> BasePolicy | None:
    """Return the play of an earlier frontier's critic in a related problem, if it has a critic."""
    from gpvoc.extensions.critic.greedy_policy import greedy_policy

    return greedy_policy(earlier, problem)
