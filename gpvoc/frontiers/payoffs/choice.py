"""Which frontier and which source of candidates suit a problem with payoffs."""

import math
from contextlib import suppress

import numpy as np

from gpvoc.errors import ProblemError
from gpvoc.frontiers.base import Frontier, Settings
from gpvoc.frontiers.payoffs.chances import ChanceFrontier
from gpvoc.frontiers.payoffs.designs import DesignFrontier
from gpvoc.frontiers.payoffs.leaves import DesignCut
from gpvoc.frontiers.payoffs.sources.base import Source, designs_of
from gpvoc.frontiers.payoffs.sources.grid import Grid
from gpvoc.frontiers.payoffs.sources.listed import LISTED, Listed, NotPlainError, list_lines
from gpvoc.frontiers.payoffs.sources.walks import Walks
from gpvoc.frontiers.payoffs.subproblem import lines_to_leaves
from gpvoc.frontiers.payoffs.survey import Survey
from gpvoc.problem.dynamics import TooLargeError
from gpvoc.problem.graph import Graph
from gpvoc.problem.line import Line
from gpvoc.problem.moves import Moves
from gpvoc.problem.space import ListedSpace, line_of, space_of
from gpvoc.training.coders import choose_coder
from gpvoc.training.observations import Design, Observations
from gpvoc.trees.forest import Forest
from gpvoc.trees.growth import whole_cut

LEAST_ALLOWED = 0.1  # the share of a grid's designs below which breeding them blindly is wasteful


def payoff_frontier(moves: Moves, settings: Settings, earlier: Frontier | None) -> Frontier | None:
    """None if the problem is better served by rollouts from unfinished states."""
    survey = Survey.of(moves, while_plain=True)
    if survey.plain:
        with suppress(NotPlainError):
            lines = list_lines(moves) if survey.size < math.inf else None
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
        grid = Grid(moves, coder, space)
        if grid.share_allowed(np.random.default_rng(0)) >= LEAST_ALLOWED:
            source = grid
        elif isinstance(space, ListedSpace):
            source = Listed(moves, coder, list(map(line_of, space.paths)))
    stock = source.all if isinstance(source, Listed) else _allowed_stock(source, survey)
    return DesignFrontier(
        source, stock, len(lines) if lines else max(survey.size, LISTED), settings, earlier
    )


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
