"""The one place that asks what kind of problem it is."""

from contextlib import suppress
from functools import partial

from gpvoc.errors import ProblemError
from gpvoc.policies import POLICIES
from gpvoc.problem.dynamics import TooLargeError
from gpvoc.problem.graph import Graph
from gpvoc.problem.interval import Interval
from gpvoc.problem.moves import Moves, hashable
from gpvoc.strategies.base import Settings, Strategy
from gpvoc.strategies.continuous.spanning import Spanning
from gpvoc.strategies.continuous.widening import Widening
from gpvoc.strategies.evaluated.strategy import Evaluated
from gpvoc.strategies.fixed_depth import FixedDepth
from gpvoc.strategies.payoffs.choice import payoff_strategy
from gpvoc.strategies.proving import Proving
from gpvoc.strategies.root_bandit import RootBandit
from gpvoc.strategies.steps.learning import Learning
from gpvoc.strategies.whole_tree import WholeTree


def choose_strategy(moves: Moves, settings: Settings, earlier: Strategy | None) -> Strategy:
    dynamics, root = moves.dynamics, moves.root
    if not (options := dynamics.options(hashable(root))):
        raise ProblemError(f"the root state {root!r} is terminal: it has no action to choose.")
    graph = partial(Graph, dynamics, root, moves.seed)
    default = not (settings.policy or settings.depth or settings.prior)
    if settings.policy == "uct" and isinstance(options, Interval):
        return Widening(moves, settings.exploration)
    dynamics.menus = settings.policy == "uct"
    if not POLICIES[settings.policy].posterior:
        return RootBandit(graph(), settings, earlier)
    if settings.depth:
        return FixedDepth(graph(), settings, earlier)
    if settings.guide and isinstance(options, Interval):
        raise ProblemError(f"a guide has a logit for each action, but the root has {options}.")

    if dynamics.has_payoff and not settings.guide:
        if settings.prior is None or dynamics.has_features:
            if strategy := payoff_strategy(moves, settings, earlier):
                return strategy
        elif dynamics.exact:
            with suppress(TooLargeError):
                return WholeTree(graph(), settings, earlier)
    dynamics.menus = default
    if default and isinstance(options, Interval):
        return Spanning(moves, options, earlier)
    if default and (settings.estimator or settings.guide):
        return Evaluated(moves, settings.guide, earlier)
    if dynamics.exact and not dynamics.has_payoff and settings.lookahead > 0:
        return Proving(graph(), settings, earlier)
    return Learning(graph(), settings, earlier)
