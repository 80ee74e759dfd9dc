"""The statistical tests by which `readings` tells a measured column from a set one."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy.special import betainc

from gpvoc.tables.levels import Floats
from gpvoc.tables.roles.profile import Profile, groups_of

CHANCE = 0.002  # A dependence counts if independent columns would show it at most this often.
KOLMOGOROV = 1.95  # This is the critical value of Kolmogorov's test at the level of 0.1%.
MOST_ROWS = 1000  # A regression uses about so many rows, which show any dependence that matters.
MOST_OPTIONS = 30  # A category with more options is left out of a regression.


def ranks(values: Floats) -> Floats:
    """Return ranks from -1 to 1, with ties at their mean and NaN at 0."""
    known = ~np.isnan(values)
    ordered = np.sort(values[known])
    places = np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
    return np.where(known, places / max(len(ordered), 1) - 1, 0.0)


def rank_agreement(first: Floats, second: Floats) -> float:
    """Return the size of Spearman's correlation, or 0 if chance could explain it."""
    both = ~np.isnan(first + second)
    x = ranks(first[both])
    y = ranks(second[both])
    if not (x.any() and y.any()):
        return 0.0
    explained = min(float((x @ y) ** 2 / (x @ x) / (y @ y)), 1.0)
    return math.sqrt(_beyond_chance(explained, 1, len(x)) and explained)


def explained_shares(known: Sequence[Profile], columns: Sequence[Profile]) -> dict[str, float]:
    """Return how much of each column's variance the `known` ones and those before it explain.

    This is the adjusted R² of a regression of its ranks on theirs, and on their options if they
    hold text. It is 0 if chance could explain it. One Gram-Schmidt pass does all the regressions.
    """
    if not columns:
        return {}
    total = len(columns[0].codes)
    rows = np.random.default_rng(0).permutation(total)[:MOST_ROWS]
    most_terms = min(len(rows) - 3, MOST_ROWS // 3)
    basis = np.empty((max(most_terms, 0), len(rows)))
    size = 0
    shares = dict.fromkeys((column.name for column in columns), 0.0)
    for column in (*known, *columns):
        for term in _terms(column, rows):
            if size >= most_terms:
                return shares
            centred = term - term.mean()
            residual = centred - (basis[:size] @ centred) @ basis[:size]
            if column.name in shares and centred.any():
                explained = 1 - (residual @ residual) / (centred @ centred)
                shares[column.name] = _beyond_chance(explained, size, len(rows))
            if (length := np.linalg.norm(residual)) > 1e-6:
                basis[size] = residual / length
                size += 1
    return shares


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
        if math.comb(rows, 2) * same_by_chance > 3:  # Then all differ less than 5% of the time.
            return True
    elif len(sizes) >= 4 and repeats >= 4:
        usual_size = np.bincount(sizes).argmax()
        if usual_size > 1 and np.mean(sizes == usual_size) >= 0.8:
            return True
        in_blocks = (np.diff(groups) == 0).sum() >= 0.8 * repeats
        if in_blocks and sizes.max() <= rows / 2 <= repeats:
            return True
    return is_orthogonal(columns)


def is_orthogonal(columns: list[Profile]) -> bool:
    """Return whether there are several columns, and no two of them are correlated at all."""
    scores = (ranks(c.numbers if c.is_numeric else c.codes.astype(float)) for c in columns[:20])
    pairs = list(combinations(scores, 2))
    return bool(pairs) and len(pairs[0][0]) >= 8 and all(abs(x @ y) < 1e-9 for x, y in pairs)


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
