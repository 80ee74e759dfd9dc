"""From a column's cells to numbers."""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

from gpvoc.errors import DataError
from gpvoc.tables.cells import Cell, Uncalculated
from gpvoc.tables.numbers import parse

RECALCULATE = "open the file in a spreadsheet program and save it"
UNCALCULATED = f"a formula that was never calculated; {RECALCULATE}"


class Column(NamedTuple):
    """A column's cells, and the numbers of their rows in the file."""

    name: str
    rows: list[int]
    cells: list[Cell]

    def fault(self, index: int, reason: str) -> DataError:
        return DataError(
            f"row {self.rows[index]} has {self.cells[index]!r} for {self.name!r}, {reason}."
        )

    def check_calculated(self) -> None:
        for index, cell in enumerate(self.cells):
            if isinstance(cell, Uncalculated):
                raise self.fault(index, UNCALCULATED)

    def at(self, places: list[int]) -> "Column":
        return Column(self.name, [self.rows[i] for i in places], [self.cells[i] for i in places])

    def filled(self) -> "Column":
        if "" not in self.cells:
            return self
        return self.at([i for i, cell in enumerate(self.cells) if cell != ""])

    def numbers(self, mark: str | None, cure: str) -> list[float]:
        """Return the cells as numbers, with `mark` as the decimal mark if one is known."""
        percent = 2 * sum(str(cell).endswith("%") for cell in self.cells) > len(self.cells)
        values = {}
        for cell in dict.fromkeys(self.cells):
            number = parse(cell)
            value = number.under(mark or ".")
            if not number.valid:
                fault = f"which is not a number; {cure}"
                if str(cell).startswith("="):
                    fault = UNCALCULATED
            elif value is None:
                fault = f"but the decimal mark is {mark!r}; use one mark throughout"
            elif not mark and number.with_point != number.with_comma:
                fault = "which may be a decimal or thousands; name the decimal mark"
            elif str(cell).endswith("%") != percent:
                fault = "but percent signs must be on all of a column or none"
            else:
                values[cell] = float(value)
                continue
            raise self.fault(self.cells.index(cell), fault)
        return [values[cell] for cell in self.cells]


def decimal_marks(
    columns: Sequence[Column], delimiter: str, given: str | None
) -> dict[str, str | None]:
    """Return each column's mark: the one given, its own, or the file's; None if it is unclear."""
    shown = {
        column.name: [mark for cell in dict.fromkeys(column.cells) if (mark := parse(cell).mark)]
        for column in columns
    }
    in_file = set().union(*shown.values())
    marks: dict[str, str | None] = {}
    for column in columns:
        if given or shown[column.name]:
            marks[column.name] = given or statistics.mode(shown[column.name])
        elif len(in_file) == 1:
            marks[column.name] = next(iter(in_file))
        elif delimiter == ";" or any("," in str(cell) for cell in set(column.cells)):
            marks[column.name] = None  # Only files with semicolons are apt to group by points.
        else:
            marks[column.name] = "."
    return marks
