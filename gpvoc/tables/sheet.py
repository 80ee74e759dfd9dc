"""Writing rows as a sheet has them, so that they read back the same once they are appended."""

import csv
import io
import math
import os
import statistics
from collections.abc import Hashable, Sequence
from decimal import Decimal
from pathlib import Path

from gpvoc.files import replace_file
from gpvoc.tables.cells import DELIMITERS, Cell, Formatted, Uncalculated, as_text
from gpvoc.tables.numbers import parse
from gpvoc.tables.record import Table
from gpvoc.tables.workbook import workbook_of

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
SIGNIFICANT = 4  # An estimate is shown with at most so many digits.
RESULT_DIGITS = 6  # A measured result is shown with at most so many.


class Sheet:
    """A table's own spellings of its columns and values."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._layout = table.layout
        self.header = table.layout.header
        self._spellings: dict[tuple[int, Hashable], Cell] = {}
        self._open_rows: dict[tuple[Hashable, ...], list[Cell]] = {}
        for design, cells, status in zip(
            table.designs, table.layout.rows, table.statuses, strict=True
        ):
            for column, value in zip(table.layout.chosen, design, strict=True):
                # A category's other spellings were merged into the commonest.
                if not isinstance(value, str) or as_text(cells[column]) == value:
                    self._spellings.setdefault((column, value), cells[column])
            if status == "open":
                self._open_rows.setdefault(design, cells)
        self._examples = {column: self._example(column) for column in table.layout.marks}
        self._decimals = {column: self._most_decimals(column) for column in table.layout.targets}

    def row(self, design: tuple[Hashable, ...], fidelity: str | None = None) -> list[Cell]:
        """Return a design's cells. A row that the sheet already has keeps its other cells too."""
        layout = self._layout
        cells = list(self._open_rows.get(design) or [""] * len(self.header))
        if design not in self._open_rows:
            for column, value in zip(layout.chosen, design, strict=True):
                cells[column] = self.cell(column, value)
            named = self._table.completed(design)
            for name, (column, _) in self._table.derived.items():
                cells[column] = self.cell(column, named[name])
        if fidelity and (fidelities := self._table.fidelities):
            cells[fidelities.place] = fidelities.cells[fidelity]
        results = {*layout.targets, *(column for column, _ in self._table.errors.values())}
        return [
            "" if column in results or isinstance(cell, Uncalculated) else cell
            for column, cell in enumerate(cells)
        ]

    def cell(self, column: int, value: Hashable) -> Cell:
        if (column, value) in self._spellings:
            return self._spellings[column, value]
        if not isinstance(value, (int, float)):
            return "" if value is None else str(value)
        example = self._examples.get(column, "")
        if isinstance(example, Formatted):
            return Formatted.of(value, example.number_format)
        if self._layout.source not in DELIMITERS and not self.percent(column):
            return float(value)
        return self._written(column, value) + self._percent_sign(column)

    def percent(self, column: int) -> bool:
        example = self._examples.get(column, "")
        return example.percent if isinstance(example, Formatted) else str(example).endswith("%")

    def percent_unit(self, column: int) -> float:
        """Return what 1% is in a column's numbers: a workbook holds the 20% it shows as 0.2."""
        return 0.01 if self.percent(column) and isinstance(self._examples[column], float) else 1.0

    def mark(self, column: int) -> str:
        """Return the decimal mark. Where no number shows it, semicolons speak for a comma."""
        return self._layout.marks.get(column) or ("," if self._layout.source == ";" else ".")

    def shown(self, column: int, value: Hashable) -> str:
        """Return a setting as text for people."""
        if isinstance(value, str | None):
            return value or ""
        assert isinstance(value, (int, float))
        return f"{value / self.percent_unit(column):.12g}" + self._percent_sign(column)

    def estimate(self, column: int, value: float, digits: int = SIGNIFICANT) -> str:
        """Return an outcome as text for people, with no more decimals than its column has."""
        value = value / self.percent_unit(column)
        sign = self._percent_sign(column)
        size = math.floor(math.log10(abs(value))) if value else 0
        decimals = max(min(self._decimals[column], digits - 1 - size), 0)
        if decimals > 9 or size > 12:
            return f"{value:.3g}{sign}"
        return f"{round(value, decimals) + 0.0:.{decimals}f}{sign}"

    def rounded(self, column: int, value: float) -> float:
        """Return a measured outcome as it is printed."""
        text = self.estimate(column, value, RESULT_DIGITS)
        return float(text.removesuffix("%")) * self.percent_unit(column)

    def write(self, path: str | os.PathLike[str], rows: Sequence[list[Cell]]) -> None:
        """Write rows to a workbook if the name ends in .xlsx, and otherwise as text."""
        source = self._layout.source
        text = io.StringIO()
        if Path(path).suffix.lower() == ".xlsx":
            typed = [[self._typed(*cell) for cell in enumerate(row)] for row in rows]
            return replace_file(path, workbook_of([self.header, *typed]))
        writer = csv.writer(
            text, delimiter=source if source in DELIMITERS else ",", lineterminator="\n"
        )
        writer.writerow(map(_inert, self.header))
        writer.writerows(map(cell_text, row) for row in rows)
        # Excel takes UTF-8 for what it is only if it has a mark.
        replace_file(
            path, text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")
        )

    def _percent_sign(self, column: int) -> str:
        return "%" if self.percent(column) else ""

    def _example(self, column: int) -> Cell:
        """Return a number in the column's commonest form."""
        cells = [row[column] for row in self._layout.rows if parse(row[column]).valid]
        forms = [getattr(cell, "number_format", None) for cell in cells]
        return cells[forms.index(statistics.mode(forms))] if cells else ""

    def _most_decimals(self, column: int) -> int:
        found = (parse(row[column]).under(self.mark(column)) for row in self._layout.rows)
        numbers = {Decimal(f"{x / self.percent_unit(column):.12g}") for x in found if x is not None}
        return max((-int(number.as_tuple().exponent) for number in numbers), default=2)

    def _written(self, column: int, value: float) -> str:
        """Return a number's text. Three decimals get a fourth, so as not to pass for thousands."""
        text = f"{value:.15g}".replace(".", self.mark(column))
        number = parse(text)
        unclear = None not in number and number.with_point != number.with_comma
        return f"{text}0" if unclear and ("," in text or self._layout.source == ";") else text

    def _typed(self, column: int, cell: Cell) -> Cell:
        """Return a text table's number as a workbook's number."""
        if self._layout.source not in DELIMITERS or column not in self._examples:
            return cell
        if (value := parse(cell).under(self.mark(column))) is None:
            return cell
        return Formatted.of(value / 100, "0.0#%") if self.percent(column) else value


def cell_text(cell: Cell) -> str:
    """Return a cell as it is written to a text file."""
    if isinstance(cell, Formatted) and cell.percent:
        return f"{cell * 100:.12g}%"
    return _inert(cell)


def _inert(cell: Cell) -> str:
    """Return text with an apostrophe where a spreadsheet would run it. Reading takes that off."""
    text = as_text(cell)
    return f"'{text}" if text.startswith(FORMULA_STARTS) and not parse(text).valid else text
