"""The one reader behind `gpvoc fit`, `gpvoc suggest` and `ChoiceTree.from_table`."""

import math
import os
import statistics
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, NamedTuple

from gpvoc.errors import DataError
from gpvoc.tables.cells import DELIMITERS, Cell, Reading, Row, as_text, readings, tidy_text
from gpvoc.tables.columns import Column, looks_like_row_numbers
from gpvoc.tables.numbers import parse

HEADER_WITHIN = 100  # filled rows from the top
NO_OUTCOME = {"", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"}


SUMMARIES = {"total", "totals", "sum", "mean", "average"}
# What an outcome's cell may say in place of a number.
STATUSES = dict.fromkeys(NO_OUTCOME, "open") | dict.fromkeys(("failed", "fail"), "failed")
STATUSES |= dict.fromkeys(("running", "pending"), "running")


class Layout(NamedTuple):
    """How the file has its rows: its delimiter or sheet, and positions and marks of columns."""

    source: str
    header: list[str]
    rows: list[list[Cell]]
    outcome: int
    chosen: list[int]
    marks: dict[int, str | None]


@dataclass(frozen=True)
class Table:
    """The rows that have an outcome, or if asked for, all rows, with NaN for none.

    Attributes:
        statuses: For each row, "measured", "open", "failed" or "running".
        skipped: The numbers of the rows that have none.
        notes: What the user should know about how the file was read.
    """

    names: list[str]
    designs: list[tuple[Any, ...]]
    outcomes: list[float]
    skipped: list[int]
    notes: list[str]
    statuses: list[str]
    layout: Layout

    def choices(self) -> dict[str, list[Hashable]]:
        """The distinct values of each column, in order."""
        return {name: sorted({d[i] for d in self.designs}) for i, name in enumerate(self.names)}


@dataclass(frozen=True)
class Format:
    """Answers for where a file is ambiguous.

    Attributes:
        categorical: Columns whose numbers are only names.
        decimal: `"."` or `","`; by default the file's own numbers tell.
        encoding: By default its byte-order mark tells, else it is UTF-8, else Windows-1252.
        match_case: Keep texts apart that differ only in letter case.
    """

    categorical: Sequence[str] = ()
    decimal: str | None = None
    encoding: str | None = None
    match_case: bool = False


def read_table(
    path: str | os.PathLike[str],
    target: str,
    columns: Sequence[str] | None,
    form: Format,
    whole: bool = False,
) -> Table:
    """Read CSV, TSV or xlsx. Without `columns`, all but the target describe the design."""
    if form.decimal not in (None, ".", ","):
        raise DataError(f"decimal is {form.decimal!r}; expected '.' or ','.")
    try:
        return _read(path, target, [columns] if isinstance(columns, str) else columns, form, whole)
    except DataError as error:
        raise DataError(f"{os.fspath(path)}: {error}") from error.__cause__


def _read(
    path: str | os.PathLike[str],
    target: str,
    wanted: Sequence[str] | None,
    form: Format,
    whole: bool,
) -> Table:
    notes: list[str] = []
    source, header, body = _find_header(readings(path, form.encoding, notes), target, notes)
    outcome = position(header, target)
    rows, skipped = _with_outcomes(header, body, outcome, whole)
    if rows and (word := next((c for c in rows[-1][1] if _key(c).rstrip(":") in SUMMARIES), None)):
        notes.append(f"row {rows[-1][0]} has {word!r}; if it sums up the others, delete it.")
    statuses = [STATUSES.get(_key(cells[outcome]), "measured") for _, cells in rows]
    if not (rows or whole):
        raise DataError(f"no row has an outcome under {header[outcome]!r}.")
    if skipped:
        count = "1 row has" if len(skipped) == 1 else f"{len(skipped)} rows have"
        notes.append(f"{count} no outcome and went unused, starting with row {skipped[0]}.")

    numbers = [number for number, _ in rows]
    all_columns = [
        Column(name or f"column {i + 1}", numbers, [cells[i] for _, cells in rows])
        for i, name in enumerate(header)
    ]
    chosen = _choose(all_columns, outcome, wanted, header, notes)
    measured = [i for i, status in enumerate(statuses) if status == "measured"]
    name, _, cells = all_columns[outcome]
    all_columns[outcome] = Column(
        name, [numbers[i] for i in measured], [cells[i] for i in measured]
    )
    categorical = {
        position([column.name for column in all_columns], name) for name in form.categorical
    }
    numeric = [i for i in chosen if i not in categorical and all_columns[i].mostly_numbers()]
    marks = _decimal_marks([all_columns[i] for i in (outcome, *numeric)], source, form.decimal)

    values: list[Sequence[Hashable]] = []
    for i in chosen:
        column = all_columns[i]
        if "" in column.cells:
            raise column.fault(
                column.cells.index(""),
                ("but a design needs every column" if whole else "but it has an outcome")
                + "; fill it in, or leave the column out",
            )
        if i not in numeric:
            if i not in categorical and column.has_units():
                notes.append(
                    f"{column.name!r} has numbers with a unit, and is taken as categories; "
                    "move the unit to the header to have them in order."
                )
            values.append(column.categories(form.match_case, notes))
            continue
        found = column.numbers(marks[column.name], "correct it, or name the column as categorical")
        if wanted is None and looks_like_row_numbers(found):
            notes.append(
                f"{column.name!r} looks like a row number; if it is, choose the columns without it."
            )
        values.append(
            [int(x) for x in found]
            if all(x.is_integer() and abs(x) < 2**53 for x in found)
            else found
        )
    outcomes = all_columns[outcome].numbers(
        marks[header[outcome]], "correct it, or leave the cell empty"
    )
    names = [all_columns[i].name for i in chosen]
    found_outcomes = iter(outcomes)
    outcomes = [next(found_outcomes) if status == "measured" else math.nan for status in statuses]
    by_column = {i: marks[all_columns[i].name] for i in numeric}
    layout = Layout(source, header, [cells for _, cells in rows], outcome, chosen, by_column)
    return Table(names, list(zip(*values, strict=True)), outcomes, skipped, notes, statuses, layout)


def _find_header(
    candidates: list[Reading], target: str, notes: list[str]
) -> tuple[str, list[str], Iterable[Row]]:
    """The reading in which a row names the target, that row, and the rows below it."""
    found, tops, fault = [], list[list[Cell]](), None
    for name, rows in candidates:
        try:
            top = list(islice(rows, HEADER_WITHIN))
        except DataError as error:  # it may only be the wrong delimiter
            fault = fault or error
            continue
        tops += [cells for _, cells in top[:10]]
        naming = [
            i
            for i, (_, cells) in enumerate(top)
            if len(cells) > 1 and _key(target) in map(_key, cells)
        ]
        if naming:  # a title may name the target too, but it is not as wide as the data
            width = statistics.mode(len(cells) for _, cells in top[naming[0] + 1 :] or top)
            at = next((i for i in naming if len(top[i][1]) >= width), naming[0])
            found.append((name, [as_text(cell) for cell in top[at][1]], chain(top[at + 1 :], rows)))
    if not found:
        widest = max(tops, key=len, default=None)
        if fault or not widest:
            raise fault or DataError("the file is empty.")
        raise DataError(
            f"no header row has the column {target!r} and another; found {widest[:30]}."
        )
    if found[0][0] in DELIMITERS:
        return max(found, key=lambda reading: len(reading[1]))
    if found[1:]:
        notes.append(
            f"{len(found)} sheets have the column {target!r}; only {found[0][0]} was read."
        )
    return found[0]


def _with_outcomes(
    header: list[str], body: Iterable[Row], outcome: int, whole: bool
) -> tuple[list[Row], list[int]]:
    rows, skipped = [], []
    for number, cells in body:
        if len(cells) > len(header):
            raise DataError(
                f"row {number} has {len(cells)} cells, but the header has {len(header)}; "
                "quote any text or number that holds the delimiter."
            )
        cells += [""] * (len(header) - len(cells))
        if _key(cells[outcome]) in STATUSES and not whole:
            skipped.append(number)
        elif cells != header:  # as in files that were joined
            rows.append((number, cells))
    return rows, skipped


def _choose(
    columns: list[Column],
    outcome: int,
    wanted: Sequence[str] | None,
    header: list[str],
    notes: list[str],
) -> list[int]:
    names = [column.name for column in columns]
    if wanted is None:
        wanted = []
        for i, column in enumerate(columns):
            if i != outcome and (
                any(cell != "" for cell in column.cells) or (header[i] and not column.cells)
            ):
                wanted.append(column.name)
            elif i != outcome and header[i]:
                notes.append(
                    f"{column.name!r} is empty and went unused; if it holds formulas, open and "
                    "save the workbook, so that it has their values."
                )
    chosen = list(dict.fromkeys(position(names, name) for name in wanted))
    if outcome in chosen:
        raise DataError(f"{names[outcome]!r} is the target, so it cannot also describe the design.")
    if not chosen:
        raise DataError(f"there is no column but {names[outcome]!r} to describe the design.")
    return chosen


def position(header: list[str], name: str) -> int:
    """The column of that name; failing that, of that name in another letter case."""
    matches = [i for i, other in enumerate(header) if other == name]
    matches = matches or [i for i, other in enumerate(header) if _key(other) == _key(name)]
    if len(matches) > 1:
        raise DataError(
            f"the header has {name!r} {len(matches)} times; give each column its own name."
        )
    if not matches:
        raise DataError(f"there is no column {name!r}; the header has {header[:30]}.")
    return matches[0]


def _decimal_marks(columns: list[Column], source: str, given: str | None) -> dict[str, str | None]:
    """For each column: the mark given, else its own, else the file's; None if that is unclear."""
    in_file = set().union(*(column.marks() for column in columns))
    fallback = in_file.pop() if len(in_file) == 1 else None
    marks = {}
    for column in columns:
        own = [mark for cell in column.cells if (mark := parse(cell).mark)]
        # Only files with semicolons are apt to group thousands by points.
        points = source != ";" and not any("," in str(cell) for cell in column.cells)
        marks[column.name] = given or (
            statistics.mode(own) if own else fallback or ("." if points else None)
        )
    return marks


def _key(cell: Cell) -> str:
    return tidy_text(as_text(cell)).casefold()
