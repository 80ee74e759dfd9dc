"""The one place that asks what kind of problem it is."""

from contextlib import suppress

from gpvoc.core.frontier import Frontier, Settings
from gpvoc.core.policies import POLICIES
from gpvoc.core.tree.frontier import TreeFrontier
from gpvoc.errors import ProblemError
from gpvoc.extensions.critic.continuous.frontier import IntervalFrontier
from gpvoc.extensions.critic.continuous.widening import Widening
from gpvoc.extensions.designs.assembly import payoff_frontier, space_frontier
from gpvoc.extensions.networks.frontier import EvaluatorFrontier
from gpvoc.extensions.solver.growth import whole_cut
from gpvoc.problem.dynamics import TooLargeError
from gpvoc.problem.interval import Interval
from gpvoc.problem.rooted import RootedProblem, hashable


def assemble(moves: RootedProblem, settings: Settings, earlier: Frontier | None) -> Frontier:
    dynamics, root, given = moves.dynamics, moves.root, settings.priors.given
    if frontier := space_frontier(moves, settings, earlier):
        return frontier
    if not (options := dynamics.options(hashable(root))):
        raise ProblemError(f"the root state {root!r} is terminal: it has no action to choose.")
    if settings.policy == "uct" and isinstance(options, Interval):
        return Widening(moves, options, settings)
    dynamics.menus = settings.policy == "uct"
    if not POLICIES[settings.policy].posterior:
        return TreeFrontier.at_depth(1, moves, settings, earlier)
    if settings.depth:
        return TreeFrontier.at_depth(settings.depth, moves, settings, earlier)
    if settings.guide and isinstance(options, Interval):
        raise ProblemError(f"a guide has a logit for each action, but the root has {options}.")

    # A prior that a search has learnt leads to the frontier that it was learnt on.
    targets = given.targets if given else None
    if dynamics.has_payoff and not (settings.guide or targets in ("steps", "evaluations")):
        if given is None or dynamics.has_features:
            if frontier := payoff_frontier(moves, settings, earlier):
                return frontier
        elif dynamics.exact:  # a prior on the code of a path, which only a listed tree has
            with suppress(TooLargeError):
                return TreeFrontier(moves, settings, earlier, whole_cut)
    dynamics.menus = default = settings.policy is None
    if default and isinstance(options, Interval) and (given is None or targets == "steps"):
        return IntervalFrontier(moves, options, settings, earlier)
    evaluates = settings.estimator or settings.guide
    if default and evaluates and (given is None or targets == "evaluations"):
        return EvaluatorFrontier(moves, settings, earlier)
    return TreeFrontier(moves, settings, earlier)
