"""Telling the columns that are only records, such as dates and notes, from the settings."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from gpvoc.tables.cells import Cell, as_text, key_of
from gpvoc.tables.columns import Column
from gpvoc.tables.numbers import parse
from gpvoc.tables.outcomes import status_words

MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DAY = (
    r"(19|20)\d\d[-/.年]\d\d?[-/.月]\d\d?日?|[0-3]?\d[-/.][0-3]?\d[-/.](19|20)\d\d"
    rf"|[0-3]\d/[0-3]\d/\d\d|\d\d?[-. ]*{MONTH}([- ]\d{{2,4}})?|{MONTH} \d\d?(,? \d{{4}})?"
)
CLOCKED = r"(\d+ days?,? )?\d\d?:\d\d:\d\d\.\d+"  # nobody sets a time to a fraction of a second
DATE = re.compile(rf"(?:{DAY})([t, ]+\d\d?:\d\d.*)?|{CLOCKED}")
NUMBERED = r"( ?(id|no|nr|num|number|#|name|code|order))?"
# By a column's whole name. Amounts may have those of counters too, such as a batch of 64.
NAMED = {
    "dates": re.compile(r"(\w+ )?(date|datum|fecha|日期|timestamp|datetime)( \w+)?"),
    "ids": re.compile(r"(\w+ )?(id|uuid|barcode)|unnamed: 0"),
    "statistics": re.compile(r"(mean|std) (fit|score|train) \w+|split\d+ train \w+"),
    "notes": re.compile(r"(\w+ )?(notes?|comments?|remarks?|observations?)|bemerkung(en)?|备注"),
}
PEOPLE = re.compile(
    r"(operator|user|analyst|technician|chemist|scientist|experimenter|researcher|initials|who"
    rf"|(run|done|made|measured|performed) by){NUMBERED}"
)
REPLICATES = re.compile(rf"(\w+ )?(replicate|replica|replication|rep|repeat|repetition){NUMBERED}")
COUNTERS = re.compile(
    rf"(run|entry|exp|expt|experiment|trial|sample|test|batch|lot|round|well|plate|vial|std){NUMBERED}"
    r"|no|nr|#|number|index|row|order|serial|notebook"
)
SERIALS = re.compile(r"entry|experiment|serial|notebook|(\w+ ?)?#|\w+ (no|nr)")  # never amounts
OFTEN_AMOUNTS = "batch", "order"  # unless they rise down the sheet
IN_ORDER, SHUFFLED = 6, 11  # rows, from which distinct values are taken for numbers or labels
PROSE = 4  # words


def record_columns(
    columns: Mapping[int, Column],
    measured: Sequence[bool],
    kept: Collection[int],
    conditional: Collection[int],
) -> dict[int, str]:
    """Return what each column holds that is no setting. Some column that varies stays one.

    Args:
        measured: Which rows have an outcome.
        kept: Columns that are settings whatever they look like.
        conditional: Columns whose blanks are explained, and so say nothing of their role.
    """
    others = {i: column for i, column in columns.items() if i not in kept}
    found = {i: role for i, column in others.items() if (role := _by_name(column))}
    rest = [column for i, column in columns.items() if i not in found]
    # A row that holds only records, such as a number given in advance, is no experiment.
    rows = [k for k, told in enumerate(measured) if told or any(c.cells[k] != "" for c in rest)]
    others = {i: column.at(rows) for i, column in others.items() if i not in found}
    others = {
        i: column for i, column in others.items() if not (i in conditional and _recurs(column))
    }
    guessed = {i: role for i, column in others.items() if (role := _by_cells(column))}
    gaps = {i: [cell == "" for cell in column.cells] for i, column in others.items()}
    late = [i for i in gaps if any(gaps[i]) and gaps[i] == [not measured[k] for k in rows]]
    if 2 * len(late) <= len(rest) - len(guessed.keys() - late):
        guessed = dict.fromkeys(late, "measured with the outcome") | guessed
    left = [column for i, column in columns.items() if i not in found | guessed]
    if any(len(set(column.cells)) > 1 for column in left):
        found |= guessed
    return dict(sorted(found.items())) if len(found) < len(columns) else {}


def _by_name(column: Column) -> str | None:
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column.name)
    name = " ".join(re.sub(r"\(.*\)|[_.\-/]", " ", name).casefold().split())
    cells = [cell for cell in column.cells if cell != ""]
    numbers = _whole_numbers(cells)
    amounts = bool(cells) and all(parse(cell).valid for cell in cells)
    if cells and 5 * sum(bool(DATE.fullmatch(key_of(cell))) for cell in cells) >= 4 * len(cells):
        return "dates"
    if cells and status_words(column):
        return "statuses"
    for role, pattern in NAMED.items():
        # A tube's ID may be its inner diameter.
        if pattern.fullmatch(name) and not (role == "ids" and amounts and numbers is None):
            return role
    if PEOPLE.fullmatch(name):
        return "operators"
    # An excerpt's serial numbers have gaps, as amounts do, but they do not come back.
    once_each = len(set(cells)) == len(cells) >= SHUFFLED
    if once_each and numbers is not None and name in OFTEN_AMOUNTS:
        once_each = bool((np.diff(numbers) > 0).all())
    spaced = amounts and (numbers is None or (_gaps(numbers) > 1 and not once_each))
    if spaced and not SERIALS.fullmatch(name):
        return None
    if REPLICATES.fullmatch(name):
        return "replicate numbers"
    return "ids" if COUNTERS.fullmatch(name) else None


def _by_cells(column: Column) -> str | None:
    cells = [cell for cell in column.cells if cell != ""]
    distinct = len(set(cells)) == len(cells)
    if 2 * sum(parse(cell).valid for cell in cells) < len(cells):
        words = np.mean([len(as_text(cell).split()) for cell in cells])
        if 2 * len(cells) <= len(column.cells) or (
            words >= PROSE and 2 * len(set(cells)) > len(cells)
        ):
            return "notes"
        # A screen may try each of a dozen solvents once, but those have no serial numbers.
        numbered = all(re.search(r"\d\W*$|^\d", as_text(cell)) for cell in cells)
        enough = SHUFFLED if numbered else 4 * SHUFFLED
        return "labels" if distinct and len(cells) >= enough else None
    if (numbers := _whole_numbers(cells)) is None or not distinct or len(cells) < IN_ORDER:
        return None
    in_order = (np.diff(numbers) == 1).all()
    return "row numbers" if in_order or (len(cells) >= SHUFFLED and _gaps(numbers) == 1) else None


def _recurs(column: Column) -> bool:
    """Return whether some cell that is filled has the same as another."""
    cells = [cell for cell in column.cells if cell != ""]
    return len(set(cells)) < len(cells)


def _whole_numbers(cells: list[Cell]) -> NDArray[np.float64] | None:
    numbers = np.array([parse(cell).with_point for cell in cells], np.float64)
    return numbers if (numbers % 1 == 0).all() else None


def _gaps(numbers: NDArray[np.float64]) -> float:
    """Return the usual gap between neighbouring values."""
    gaps = np.diff(np.unique(numbers))
    return float(np.median(gaps)) if len(gaps) else float(numbers[0])
