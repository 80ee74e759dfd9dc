"""The columns that a target was computed from, or that were computed from it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpvoc.tables.roles.dependence import SPARE_ROWS, Total, agrees, formula_of
from gpvoc.tables.roles.profile import Profile
from gpvoc.tables.roles.verdicts import Verdict, left_out


def parts_of_targets(columns: list[Profile], targets: Sequence[Profile]) -> dict[str, Verdict]:
    """Return the columns that only restate a target: its rank, its folds and their spread."""
    found = {}
    numeric = [column for column in columns if column.is_numeric]
    for target in (target for target in targets if len(target.values) > SPARE_ROWS):
        for column in numeric:
            from_one = column.values[0] == 1 and column.values[-1] <= len(column.codes)
            if from_one and _is_rank(column, target):
                found[column.name] = left_out("the target's rank")
        uneven = [column for column in numeric if not column.is_round and column.name not in found]
        target = _where_filled(target, uneven)
        mean = formula_of(target, uneven)
        if not isinstance(mean, Total) or len(mean.terms) < 2:
            continue
        folds = np.array([column.numbers for column in uneven if column.name in mean.terms])
        if agrees(folds.mean(axis=0), target):
            found |= dict.fromkeys(mean.terms, left_out("the target's folds"))
            spreads = [folds.std(axis=0, ddof=ddof) for ddof in (0, 1)]
            for column in (_where_filled(column, [target]) for column in uneven):
                if len(column.values) > 1 and any(agrees(spread, column) for spread in spreads):
                    found[column.name] = left_out("the spread of the target's folds")
    return found


def terms_of_targets(columns: list[Profile], targets: Sequence[Profile]) -> set[str]:
    """Return the columns of which a target is the product or the plain sum.

    A weighted sum does not count, as that is how a cost follows from settings. Nor does a formula
    of all the columns, since some of them must have been set.
    """
    terms = set()
    for target in targets:
        formula = formula_of(_where_filled(target, columns), columns)
        if formula is None or len(formula.terms) == len(columns):
            continue
        if not isinstance(formula, Total) or formula.is_plain:
            terms |= set(formula.terms)
    return terms


def _where_filled(target: Profile, columns: list[Profile]) -> Profile:
    """Return a target without the few rows in which one of some columns was lost."""
    lost = np.zeros(len(target.numbers), bool)
    for column in columns:
        gaps = np.isnan(column.numbers) & ~np.isnan(target.numbers)
        if gaps.mean() <= 0.1:
            lost |= gaps
    return replace(target, numbers=np.where(lost, np.nan, target.numbers))


def _is_rank(column: Profile, target: Profile) -> bool:
    """Return whether a column counts the target's order, with ties broken in any way."""
    rows = ~np.isnan(target.numbers)
    places = column.numbers[rows]
    if np.isnan(places).any() or len(column.values) < len(target.values):
        return False
    for gains in (target.numbers[rows], -target.numbers[rows]):
        lowest = 1 + np.searchsorted(np.unique(gains), gains)
        highest = np.searchsorted(np.sort(gains), gains, "right")
        in_order = (np.diff(gains[np.argsort(places)]) >= 0).all()
        if in_order and ((lowest <= places) & (places <= highest)).all():
            return True
    return False
