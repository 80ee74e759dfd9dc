"""The one place that asks what kind of problem it is."""

from contextlib import suppress
from functools import partial

from gpvoc.errors import ProblemError
from gpvoc.policies import POLICIES
from gpvoc.problem.dynamics import Dynamics, TooLargeError
from gpvoc.problem.graph import Graph
from gpvoc.problem.mdp import State
from gpvoc.problem.moves import Moves, hashable
from gpvoc.strategies.base import Settings, Strategy
from gpvoc.strategies.fixed_depth import FixedDepth
from gpvoc.strategies.growing import Growing
from gpvoc.strategies.payoffs.choice import payoff_strategy
from gpvoc.strategies.proving import Proving
from gpvoc.strategies.root_bandit import RootBandit
from gpvoc.strategies.whole_tree import WholeTree


def choose_strategy(
    dynamics: Dynamics, root: State, settings: Settings, seed: int, earlier: Strategy | None
) -> Strategy:
    if not dynamics.options(hashable(root)):
        raise ProblemError(f"the root state {root!r} is terminal: it has no action to choose.")
    graph = partial(Graph, dynamics, root, seed)
    if not POLICIES[settings.policy].posterior:
        return RootBandit(graph(), settings, earlier)
    if settings.depth:
        return FixedDepth(graph(), settings, earlier)
    if dynamics.has_payoff and (settings.prior is None or dynamics.has_features):
        if strategy := payoff_strategy(Moves(dynamics, root, seed), settings, earlier):
            return strategy
    elif dynamics.has_payoff and dynamics.exact:
        with suppress(TooLargeError):
            return WholeTree(graph(), settings, earlier)
    elif dynamics.exact and settings.lookahead > 0:
        return Proving(graph(), settings, earlier)
    return Growing(graph(), settings, earlier)
