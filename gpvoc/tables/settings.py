"""From the cells of the settings to their values, and what a blank or a word among them means.

A blank can mean three things, which are tried in this order:

1. The setting does not apply. Another setting then shows which rows are blank, as a model does for
   its own hyperparameters.
2. None was used. Many rows are then blank. The value is 0 for a part of a mixture, and otherwise
   the option "none".
3. It was forgotten, which is an error that names the row.
"""

import re
from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from gpvoc.errors import DataError
from gpvoc.tables.cells import as_text, key_of, same_text
from gpvoc.tables.columns import Column
from gpvoc.tables.conditions import Condition, condition_of
from gpvoc.tables.levels import mixtures
from gpvoc.tables.numbers import parse, whole_if_all_are
from gpvoc.tables.options import options_of
from gpvoc.tables.outcomes import NO_OUTCOME

WITH_UNIT = re.compile(r"([$€£¥]?) ?[-+]?\d[\d.,]* ?(\D{0,8})")
NONE = "none"
OFTEN = 0.2  # Blanks in this share of the rows, and in two at least, are no oversight.
MANY = 10  # Nor are so many, if they are at least half as common as the average option.


def explain_blanks(
    columns: Sequence[Column], parameters: Collection[str], notes: list[str]
) -> list[Column]:
    """Return the settings, blank only where they do not apply.

    Args:
        parameters: The columns that a program wrote, so that no blank in them is an oversight.
    """
    for column in columns:
        column.check_calculated()
    keys = {column.name: _keys(column) for column in columns}
    gappy = [column for column in columns if None in keys[column.name]]
    explained = {}
    zeros = (
        _blank_parts([column for column in columns if _is_amount(column)], keys) if gappy else ()
    )
    # Text comes first: once a blank additive is "none", it explains the blanks in its amount.
    for column in sorted(gappy, key=_is_amount):
        name = column.name
        filled = [key is not None for key in keys[name]]
        others = {other: values for other, values in keys.items() if other != name}
        if name in zeros:
            meaning = "0"
        elif condition_of(filled, others):
            meaning = ""
        elif name in parameters or _means_none(column, filled):
            meaning = NONE
        else:
            cure = "fill it in, with 0 or 'none' if none was used, or leave the column out"
            raise column.fault(filled.index(False), f"but a design needs every setting; {cure}")
        if meaning:
            notes.append(f"a blank under {name!r} is taken as {meaning}.")
            keys[name] = [meaning if key is None else key for key in keys[name]]
        cells = [cell if has else meaning for cell, has in zip(column.cells, filled, strict=True)]
        explained[name] = column._replace(cells=cells)
    return [explained.get(column.name, column) for column in columns]


def holds_amounts(column: Column, is_parameter: bool) -> bool:
    """Return whether a setting is one of numbers, and not of options.

    A word among numbers is an option if it recurs, as "auto" does among a kernel's widths. The
    numbers are then options too. A word that comes once is a slip, unless a program wrote it.
    """
    counts = Counter(column.cells)
    del counts[""]
    words = Counter[str]()
    for cell, count in counts.items():
        if not parse(cell).valid:
            words[key_of(cell)] += count
    if words and (is_parameter or min(words.values()) > 1):
        return False
    return 2 * words.total() <= counts.total()


def amounts_of(column: Column, mark: str | None) -> list[float | None]:
    """Return a setting's numbers, with None where it does not apply."""
    cure = "correct it, or name the column as categorical"
    return _with_blanks(column, whole_if_all_are(column.filled().numbers(mark, cure)))


def categories_of(
    column: Column, outcomes: Sequence[float], match_case: bool, notes: list[str]
) -> list[str | None]:
    """Return a setting's options, with None where it does not apply."""
    told = [outcome for outcome, cell in zip(outcomes, column.cells, strict=True) if cell != ""]
    return _with_blanks(column, options_of(column.filled(), told, match_case, notes))


def note_units(column: Column, notes: list[str]) -> None:
    """Point out a setting whose cells all have one currency before a number, or one unit after."""
    found = [WITH_UNIT.fullmatch(as_text(cell)) for cell in set(column.cells) - {""}]
    if len(found) > 2 and all(found) and len({match.groups() for match in found if match}) == 1:
        notes.append(
            f"{column.name!r} has numbers with a unit, and is taken as categories; "
            "move the unit to the header to have them in order."
        )


def descriptions_of(column: Column, mark: str | None) -> list[Any]:
    """Return the values of a column that goes with a category: all numbers, or else all texts."""
    column = column._replace(
        cells=[cell if key else "" for cell, key in zip(column.cells, _keys(column), strict=True)]
    )
    if all(parse(cell).valid for cell in set(column.filled().cells)):
        return amounts_of(column, mark)
    return [as_text(cell) or None for cell in column.cells]


def conditions_of(columns: Mapping[str, Sequence[Hashable]]) -> dict[str, Condition]:
    """Return when each setting applies that is None in some rows."""
    conditions = {}
    for name in (name for name, values in columns.items() if None in values):
        filled = [value is not None for value in columns[name]]
        others = {other: values for other, values in columns.items() if other != name}
        if (condition := condition_of(filled, others, chance=1.0)) is None:
            raise DataError(
                f"{name!r} is blank in some rows, and no setting shows which; fill it in."
            )
        conditions[name] = condition
    return conditions


def _with_blanks(column: Column, values: Sequence[Any]) -> list[Any]:
    """Return the values of a column's filled cells in their rows, with None in the others."""
    following = iter(values)
    return [None if cell == "" else next(following) for cell in column.cells]


def _keys(column: Column) -> list[str | None]:
    """Return a column's texts, with None for a blank. Among numbers, `NA` is a blank too."""
    key_by_cell = {cell: same_text(as_text(cell)) for cell in set(column.cells)}
    words = {key for cell, key in key_by_cell.items() if not parse(cell).valid}
    among_numbers = words <= set(NO_OUTCOME) and words != set(key_by_cell.values())
    blanks = words if among_numbers else {""}
    known = {cell: key for cell, key in key_by_cell.items() if key not in blanks}
    return list(map(known.get, column.cells))


def _is_amount(column: Column) -> bool:
    cells = set(column.cells)
    return all(parse(cell).valid or key_of(cell) in NO_OUTCOME for cell in cells)


def _blank_parts(columns: list[Column], keys: Mapping[str, list[str | None]]) -> set[str]:
    """Return the amounts that add up to the same in every row, if their blanks count as 0."""
    if not any(None in keys[column.name] for column in columns):
        return set()
    table = np.array([[parse(cell).either or 0.0 for cell in column.cells] for column in columns])
    return {columns[j].name for places, _ in mixtures(table.T) for j in places}


def _means_none(column: Column, filled: list[bool]) -> bool:
    """Return whether the blanks in a setting were left on purpose, for "none"."""
    blanks = {key_of(cell) for cell, has in zip(column.cells, filled, strict=True) if not has}
    values = [cell for cell, has in zip(column.cells, filled, strict=True) if has]
    if blanks == {NONE}:
        return True
    if blanks & {"?", "na", "n/a", "n.a.", "nan", "#n/a"}:  # These say "not known".
        return False
    gaps = filled.count(False)
    like_an_option = gaps >= max(MANY, len(values) / len(set(values)) / 2) if values else False
    if gaps < max(2, OFTEN * len(filled)) and not like_an_option:
        return False
    # Some people write a value only where it changes, and leave the rows below it blank.
    changes_only = all(a != b for a, b in pairwise(values))
    if filled[0] and changes_only and 2 * len(values) <= len(filled):
        return False
    # Where 0 is written out, or the numbers were measured, a blank is one that was not recorded.
    numbers = {parse(value).either for value in values} - {None}
    return 0 not in numbers and 2 * len(numbers) <= len(values)
