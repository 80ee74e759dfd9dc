"""The one reader behind `gpvoc fit`, `gpvoc suggest` and `ChoiceTree.from_table`."""

import os
import statistics
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gpvoc.checks import check_count
from gpvoc.errors import DataError
from gpvoc.tables.cells import Row, Uncalculated, as_text, key_of, same_text
from gpvoc.tables.columns import RECALCULATE, Column
from gpvoc.tables.conditions import condition_of
from gpvoc.tables.files import readings
from gpvoc.tables.header import find_header, position
from gpvoc.tables.numbers import parse, whole_if_all_are
from gpvoc.tables.outcomes import NO_OUTCOME, outcomes_of, status_of, statuses_of, without_signs
from gpvoc.tables.record import Layout, Table
from gpvoc.tables.roles import record_columns
from gpvoc.tables.rows import experiments
from gpvoc.tables.settings import with_conditions, without_derived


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


class Request(NamedTuple):
    """What is wanted of a whole sheet, with its rows that have no outcome.

    Attributes:
        targets: For each outcome, the names that its column may have.
        mentions: Whether the user has spoken of a column as a setting.
    """

    targets: Sequence[Sequence[str]]
    mentions: Callable[[str], bool] = lambda _: False


def read_table(
    path: str | os.PathLike[str], target: str | Request, columns: Sequence[str] | None, form: Format
) -> Table:
    """Read CSV, TSV or xlsx. Without `columns`, all but the targets describe the design.

    From a whole sheet, columns such as dates and notes are left out. Elsewhere they are only
    pointed out, since a saved prior may depend on them.
    """
    if form.decimal not in (None, ".", ","):
        raise DataError(f"decimal is {form.decimal!r}; expected '.' or ','.")
    try:
        return _read(path, target, [columns] if isinstance(columns, str) else columns, form)
    except DataError as error:
        raise DataError(f"{os.fspath(path)}: {error}") from error.__cause__


def _read(
    path: str | os.PathLike[str], target: str | Request, wanted: Sequence[str] | None, form: Format
) -> Table:
    notes: list[str] = []
    whole = isinstance(target, Request)
    request = target if isinstance(target, Request) else Request([[target]])
    source, header, body = find_header(
        readings(path, form.encoding, notes), request.targets[0], notes
    )
    targets = list(dict.fromkeys(_target(header, names) for names in request.targets))
    rows, skipped = experiments(header, body, targets, notes), list[int]()
    if not whole:
        rows, skipped = _measured(rows, targets, header, notes)

    columns = _columns(header, rows)
    names, left_out = [column.name for column in columns], dict[int, str]()
    categorical = {position(names, name) for name in form.categorical}
    chosen, kept = _choose(columns, targets, wanted, header, notes), set[int]()
    if wanted is None:
        measured = [status_of(cells, targets) == "measured" for _, cells in rows]
        kept = categorical | {i for i in chosen if request.mentions(names[i])}
        sparse = _conditional(columns, chosen) if whole else {}
        left_out = record_columns({i: columns[i] for i in chosen}, measured, kept, sparse)
    if left_out and not whole:
        listed = ", ".join(f"{names[i]!r} ({reason})" for i, reason in left_out.items())
        notes.append(
            f"taken as part of the design: {listed}; if wrongly, choose the columns without."
        )
    if whole:  # a row with only an id or a remark is no experiment
        chosen = [i for i in chosen if i not in left_out]
        rows = [row for row in rows if any(row[1][i] != "" for i in (*chosen, *targets))]
        columns = _columns(header, rows)
        check_count(len(chosen))
        for i, filled in _conditional(columns, chosen).items():
            columns[i] = columns[i].at(filled)

    numeric = [i for i in chosen if i not in categorical and columns[i].mostly_numbers()]
    amounts = {i: columns[i] for i in numeric} | {i: without_signs(columns[i]) for i in targets}
    by_name = _decimal_marks(list(amounts.values()), source, form.decimal)
    marks = {i: by_name[column.name] for i, column in amounts.items()}
    values = []
    for i in chosen:
        _check_filled(columns[i], whole)
        if i in numeric:
            found: Sequence[Hashable] = _amounts(columns[i], marks[i])
        else:
            found = _categories(columns[i], i in categorical, form, notes)
        by_row = dict(zip(columns[i].rows, found, strict=True))
        values.append([by_row.get(number) for number, _ in rows])
    unused = [column for i, column in enumerate(columns) if i not in (*chosen, *targets)]
    table = Table(
        [names[i] for i in chosen],
        list(zip(*values, strict=True)),
        [outcomes_of(columns[i], marks[i], notes) for i in targets],
        skipped,
        notes,
        statuses_of([columns[i] for i in targets], unused, notes),
        Layout(source, header, [cells for _, cells in rows], targets, chosen, marks),
        {names[i]: reason for i, reason in left_out.items() if whole},
    )
    if not whole:
        return table
    if wanted is None:
        table = without_derived(table, {names[i] for i in kept})
    return with_conditions(table)


def _measured(
    rows: list[Row], targets: list[int], header: list[str], notes: list[str]
) -> tuple[list[Row], list[int]]:
    """Return the rows that have an outcome, and the numbers of the others."""
    measured, skipped = list[Row](), list[int]()
    for number, cells in rows:
        if status_of(cells, targets) == "measured":
            measured.append((number, cells))
        else:
            skipped.append(number)
    if not measured:
        raise DataError(f"no row has an outcome under {header[targets[0]]!r}.")
    if skipped:
        count = "1 row has" if len(skipped) == 1 else f"{len(skipped)} rows have"
        notes.append(f"{count} no outcome and went unused, starting with row {skipped[0]}.")
    return measured, skipped


def _conditional(columns: list[Column], chosen: list[int]) -> dict[int, list[int]]:
    """Return the filled rows of each column that is blank where another shows it does not apply."""
    keys = {i: _keys(columns[i]) for i in chosen}
    found: dict[int, list[int]] = {}
    rows = zip(*(column.cells for column in columns), strict=True)
    bare = [row for row, cells in enumerate(rows) if len(cells) - cells.count("") < 2]
    for i in (i for i in chosen if None in keys[i]):
        filled = [key is not None for key in keys[i]]
        # A row with one cell, such as a footnote, explains no blanks.
        if not any(keys[i][row] is None for row in bare) and condition_of(
            filled, {columns[j].name: keys[j] for j in chosen if j != i}
        ):
            found[i] = [row for row, has in enumerate(filled) if has]
    return found


def _keys(column: Column) -> list[str | None]:
    """Return a column's texts, with None for a blank. Among numbers, `NA` is a blank too."""
    keys = [same_text(as_text(cell)) for cell in column.cells]
    words = {key for key in set(keys) if not parse(key).valid}
    blanks = words if words <= set(NO_OUTCOME) and words != set(keys) else {""}
    return [None if key in blanks else key for key in keys]


def _target(header: list[str], spellings: Sequence[str]) -> int:
    keys = set(map(key_of, header))
    return position(header, next((s for s in spellings if key_of(s) in keys), spellings[-1]))


def _columns(header: list[str], rows: list[Row]) -> list[Column]:
    numbers = [number for number, _ in rows]
    return [
        Column(name or f"column {i + 1}", numbers, [cells[i] for _, cells in rows])
        for i, name in enumerate(header)
    ]


def _choose(
    columns: list[Column],
    targets: list[int],
    wanted: Sequence[str] | None,
    header: list[str],
    notes: list[str],
) -> list[int]:
    names = [column.name for column in columns]
    if wanted is None:
        wanted = []
        for i, (name, _, cells) in enumerate(columns):
            if i in targets:
                continue
            if any(c != "" and not isinstance(c, Uncalculated) for c in cells) or (
                header[i] and not cells
            ):
                wanted.append(name)
            elif any(cells):
                notes.append(
                    f"{name!r} went unused, as its formulas were never calculated; {RECALCULATE}."
                )
            elif header[i]:
                notes.append(f"{name!r} is empty and went unused.")
    chosen = list(dict.fromkeys(position(names, name) for name in wanted))
    if both := [names[i] for i in targets if i in chosen]:
        raise DataError(f"{both[0]!r} is the target, so it cannot also describe the design.")
    if not chosen:
        raise DataError(f"there is no column but {names[targets[0]]!r} to describe the design.")
    return chosen


def _check_filled(column: Column, whole: bool) -> None:
    column.check_calculated()
    if "" in column.cells:
        reason = "a design needs every column" if whole else "it has an outcome"
        cure = "fill it in, or leave the column out"
        raise column.fault(column.cells.index(""), f"but {reason}; {cure}")


def _amounts(column: Column, mark: str | None) -> Sequence[float]:
    return whole_if_all_are(column.numbers(mark, "correct it, or name the column as categorical"))


def _categories(column: Column, asked_for: bool, form: Format, notes: list[str]) -> list[str]:
    if not asked_for and column.has_units():
        notes.append(
            f"{column.name!r} has numbers with a unit, and is taken as categories; "
            "move the unit to the header to have them in order."
        )
    return column.categories(form.match_case, notes)


def _decimal_marks(columns: list[Column], source: str, given: str | None) -> dict[str, str | None]:
    """Return each column's mark: the one given, its own, or the file's; None if unclear."""
    in_file = set().union(*(column.marks() for column in columns))
    fallback = in_file.pop() if len(in_file) == 1 else None
    marks: dict[str, str | None] = {}
    for column in columns:
        own = [mark for cell in column.cells if (mark := parse(cell).mark)]
        # Only files with semicolons are apt to group thousands by points.
        points = source != ";" and not any("," in str(cell) for cell in column.cells)
        if own:
            marks[column.name] = given or statistics.mode(own)
        else:
            marks[column.name] = given or fallback or ("." if points else None)
    return marks
