"""Which frontier and which source of candidates suit a problem with payoffs."""

import math
from contextlib import suppress

import numpy as np

from gpvoc.errors import ProblemError
from gpvoc.frontiers.base import Frontier, Settings
from gpvoc.frontiers.payoffs.chances import ChanceFrontier
from gpvoc.frontiers.payoffs.designs import DesignFrontier
from gpvoc.frontiers.payoffs.leaves import DesignCut
from gpvoc.frontiers.payoffs.outcomes.frontier import OutcomesFrontier
from gpvoc.frontiers.payoffs.sources.base import Source, designs_of
from gpvoc.frontiers.payoffs.sources.confined import Confined
from gpvoc.frontiers.payoffs.sources.grid import Grid
from gpvoc.frontiers.payoffs.sources.listed import LISTED, Listed, NotPlainError, list_lines
from gpvoc.frontiers.payoffs.sources.region import Region
from gpvoc.frontiers.payoffs.sources.walks import Walks
from gpvoc.frontiers.payoffs.subproblem import lines_to_leaves
from gpvoc.frontiers.payoffs.survey import PROBES, Survey
from gpvoc.policies import POLICIES
from gpvoc.problem.dynamics import TooLargeError
from gpvoc.problem.graph import Graph
from gpvoc.problem.line import Line
from gpvoc.problem.moves import Moves
from gpvoc.problem.space import LEAST_ALLOWED, ListedSpace, Space, declared_space, line_of, space_of
from gpvoc.training.coders import choose_coder
from gpvoc.training.observations import Design, Observations
from gpvoc.trees.forest import Forest
from gpvoc.trees.growth import whole_cut

MOST_LISTED = 8192  # designs of a confined space


def space_frontier(moves: Moves, settings: Settings, earlier: Frontier | None) -> Frontier | None:
    """For a `ChoiceTree` that is confined or has goals. None if any frontier can search it."""
    dynamics, declared = moves.dynamics, declared_space(moves.dynamics.problem)
    if not (declared and (declared.goals or declared.confined)):
        return None
    space, given = space_of(dynamics.problem, "actions", "transitions"), settings.priors.given
    obstacles: dict[str, object] = {
        f"policy={settings.policy!r}": not POLICIES[settings.policy].posterior,
        "depth=": settings.depth,
        "guide=": settings.guide,
        "rollout=": settings.estimator and (declared.goals or not declared.listed(LISTED)),
        "a prior over steps or evaluations": given and given.targets in ("steps", "evaluations"),
        "a horizon or a discount": (dynamics.horizon, dynamics.discount) != (None, 1),
        "a subclass's own actions or transitions": not space,
    }
    if declared.goals:
        obstacles[f"policy={settings.policy!r}"] = settings.policy
        obstacles["prior=, which is of one outcome"] = given and declared.goals[1:]
    if obstacle := next((name for name, present in obstacles.items() if present), None):
        if declared.goals or declared.constraints.reaches_intervals:
            what = "outcomes" if declared.goals else "constraints on an Interval"
            raise ProblemError(f"{what} need the default search of designs, but got {obstacle}.")
        return None
    assert space
    if space.next_choice(moves.root) is None:
        return None  # which is refused as any terminal root is
    if space.confined:
        return _confined(moves, space, settings, earlier)
    survey = Survey.of(moves)
    return _designs(moves, survey, _all_lines(moves, survey), settings, earlier)


def payoff_frontier(moves: Moves, settings: Settings, earlier: Frontier | None) -> Frontier | None:
    """None if the problem is better served by rollouts from unfinished states."""
    survey = Survey.of(moves, while_plain=True)
    if survey.plain:
        with suppress(NotPlainError):
            lines = _all_lines(moves, survey)
            if lines or not settings.estimator:
                return _designs(moves, survey, lines, settings, earlier)
    if moves.dynamics.exact and (whole := _whole_tree(moves, settings, earlier)):
        return whole
    if settings.estimator:
        return None
    survey = Survey.of(moves)
    if survey.opponent or survey.rewards or survey.open_ended:
        return None
    coder = choose_coder(moves, settings.priors.given, survey.lines, False)
    stock = designs_of(moves, coder, survey.lines)
    return ChanceFrontier(moves, coder, stock, None, settings, earlier)


def _all_lines(moves: Moves, survey: Survey) -> list[Line] | None:
    """None if there are too many. Lines may merge into few states, but a space's never do."""
    space = space_of(moves.dynamics.problem, "actions", "transitions")
    return list_lines(moves) if survey.size < (2 * LISTED if space else math.inf) else None


def _designs(
    moves: Moves,
    survey: Survey,
    lines: list[Line] | None,
    settings: Settings,
    earlier: Frontier | None,
) -> Frontier:
    coder = choose_coder(moves, settings.priors.given, lines or survey.lines, True)
    space = space_of(moves.dynamics.problem) if moves.root == () else None
    source: Source = Listed(moves, coder, lines) if lines else Walks(moves, coder)
    if space and not lines:
        if space.share_allowed >= LEAST_ALLOWED:
            source = Grid(moves, coder, space)
        elif isinstance(space, ListedSpace):
            source = Listed(moves, coder, list(map(line_of, space.paths)))
    stock = source.all if isinstance(source, Listed) else _allowed_stock(source, survey)
    size = len(lines) if lines else max(survey.size, LISTED)
    kind = OutcomesFrontier if moves.dynamics.goals else DesignFrontier
    return kind(source, stock, size, settings, earlier)


def _confined(moves: Moves, space: Space, settings: Settings, earlier: Frontier | None) -> Frontier:
    moves.dynamics.unfiltered, depth = space, len(moves.root)
    if (paths := space.listed(MOST_LISTED)) is None:
        region = Region(moves, space)
        lines = region.lines(region.known[:PROBES])
    elif not (lines := [line_of(path)[depth:] for path in paths if path[:depth] == moves.root]):
        raise ProblemError("every design is forbidden, or breaks a constraint.")
    coder = choose_coder(moves, settings.priors.given, lines, True)
    source = Confined(moves, coder, region) if paths is None else Listed(moves, coder, lines)
    stock = source.all if isinstance(source, Listed) else source.designs(lines)
    kind = OutcomesFrontier if space.goals else DesignFrontier
    return kind(source, stock, math.inf if paths is None else len(lines), settings, earlier)


def _whole_tree(moves: Moves, settings: Settings, earlier: Frontier | None) -> Frontier | None:
    try:
        cut = whole_cut(Forest(Graph(moves.dynamics, moves.root, moves.seed)))
    except TooLargeError:
        return None
    if not (lines := lines_to_leaves(cut)):
        return None
    coder = choose_coder(moves, settings.priors.given, lines, False)
    designs = designs_of(moves, coder, lines)
    return ChanceFrontier(moves, coder, designs, DesignCut(cut, designs), settings, earlier)


def _allowed_stock(source: Source, survey: Survey) -> list[Design]:
    stock = source.designs(list(filter(source.moves.allows, survey.lines)))
    if not stock:
        pool = source.pool(
            (), Observations(len(source.coder.columns)), 30, np.random.default_rng(0)
        )
        stock = list(filter(None, map(pool.design, range(len(pool.points)))))
    if not stock:
        raise ProblemError("no random design is allowed; forbid less, or narrow the choices.")
    return stock
