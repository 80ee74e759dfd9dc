"""Which strategy and which source of candidates suit a problem with payoffs."""

import math
from contextlib import suppress

import numpy as np

from gpvoc.errors import ProblemError
from gpvoc.problem.dynamics import TooLargeError
from gpvoc.problem.graph import Graph
from gpvoc.problem.line import Line
from gpvoc.problem.moves import Moves
from gpvoc.problem.space import ListedSpace, line_of, space_of
from gpvoc.strategies.base import Settings, Strategy
from gpvoc.strategies.payoffs.chances import Chances
from gpvoc.strategies.payoffs.coders import choose_coder
from gpvoc.strategies.payoffs.designs import Designs
from gpvoc.strategies.payoffs.excerpt import lines_to_leaves
from gpvoc.strategies.payoffs.scene import Cut
from gpvoc.strategies.payoffs.sources.base import Source, designs_of
from gpvoc.strategies.payoffs.sources.grid import Grid
from gpvoc.strategies.payoffs.sources.listed import LISTED, Listed, NotPlainError, list_lines
from gpvoc.strategies.payoffs.sources.walks import Walks
from gpvoc.strategies.payoffs.survey import Survey
from gpvoc.strategies.payoffs.tally import Design, Tally
from gpvoc.trees.forest import Forest
from gpvoc.trees.growth import whole_frontier

LEAST_ALLOWED = 0.1  # the share of a grid's designs below which breeding them blindly is wasteful


def payoff_strategy(moves: Moves, settings: Settings, earlier: Strategy | None) -> Strategy | None:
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
    coder = choose_coder(moves, settings, survey.lines, False)
    return Chances(moves, coder, None, settings, earlier)


def _designs(
    moves: Moves,
    survey: Survey,
    lines: list[Line] | None,
    settings: Settings,
    earlier: Strategy | None,
) -> Strategy:
    coder = choose_coder(moves, settings, lines or survey.lines, True)
    space = space_of(moves.dynamics.problem) if moves.root == () else None
    source: Source = Listed(moves, coder, lines) if lines else Walks(moves, coder)
    if space and not lines:
        grid = Grid(moves, coder, space)
        if grid.share_allowed(np.random.default_rng(0)) >= LEAST_ALLOWED:
            source = grid
        elif isinstance(space, ListedSpace):
            source = Listed(moves, coder, list(map(line_of, space.paths)))
    stock = source.all if isinstance(source, Listed) else _allowed_stock(source, survey)
    return Designs(
        source, stock, len(lines) if lines else max(survey.size, LISTED), settings, earlier
    )


def _whole_tree(moves: Moves, settings: Settings, earlier: Strategy | None) -> Strategy | None:
    try:
        frontier = whole_frontier(Forest(Graph(moves.dynamics, moves.root, moves.seed)))
    except TooLargeError:
        return None
    if not (lines := lines_to_leaves(frontier)):
        return None
    coder = choose_coder(moves, settings, lines, False)
    return Chances(moves, coder, Cut(frontier, designs_of(moves, coder, lines)), settings, earlier)


def _allowed_stock(source: Source, survey: Survey) -> list[Design]:
    stock = source.designs(list(filter(source.moves.allows, survey.lines)))
    if not stock:
        pool = source.pool((), Tally(len(source.coder.columns)), 30, np.random.default_rng(0))
        stock = list(filter(None, map(pool.design, range(len(pool.points)))))
    if not stock:
        raise ProblemError("no random design is allowed; forbid less, or narrow the choices.")
    return stock
