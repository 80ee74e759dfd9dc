"""Reading and writing .xlsx workbooks. openpyxl is slow to import, so it waits until needed."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import Any

from gpvoc.errors import DataError
from gpvoc.tables.cells import MAX_CELLS, Cell, Formatted, Reading, Stored, Uncalculated, tidy_rows

MAX_UNPACKED_BYTES = 128 * 2**20
FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
MERGED = re.compile(rb"<(?:\w+:)?mergeCell [^>]*?ref=.([A-Z]+\d+:[A-Z]+\d+)")

Place = tuple[int, int]  # a row from 1, and a column from 0


def sheets(content: bytes) -> list[Reading]:
    """Return the rows of each tab."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise DataError(
                f"the workbook unpacks past the limit of {MAX_UNPACKED_BYTES // 2**20} MiB."
            )
        computes = False
        merged = []
        for name in (name for name in archive.namelist() if "worksheets/" in name):
            xml = archive.read(name)
            computes |= bool(FORMULA.search(xml))
            merged += MERGED.findall(xml)
        _check_merged_area(merged)
        # openpyxl's quick way of reading does not report merged cells.
        values = _load(content, values=True, quick=not merged)
        formulas = _load(content, values=False, quick=True) if computes else repeat(None)
    except DataError:
        raise
    except Exception as error:
        raise DataError(f"this is not a readable .xlsx workbook ({error}).") from error
    return [
        Reading(sheet.title, tidy_rows(_rows(sheet, twin)))
        for sheet, twin in zip(values, formulas, strict=False)
    ]


def workbook_of(rows: Sequence[Sequence[Cell]]) -> bytes:
    """Return rows as a workbook, in which text stays text even if it starts like a formula."""
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book = openpyxl.Workbook()
    content = io.BytesIO()
    for row, cells in enumerate(rows, 1):
        for column, cell in enumerate(cells, 1):
            written = book.active.cell(row, column)
            if isinstance(cell, Stored | float):
                written.value = cell.value if isinstance(cell, Stored) else float(cell)
            elif cell:
                written.value = ILLEGAL_CHARACTERS_RE.sub("", cell)
                written.data_type = "s"
            if isinstance(cell, Stored | Formatted):
                written.number_format = cell.number_format
    book.save(content)
    return content.getvalue()


def _check_merged_area(ranges: list[bytes]) -> None:
    from openpyxl.utils import range_boundaries

    corners = [range_boundaries(text.decode()) for text in ranges]
    if sum((right - left + 1) * (low - top + 1) for left, top, right, low in corners) > MAX_CELLS:
        raise DataError(f"the merged cells pass the limit of {MAX_CELLS:,} cells.")


def _load(content: bytes, *, values: bool, quick: bool) -> list[Any]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=quick, data_only=values)
    if quick:
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs record a wrong size
    return book.worksheets


def _rows(sheet: Any, twin: Any) -> Iterator[tuple[int, list[Cell]]]:
    """Yield a sheet's rows. `twin` is the sheet with formulas in place of their values."""
    try:
        known: dict[Place, Cell] = dict(_uncalculated(sheet, twin) if twin is not None else {})
        known |= _merged(sheet, known)
        for row, cells in enumerate(sheet.iter_rows(), 1):
            yield row, [known.get((row, i), _cell(cell)) for i, cell in enumerate(cells)]
    except Exception as error:
        raise DataError(f"sheet {sheet.title!r} is damaged ({error}).") from error


def _merged(sheet: Any, known: dict[Place, Cell]) -> dict[Place, Cell]:
    """Return the cells that a merged one covers.

    It counts for every row that it spans. A number also counts for every column, but text that
    spans columns is a heading or a remark.
    """
    found: dict[Place, Cell] = {}
    for span in getattr(sheet, "merged_cells", ()):
        corner = span.min_row, span.min_col - 1
        value = known.get(corner, _cell(sheet.cell(span.min_row, span.min_col)))
        last = span.max_col if isinstance(value, float) else span.min_col
        for row in range(span.min_row, span.max_row + 1):
            found |= {(row, i): value for i in range(span.min_col - 1, last)}
    return found


def _uncalculated(sheet: Any, twin: Any) -> dict[Place, Uncalculated]:
    """Return the formulas that were saved without a value, or all with the value 0."""
    found = {}
    for row, pair in enumerate(zip(sheet.iter_rows(), twin.iter_rows(), strict=False), 1):
        for i, (cell, formula) in enumerate(zip(*pair, strict=False)):
            if formula.data_type == "f":
                text = Uncalculated(getattr(formula.value, "text", formula.value))
                found[row, i] = text, cell.value if cell.data_type == "n" else ""
    zeros = len(found) > 1 and all(value == 0 for _, value in found.values())
    return {place: text for place, (text, value) in found.items() if zeros or value is None}


def _cell(cell: Any) -> Cell:
    if cell.value is None or type(cell.value) is str:
        return cell.value or ""
    if type(cell.value) in (int, float):
        return Formatted.of(cell.value, cell.number_format)
    stored = Stored(cell.value)
    stored.value = cell.value
    stored.number_format = cell.number_format
    return stored
