"""The columns that hold the targets' standard errors."""

import math
from collections.abc import Sequence

from gpvoc.errors import DataError
from gpvoc.tables.cells import Cell, key_of
from gpvoc.tables.columns import Column
from gpvoc.tables.grid import Grid
from gpvoc.tables.outcomes import STATUSES


def error_places(grid: Grid, options: Sequence[str]) -> dict[int, int]:
    """Return the place of each target's errors, by the target's place.

    An option is `target=column`, or only the column if there is one option for each target.
    """
    places = {}
    for number, option in enumerate(options):
        target, equals, name = option.partition("=")
        if equals and key_of(option) not in map(key_of, grid.header):
            (owner,), (place,) = grid.places([target]), grid.places([name])
        elif len(options) == len(grid.targets):
            owner, (place,) = grid.targets[number], grid.places([option])
        else:
            raise DataError(f"--error {option}: say whose it is, as in --error TARGET={option}.")
        if place in grid.targets:
            raise DataError(f"--error {option}: that is a target itself; name its errors' column.")
        if owner not in grid.targets:
            raise DataError(f"--error {option}: {target!r} is not one of the targets.")
        if owner in places:
            raise DataError(f"--error {option}: that target has a column of errors already.")
        places[owner] = place
    return places


def stated_errors(column: Column, target: Column) -> Column:
    """Return the cells that give the error of an outcome, without any ± before them."""
    pairs = enumerate(zip(column.cells, target.cells, strict=True))
    stated = column.at([i for i, pair in pairs if not any(map(_is_blank, pair))])
    cells = [cell.lstrip("± ") if isinstance(cell, str) else cell for cell in stated.cells]
    return stated._replace(cells=cells)


def errors_of(stated: Column, rows: Sequence[int], mark: str | None) -> list[float]:
    """Return the error in each of some rows of the file, or NaN."""
    errors = stated.numbers(mark, "leave it blank if the error is unknown")
    for index, error in enumerate(errors):
        if error < 0:
            raise stated.fault(index, "but a standard error cannot be negative")
    by_row = dict(zip(stated.rows, errors, strict=True))
    return [by_row.get(row, math.nan) for row in rows]


def _is_blank(cell: Cell) -> bool:
    """Return whether a cell has no number. A spreadsheet divides by 0 for a single run's error."""
    return str(cell).casefold() in (*STATUSES, "#div/0!")
