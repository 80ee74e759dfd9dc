"""The statistical tests by which `signs` tells a measured column from a set one."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy.special import betainc

from gpvoc.tables.levels import Floats
from gpvoc.tables.roles.profile import Profile, count_groups, groups_of

CHANCE = 0.002  # A dependence counts if independent columns would show it at most this often.
KOLMOGOROV = 1.95  # This is the critical value of Kolmogorov's test at the level of 0.1%.
NEARLY_ALL = 0.9  # Columns tell the rows apart if this share of rows are new combinations.
STEADY = 0.6  # Rows are steady if they change at most this share as often as shuffled ones.
MOST_ROWS = 1000  # A regression uses about so many rows, which show any dependence that matters.
MOST_PAIRED = 20  # Pairs of columns are compared among at most so many.
MOST_OPTIONS = 30  # A category with more options is left out of a regression.


def ranks(values: Floats) -> Floats:
    """Return ranks from -1 to 1, with ties at their mean and NaN at 0."""
    known = ~np.isnan(values)
    ordered = np.sort(values[known])
    places = np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
    return np.where(known, places / max(len(ordered), 1) - 1, 0.0)


def agreement(first: Floats, second: Floats) -> float:
    """Return how closely two columns move together, from 0 to 1, or 0 if chance could explain it.

    This is the size of Spearman's correlation. Once an optimiser has converged, most ranks are
    decided by noise, so Pearson's r² counts instead if it is larger.
    """
    both = ~np.isnan(first + second)
    x = first[both]
    y = second[both]
    if len(x) < 3 or np.ptp(x) == 0 or np.ptp(y) == 0:
        return 0.0
    spearman = abs(float(np.corrcoef(ranks(x), ranks(y))[0, 1]))
    if not _beyond_chance(spearman**2, 1, len(x)):
        return 0.0
    return max(spearman, float(np.corrcoef(x / np.ptp(x), y / np.ptp(y))[0, 1]) ** 2)


def explained_shares(
    near: Sequence[Profile], far: Sequence[Profile], *, beyond_trend: bool
) -> dict[Profile, float]:
    """Return how much of each column the settings predict, or 0 if chance could explain it.

    This is the adjusted R² of a regression of its ranks on theirs, and on their options if they
    hold text. A `far` column is regressed on all that are `near`. A near one is regressed on those
    that are round, and on those before it. One Gram-Schmidt pass does all the regressions.

    Args:
        beyond_trend: Whether each column's linear trend down the sheet is taken out first.
    """
    shares = dict.fromkeys((*near, *far), 0.0)
    rows = np.random.default_rng(0).permutation(len(near[0].codes))[:MOST_ROWS]
    most_terms = min(len(rows) - 2, MOST_ROWS // 3)
    given = np.linalg.qr(np.vander(rows, 2 if beyond_trend else 1))[0].T
    basis = given
    for column in (*sorted(near, key=lambda column: not column.is_round), *far):
        for term in _terms(column, rows):
            centred = term - (given @ term) @ given
            residual = centred - (basis @ centred) @ basis
            if column.is_numeric and centred @ centred > 1e-9:
                share = 1 - (residual @ residual) / (centred @ centred)
                terms = len(basis) - len(given)
                shares[column] = _beyond_chance(share, terms, len(rows) - len(given) + 1)
            length = np.linalg.norm(residual)
            if len(basis) < most_terms and length > 1e-6 and column not in far:
                basis = np.vstack([basis, residual / length])
    return shares


def fixing_pair(column: Profile, settings: list[Profile]) -> tuple[Profile, Profile] | None:
    """Return two crossed settings that fix a column, however the other settings change.

    That is how a reading looks that was taken once for each of their combinations.
    """
    rows = len(column.codes)
    others = [other for other in settings if other is not column]
    if len(others) > MOST_PAIRED:
        return None
    designs = count_groups(others, rows)
    for first, second in combinations(others, 2):
        if not column.count <= first.count * second.count <= designs:
            continue
        pairs = count_groups([first, second], rows)
        crossed = first.count * second.count <= 2 * pairs <= designs
        if crossed and count_groups([first, second, column], rows) == pairs:
            return first, second
    return None


def evenness(column: Profile) -> float:
    """Return the evidence that a column was drawn from a range, as a random search draws it.

    Measurements crowd about a middle instead. So this is the log likelihood ratio of a uniform
    distribution to a normal one, each on the plain or the logarithmic scale, whichever suits it.
    Two distant clumps would favour the uniform too, so it must also pass Kolmogorov's test.
    """
    values = column.numbers[~np.isnan(column.numbers)]
    count = len(values)
    scales = [(values, 0.0)]
    if values.min() > 0:
        scales.append((np.log(values), float(np.log(values).mean())))  # with its log Jacobian
    widening = (count + 1) / (count - 1)  # A sample falls short of its range's ends.
    uniform = -math.inf
    normal = -math.inf
    for x, jacobian in scales:
        normal = max(normal, -math.log(math.sqrt(2 * math.pi * math.e) * x.std(ddof=1)) - jacobian)
        distance = np.abs((np.sort(x) - x.min()) / np.ptp(x) - np.linspace(0, 1, count)).max()
        if distance * math.sqrt(count) < KOLMOGOROV:
            uniform = max(uniform, -math.log(widening * np.ptp(x)) - jacobian)
    return count * (uniform - normal)


def is_planned(columns: list[Profile]) -> bool:
    """Return whether some columns are too orderly to have been drawn at random.

    They are then a whole design by themselves. It is enough that every combination is run equally
    often, or in one block of repeats; that none comes twice, though random draws would; or that
    the columns are exactly uncorrelated, as in a response-surface design or an orthogonal array.
    """
    if not columns:
        return False
    rows = len(columns[0].codes)
    groups = groups_of(columns, rows)
    sizes = np.bincount(groups)
    repeats = rows - len(sizes)
    if not repeats:
        same_by_chance = math.prod(_chance_of_a_match(column) for column in columns)
        if math.comb(rows, 2) * same_by_chance > 5:  # Then all differ less than 1% of the time.
            return True
    elif len(sizes) >= 4 and repeats >= 6:
        usual_size = np.bincount(sizes).argmax()
        if usual_size > 1 and np.mean(sizes == usual_size) >= 0.8:
            return True
        in_blocks = (np.diff(groups) == 0).sum() >= 0.8 * repeats
        if in_blocks and sizes.max() <= rows / 2 <= repeats:
            return True
    return is_orthogonal(columns)


def tell_rows_apart(columns: list[Profile]) -> bool:
    """Return whether several columns account for a sheet's rows, as when a person picks each run.

    Either nearly every row is a new combination, or many are, and each is made by changing little
    in the row above.
    """
    if len(columns) < 2:
        return False
    rows = len(columns[0].codes)
    different = count_groups(columns, rows) / rows
    changes = sum(int(np.count_nonzero(np.diff(column.codes))) for column in columns)
    by_chance = (rows - 1) * sum(1 - _chance_of_a_match(column) for column in columns)
    return different >= NEARLY_ALL or (different >= 0.5 and changes <= STEADY * by_chance)


def is_orthogonal(columns: list[Profile]) -> bool:
    """Return whether several columns are balanced about their middles, and exactly uncorrelated."""
    if len(columns) < 2 or len(columns[0].codes) < 8:
        return False
    scores = [
        ranks(c.numbers if c.is_numeric else c.codes.astype(float)) for c in columns[:MOST_PAIRED]
    ]
    balanced = all(abs((x**3).sum()) < 1e-9 for x in scores)
    return balanced and all(abs(x @ y) < 1e-9 for x, y in combinations(scores, 2))


def _chance_of_a_match(column: Profile) -> float:
    shares = np.bincount(column.codes + 1) / len(column.codes)
    return float(shares @ shares)


def _terms(column: Profile, rows: np.ndarray) -> Iterator[Floats]:
    """Yield a column's terms in a regression: its ranks, or one indicator for each option."""
    if column.is_numeric:
        yield ranks(column.numbers[rows])
    elif column.count <= MOST_OPTIONS:
        for code in range(len(column.texts)):
            yield (column.codes[rows] == code).astype(float)


def _beyond_chance(explained: float, terms: int, rows: int) -> float:
    """Return an R² adjusted for its number of terms, or 0 if it fails the F test."""
    freedom = rows - terms - 1
    if terms < 1 or freedom < 2 or betainc(freedom / 2, terms / 2, 1 - explained) > CHANCE:
        return 0.0
    return float(1 - (1 - explained) * (rows - 1) / freedom)
