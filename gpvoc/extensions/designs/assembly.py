"""Which frontier and which source of candidates suit a problem with payoffs."""

import math
from contextlib import suppress

import numpy as np

from gpvoc.core.frontier import Frontier, Settings
from gpvoc.core.policies import POLICIES
from gpvoc.core.tree.forest import Forest
from gpvoc.errors import ProblemError
from gpvoc.extensions.designs.candidates.base import Source, designs_of
from gpvoc.extensions.designs.candidates.confined import Confined
from gpvoc.extensions.designs.candidates.grid import Grid
from gpvoc.extensions.designs.candidates.listed import LISTED, Listed, NotPlainError, list_lines
from gpvoc.extensions.designs.candidates.region import Region
from gpvoc.extensions.designs.candidates.walks import Walks
from gpvoc.extensions.designs.chance.frontier import ChanceFrontier
from gpvoc.extensions.designs.frontier import DesignFrontier
from gpvoc.extensions.designs.leaves import DesignCut
from gpvoc.extensions.designs.model.encoders import choose_encoder
from gpvoc.extensions.designs.model.observations import Design, Observations
from gpvoc.extensions.designs.outcomes.frontier import OutcomesFrontier
from gpvoc.extensions.designs.space.space import (
    LEAST_ALLOWED,
    ListedSpace,
    Space,
    declared_space,
    line_of,
    space_of,
)
from gpvoc.extensions.designs.subproblem import lines_to_leaves
from gpvoc.extensions.designs.survey import PROBES, Survey
from gpvoc.extensions.solver.growth import whole_cut
from gpvoc.problem.dynamics import TooLargeError
from gpvoc.problem.graph import Graph
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Trajectory

MOST_LISTED = 8192  # designs of a confined space


def space_frontier(
    moves: RootedProblem, settings: Settings, earlier: Frontier | None
) -> Frontier | None:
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


def payoff_frontier(
    moves: RootedProblem, settings: Settings, earlier: Frontier | None
) -> Frontier | None:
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
    encoder = choose_encoder(moves, settings.priors.given, survey.lines, False)
    stock = designs_of(moves, encoder, survey.lines)
    return ChanceFrontier(moves, encoder, stock, None, settings, earlier)


def _all_lines(moves: RootedProblem, survey: Survey) -> list[Trajectory] | None:
    """None if there are too many. Lines may merge into few states, but a space's never do."""
    space = space_of(moves.dynamics.problem, "actions", "transitions")
    return list_lines(moves) if survey.size < (2 * LISTED if space else math.inf) else None


def _designs(
    moves: RootedProblem,
    survey: Survey,
    lines: list[Trajectory] | None,
    settings: Settings,
    earlier: Frontier | None,
) -> Frontier:
    encoder = choose_encoder(moves, settings.priors.given, lines or survey.lines, True)
    space = space_of(moves.dynamics.problem) if moves.root == () else None
    source: Source = Listed(moves, encoder, lines) if lines else Walks(moves, encoder)
    if space and not lines:
        if space.share_allowed >= LEAST_ALLOWED:
            source = Grid(moves, encoder, space)
        elif isinstance(space, ListedSpace):
            source = Listed(moves, encoder, list(map(line_of, space.paths)))
    stock = source.all if isinstance(source, Listed) else _allowed_stock(source, survey)
    size = len(lines) if lines else max(survey.size, LISTED)
    kind = OutcomesFrontier if moves.dynamics.goals else DesignFrontier
    return kind(source, stock, size, settings, earlier)


def _confined(
    moves: RootedProblem, space: Space, settings: Settings, earlier: Frontier | None
) -> Frontier:
    moves.dynamics.unfiltered, depth = space, len(moves.root)
    if (paths := space.listed(MOST_LISTED)) is None:
        region = Region(moves, space)
        lines = region.lines(region.known[:PROBES])
    elif not (lines := [line_of(path)[depth:] for path in paths if path[:depth] == moves.root]):
        raise ProblemError("every design is forbidden, or breaks a constraint.")
    encoder = choose_encoder(moves, settings.priors.given, lines, True)
    source = Confined(moves, encoder, region) if paths is None else Listed(moves, encoder, lines)
    stock = source.all if isinstance(source, Listed) else source.designs(lines)
    kind = OutcomesFrontier if space.goals else DesignFrontier
    return kind(source, stock, math.inf if paths is None else len(lines), settings, earlier)


def _whole_tree(
    moves: RootedProblem, settings: Settings, earlier: Frontier | None
) -> Frontier | None:
    try:
        cut = whole_cut(Forest(Graph(moves.dynamics, moves.root, moves.seed)))
    except TooLargeError:
        return None
    if not (lines := lines_to_leaves(cut)):
        return None
    encoder = choose_encoder(moves, settings.priors.given, lines, False)
    designs = designs_of(moves, encoder, lines)
    return ChanceFrontier(moves, encoder, designs, DesignCut(cut, designs), settings, earlier)


def _allowed_stock(source: Source, survey: Survey) -> list[Design]:
    stock = source.designs(list(filter(source.moves.allows, survey.lines)))
    if not stock:
        pool = source.pool(
            (), Observations(len(source.encoder.columns)), 30, np.random.default_rng(0)
        )
        stock = list(filter(None, map(pool.design, range(len(pool.points)))))
    if not stock:
        raise ProblemError("no random design is allowed; forbid less, or narrow the choices.")
    return stock
