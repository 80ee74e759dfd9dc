"""The one place that asks what kind of problem it is."""

from gpvoc.errors import ProblemError
from gpvoc.policies import POLICIES
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.graph import Graph
from gpvoc.problem.mdp import State
from gpvoc.strategies.base import Settings, Strategy
from gpvoc.strategies.fixed_depth import FixedDepth
from gpvoc.strategies.growing import Growing
from gpvoc.strategies.proving import Proving
from gpvoc.strategies.root_bandit import RootBandit
from gpvoc.strategies.whole_tree import WholeTree
from gpvoc.trees.frontier import TooLargeError


def choose_strategy(
    dynamics: Dynamics, root: State, settings: Settings, seed: int, earlier: Strategy | None
) -> Strategy:
    graph = Graph(dynamics, root, seed)
    if not graph.actions[0]:
        raise ProblemError(f"the root state {root!r} is terminal: it has no action to choose.")
    if not POLICIES[settings.policy].posterior:
        return RootBandit(graph, settings, earlier)
    if settings.depth:
        return FixedDepth(graph, settings, earlier)
    if dynamics.exact and dynamics.has_payoff:
        try:
            return WholeTree(graph, settings, earlier)
        except TooLargeError:
            pass
    elif dynamics.exact and settings.lookahead > 0:
        return Proving(graph, settings, earlier)
    return Growing(graph, settings, earlier)
