"""What an outcome's cell may say: a number, a limit that it lay beyond, or why there is none."""

import math
import re
from collections.abc import Sequence

from gpvoc.tables.cells import Cell, as_text, key_of
from gpvoc.tables.columns import Column
from gpvoc.tables.numbers import parse

NO_OUTCOME = ("", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none")
STATUSES = dict.fromkeys(NO_OUTCOME, "open") | dict.fromkeys(("failed", "fail"), "failed")
STATUSES |= dict.fromkeys(("running", "pending"), "running")
# What a log's column of statuses may say, by the word that it stands for in an outcome's cell.
STATUS_WORDS = {
    "failed": re.compile(
        r".*fail.*|error|crash(ed)?|timed? ?out|pruned|killed|aborted|abandoned|cancell?ed|diverged"
    ),
    "running": re.compile(r"running|in progress|started"),
    "pending": re.compile(r"pending|waiting|queued"),
    "": re.compile(r"|ok|done|completed?|finished|success(ful)?|pass(ed)?|valid|planned|to ?do"),
}
SIGNED = re.compile(r"(?P<sign>[<>＜＞]=?|[≤≥~≈]|ca\.|approx\.?) ?(?P<rest>.+)", re.IGNORECASE)
SIDES = dict.fromkeys(">＞≥", 1) | dict.fromkeys("<＜≤", -1)
LIMIT = r"(l?lo[dq]|ulo[dq]|[mr]?dl|[mq]?ql|rl|min|max|(detection)?limit|range)"
# Without their spaces and periods.
BELOW = re.compile(rf"(<=?|≤|below){LIMIT}|n/?d|bdl|bl[dq]|bql|notdetected|undetect\w+|traces?")
ABOVE = re.compile(rf"(>=?|≥|above|over){LIMIT}|saturated|overflow|ovrflw|tntc|alq")
LARGEST_BATCH = 24  # pending rows that are taken to be under way, however few the others are
BEYOND = 0.1  # of the outcomes' range: how far past a limit its result is put
CURE = "correct it, or write 'failed' if the run gave no result"


def status_of(cells: Sequence[Cell], targets: Sequence[int]) -> str:
    """Return a row's status. One outcome is enough for it to be measured."""
    found = {STATUSES.get(key_of(cells[i]), "measured") for i in targets}
    return next(status for status in ("measured", "running", "failed", "open") if status in found)


def status_words(column: Column) -> list[str] | None:
    """Return a column's cells as keys of `STATUS_WORDS`, or None if it is no column of statuses."""
    words = {}
    for cell in set(column.cells):
        found = [word for word, pattern in STATUS_WORDS.items() if pattern.fullmatch(key_of(cell))]
        if not found:
            return None
        words[cell] = found[0]
    return [words[cell] for cell in column.cells]


def statuses_of(targets: Sequence[Column], others: Sequence[Column], notes: list[str]) -> list[str]:
    """Return each row's status, which its outcomes tell, or a column of statuses among the others.

    `PENDING` on most rows lists candidates, as in EDBO+.
    """
    telling = [*(column.cells for column in targets), *filter(None, map(status_words, others))]
    rows = list(zip(*telling, strict=True))
    statuses = [status_of(cells, range(len(cells))) for cells in rows]
    pending = [
        row
        for row, cells in enumerate(rows)
        if statuses[row] == "running" and "running" not in map(key_of, cells)
    ]
    if len(pending) > max(len(rows) / 2, LARGEST_BATCH):
        notes.append(
            f"{len(pending):,} of {len(rows):,} rows are pending, so they are taken as candidates; "
            "write 'running' for those that are under way."
        )
        for row in pending:
            statuses[row] = "open"
    return statuses


def is_result(cell: Cell) -> bool:
    side, number = _split(cell)
    return bool(side) or parse(number).valid


def without_signs(column: Column) -> Column:
    """Return the cells that hold a number, or should, without signs such as `<`."""
    numbers = column._replace(cells=[_split(cell)[1] for cell in column.cells])
    return numbers.at([i for i, cell in enumerate(numbers.cells) if key_of(cell) not in STATUSES])


def outcomes_of(column: Column, mark: str | None, notes: list[str]) -> list[float]:
    """Return a column's results, or NaN. One below a limit counts as half of it, as is usual."""
    column.check_calculated()
    plain = without_signs(column)
    by_row = dict(zip(plain.rows, plain.numbers(mark, CURE), strict=True))
    low, high = min(by_row.values(), default=0.0), max(by_row.values(), default=0.0)
    margin = BEYOND * (high - low or abs(high) or 1)
    values = []
    guessed = {}
    for row, cell in zip(column.rows, column.cells, strict=True):
        value = by_row.get(row, math.nan)
        if side := _split(cell)[0]:
            limit = by_row.get(row, low if side < 0 else high)
            value = limit / 2 if side < 0 < limit and low >= 0 else limit + side * margin
            guessed[as_text(cell)] = value
        values.append(value)
    if guessed:
        listed = ", ".join(f"{text!r} as {value:.3g}" for text, value in list(guessed.items())[:4])
        notes.append(f"in {column.name!r}, results beyond a limit count as low or high: {listed}.")
    return values


def _split(cell: Cell) -> tuple[int, Cell]:
    """Return the side of a limit that a cell lies on, or 0; and its number, if it has one."""
    if isinstance(cell, float):
        return 0, cell
    word = re.sub(r"[ .]", "", cell.casefold())
    if BELOW.fullmatch(word) or ABOVE.fullmatch(word):
        return -1 if BELOW.fullmatch(word) else 1, ""
    if (match := SIGNED.fullmatch(cell)) and parse(match["rest"]).valid:
        return SIDES.get(match["sign"][0], 0), match["rest"]
    return 0, cell
