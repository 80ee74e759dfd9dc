"""Writing rows as a sheet has them, so that they can be pasted back."""

import csv
import io
import os
from collections.abc import Hashable, Sequence
from pathlib import Path

from gpvoc.files import replace_file
from gpvoc.tables.cells import DELIMITERS, Cell, as_text
from gpvoc.tables.numbers import parse
from gpvoc.tables.table import Table

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Sheet:
    """A table's own spellings of its columns and values."""

    def __init__(self, table: Table) -> None:
        self._table, self.header = table, table.layout.header
        self._spellings: dict[tuple[int, Hashable], Cell] = {}
        self._open_rows: dict[tuple[Hashable, ...], list[Cell]] = {}
        for design, cells, status in zip(
            table.designs, table.layout.rows, table.statuses, strict=True
        ):
            for column, value in zip(table.layout.chosen, design, strict=True):
                self._spellings.setdefault(
                    (column, value), value if isinstance(value, str) else cells[column]
                )
            if status == "open":
                self._open_rows.setdefault(design, cells)

    def row(self, design: tuple[Hashable, ...]) -> list[Cell]:
        """A row that the sheet already has keeps its other cells too."""
        layout = self._table.layout
        cells = list(self._open_rows.get(design) or [""] * len(self.header))
        if design not in self._open_rows:
            for column, value in zip(layout.chosen, design, strict=True):
                cells[column] = self._spellings.get((column, value), self._spelt(column, value))
        cells[layout.outcome] = ""
        return cells

    def write(self, path: str | os.PathLike[str], rows: Sequence[list[Cell]]) -> None:
        """A workbook if the name ends in .xlsx, and else text."""
        if Path(path).suffix.lower() == ".xlsx":
            return replace_file(path, self._workbook([list(self.header), *rows]))
        source, text = self._table.layout.source, io.StringIO()
        writer = csv.writer(
            text, delimiter=source if source in DELIMITERS else ",", lineterminator="\n"
        )
        writer.writerows([list(map(_inert, row)) for row in [list[Cell](self.header), *rows]])
        # Excel takes UTF-8 for what it is only if it has a mark.
        replace_file(
            path, text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")
        )

    def _spelt(self, column: int, value: Hashable) -> Cell:
        layout = self._table.layout
        if not isinstance(value, (int, float)):
            return str(value)
        if layout.source not in DELIMITERS:
            return float(value)
        percent = any(str(cells[column]).endswith("%") for cells in layout.rows[:1])
        return f"{value:.15g}".replace(".", layout.marks.get(column) or ".") + "%" * percent

    def _workbook(self, rows: Sequence[list[Cell]]) -> bytes:
        import openpyxl  # slow to import, and text tables do without it
        from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

        book, content = openpyxl.Workbook(), io.BytesIO()
        for row, cells in enumerate(rows, 1):
            for column, value in enumerate(cells, 1):
                if isinstance(value, float):
                    book.active.cell(row, column, value)
                elif value:
                    book.active.cell(
                        row, column, ILLEGAL_CHARACTERS_RE.sub("", value)
                    ).data_type = "s"
        book.save(content)
        return content.getvalue()


def _inert(cell: Cell) -> str:
    """An apostrophe keeps a spreadsheet from running text. Reading takes it off again."""
    text = as_text(cell)
    return f"'{text}" if text.startswith(FORMULA_STARTS) and not parse(text).valid else text
