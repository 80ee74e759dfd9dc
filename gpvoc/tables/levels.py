"""The values that a person can set, for a column of numbers that were recorded as measured."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

Floats = NDArray[np.float64]  # `gpvoc.arrays` has it too, but a table is read before torch loads.

LEVELS = 20  # about the most in a column's range
READING_ERROR = 0.05  # the most that readings of one setting differ: of it, and of the range
NEAR = 0.01  # of the range, within which a reading stands for a level
SCATTERED = 6  # distinct values, from which a column may be continuous
MACHINE_DIGITS = 5  # No person chooses a value with so many digits.
LOGARITHMIC = 900  # the ratio of a column's ends, from which its scale may be logarithmic
HUGE = 1e100  # A diverged run's number is cut to this before a test, so that its square is finite.
SUM_ERROR = 0.015  # of a mixture's total, as in 33 + 33 + 33


class Levels(NamedTuple):
    """The round `values` of a setting. A reading within `near` of one stands for it."""

    values: list[float]
    near: float
    log: bool = False


def are_round(column: Floats) -> bool:
    """Return whether numbers are such as a person sets, or are readings of a few that are.

    That is so if they are evenly spaced, fill most of a short grid such as 1.1, 1.2 and 1.4, or are
    nearly all like 0.05, 60, 75 and 128.
    """
    seen, uses = np.unique(column, return_counts=True)
    gaps = np.diff(seen)
    # Enough readings in whole numbers are evenly spaced too, but they thin out towards the ends.
    is_grid = len(seen) <= LEVELS or uses.max() <= 2 * uses.min()
    if len(seen) > 2 and is_grid and np.allclose(gaps, gaps[0], atol=0):
        return True
    if 2 < len(seen) <= LEVELS / 2 and np.ptp(seen) / _resolution(seen) <= 1.5 * len(seen):
        return True
    if np.mean([_is_plain(value) for value in seen[:: len(seen) // 100 + 1].tolist()]) >= 0.75:
        return True
    clusters = _clusters(seen) if len(seen) > 3 else []
    if sum(len(part) > 1 for part in clusters) < 2 or len(clusters) > LEVELS:
        return False
    error = max(NEAR * np.ptp(seen) / 2, *map(np.ptp, clusters))
    return all(_is_plain(_roundest(float(part.mean()), error)) for part in clusters)


def levels_of(column: Sequence[float]) -> Levels | None:
    """Return round levels for a column of readings, or None if its values were chosen."""
    seen, uses = np.unique(np.array(column, np.float64), return_counts=True)
    if len(seen) < 3 or np.ptp(seen) / _resolution(seen) <= 2 * len(seen):
        return None
    span = float(np.ptp(seen))
    clusters = _clusters(seen)
    if any(
        len(part) > 1 and not all(_is_round(x, 1) or x % 5 == 0 for x in part) for part in clusters
    ):
        width = max(map(np.ptp, clusters))
        meant = [
            _roundest(float(part.mean()), 0.75 * min(width, READING_ERROR * abs(part[0])))
            for part in clusters
        ]
        step = _round_step(max(span / LEVELS, 2 * width), seen)
        meant = [x for x in meant if x in (meant[0], meant[-1]) or _is_round(x, 2)]
        for end in (0, -1):  # An end that was read only once has no cluster to round it by.
            if not _is_round(meant[end], MACHINE_DIGITS - 1):
                meant[end] = _round_end(meant[end], NEAR * span)
        return Levels(_filled_in(meant, step), max(float(width), NEAR * span))
    # Each value counts once here, so it does not matter how the rows crowd on some of them.
    uneven = np.mean([not _is_round(value, 2) for value in seen])
    drawn = np.mean([not _is_round(value, MACHINE_DIGITS - 1) for value in seen]) >= 0.5
    reused = len(seen) <= LEVELS and np.median(uses) > 3
    if (len(seen) < SCATTERED or reused or uneven <= 1 / 3) and (not drawn or _is_ladder(seen)):
        return None
    if seen[0] > 0 and seen[-1] / seen[0] > LOGARITHMIC and np.median(seen) < seen[-1] / 10:
        powers = range(math.floor(math.log10(seen[0])), math.ceil(math.log10(seen[-1])))
        values = [float(f"{digit}e{power}") for power in powers for digit in (1, 2, 3, 5, 7)]
        low, high = (_roundest(end, NEAR * end) for end in seen[[0, -1]].tolist())
        return Levels([low, *(value for value in values if low < value < high), high], 0.0, True)
    ends = [_round_end(end, NEAR * span) for end in seen[[0, -1]].tolist()]
    return Levels(_filled_in(ends, _round_step((ends[1] - ends[0]) / LEVELS, seen)), NEAR * span)


def mixture_levels(columns: Floats, total: float) -> list[Levels]:
    """Return levels for `[rows, parts]`, on steps that divide each other and the total."""
    spans = np.ptp(columns, axis=0)
    resolution = _resolution(np.append(columns, [0, total]))
    if spans.max() / resolution <= LEVELS:
        steps = np.full(len(spans), resolution)
    else:
        tenths = np.where(spans > 0, spans, spans.max()) / 10
        steps = 10 ** np.floor(np.log10(tenths))
        steps *= np.where(tenths >= 5 * steps, 5, 1)
        steps[steps.argmin()] = _resolution(np.array([0, steps.min(), total]))
    return [
        Levels(multiples(low - NEAR * span, low + (1 + NEAR) * span, step) or [low], NEAR * span)
        for low, span, step in zip(columns.min(axis=0).tolist(), spans, steps, strict=True)
    ]


def mixtures(columns: Floats) -> list[tuple[list[int], float]]:
    """Return the groups of columns that add up to the same in every row, and their totals."""
    rows = np.unique(columns.clip(-HUGE, HUGE), axis=0)
    found = []
    free = np.flatnonzero(np.ptp(rows, axis=0) > 0).tolist() if len(rows) else []
    centred = rows - rows[:1]
    for pivot in free[:]:
        if pivot not in free or not (others := [j for j in free if j != pivot]):
            continue
        weights = nnls(centred[:, others], -centred[:, pivot], maxiter=100 * len(others))[0]
        fitted = [pivot, *(j for j, weight in zip(others, weights, strict=True) if weight > 0.5)]
        for group in (_without_extras(rows, fitted), _without_extras(rows, free)):
            if (total := _total(rows[:, group])) is not None:
                found.append((sorted(group), total))
                free = [j for j in free if j not in group]
                break
    return found


def multiples(low: float, high: float, step: float) -> list[float]:
    first = math.ceil(low / step - 1e-9)
    last = math.floor(high / step + 1e-9)
    return [float(f"{k * step:.12g}") for k in range(first, last + 1)]


def _clusters(seen: Floats) -> list[Floats]:
    """Return sorted values in tight groups that lie well apart, or none if they do not fall so."""
    gaps = np.diff(seen)
    linked = gaps <= READING_ERROR * np.minimum(np.abs(seen[1:]), np.ptp(seen))
    if linked.all():
        return []
    starts = np.flatnonzero(~linked) + 1
    widths = seen[np.append(starts - 1, -1)] - seen[np.append(0, starts)]
    return np.split(seen, starts) if 4 * widths.max() <= gaps[~linked].min() else []


def _is_ladder(seen: Floats) -> bool:
    """Return whether values rise by equal steps or equal factors, as a grid search's do."""
    scales = [seen, np.log(seen)] if seen[0] > 0 else [seen]
    return any(np.allclose(np.diff(x), x[1] - x[0], rtol=1e-3, atol=0) for x in scales)


def _is_plain(value: float) -> bool:
    """Return whether a value is like 0.3, 45, 120 or 1,250, or like 64 or 96."""
    if _is_round(value, 1) or (value % 5 == 0 and _is_round(value, 2)):
        return True
    return value >= 48 and math.frexp(value)[0] == 0.75


def _filled_in(levels: list[float], step: float) -> list[float]:
    """Return some levels with the multiples of a step that lie well between them."""
    between = [x for x in multiples(levels[0], levels[-1], step) if _apart(x, levels) > 0.7 * step]
    return sorted({*levels, *between})


def _round_end(end: float, error: float) -> float:
    """Return the roundest number near the end of a range, which may be 0."""
    return 0.0 if abs(end) <= error else _roundest(end, error)


def _without_extras(rows: Floats, group: list[int]) -> list[int]:
    """Return a group without the small columns that do not make its sum steadier."""
    sums = rows[:, group].sum(axis=1)
    small = [j for j in group if np.ptp(rows[:, j]) < SUM_ERROR * np.median(sums)]
    for extras in (small, *([j] for j in small)):
        rest = [j for j in group if j not in extras]
        if (
            rest
            and rows[:, rest].sum(axis=1).std() <= 1.1 * rows[:, group].sum(axis=1).std() + 1e-9
        ):
            group = rest
    return group


def _total(parts: Floats) -> float | None:
    """Return what parts add up to, or None. Few rows must add up to a whole: 1 or 100."""
    sums = parts.sum(axis=1)
    rows, size = parts.shape
    middle = float(np.median(sums))
    total = _roundest(middle, max(float(np.abs(sums - middle).max()), 1e-9 * abs(middle)))
    error = min(SUM_ERROR * total, 0.1 * np.ptp(parts, axis=0).max())
    enough = rows >= (3 if total in (1, 100) else size + 3)
    steady = (np.abs(sums - total) <= error).all()
    return total if size > 1 and enough and steady and parts.min() >= 0 else None


def _resolution(values: Floats) -> float:
    """Return the largest step of which the values' differences are multiples."""
    unit = 10.0 ** (math.floor(math.log10(np.abs(values).max())) - 9)
    counts = np.rint(values / unit).astype(np.int64)
    return float(f"{max(np.gcd.reduce(counts - counts[0]), 1) * unit:.10g}")


def _is_round(value: float, digits: int) -> bool:
    """Return whether a value has so many digits and perhaps a 5, or is a power of two."""
    figures = f"{abs(value):.9e}".partition("e")[0].replace(".", "").rstrip("0")
    return len(figures.removesuffix("5")) <= digits or math.frexp(value)[0] == 0.5


def _roundest(value: float, error: float) -> float:
    for digits in range(12):
        if abs((near := float(f"{value:.{digits}e}")) - value) <= error * (1 + 1e-9):
            return near
    return value


def _round_step(least: float, seen: Floats) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    step = next(digit * power for digit in (1, 2, 5, 10) if digit * power >= least * 0.999)
    return step if (seen % 1).any() else max(step, 1.0)


def _apart(value: float, others: Sequence[float]) -> float:
    return min(abs(value - other) for other in others)
