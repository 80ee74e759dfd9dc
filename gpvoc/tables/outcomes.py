"""What an outcome's cell may say: a number, a limit that it lay beyond, or why there is none."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from gpvoc.tables.cells import Cell, as_text, key_of
from gpvoc.tables.columns import Column
from gpvoc.tables.numbers import parse

NO_OUTCOME = ("", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none")
STATUSES = dict.fromkeys(NO_OUTCOME, "open") | dict.fromkeys(("failed", "fail"), "failed")
STATUSES |= {"running": "running", "pending": "pending"}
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
BEYOND = 0.1  # of the outcomes' range: how far past a limit its result is put
CURE = "correct it, or write 'failed' if the run gave no result"


class Limit(NamedTuple):
    """A result that is known only to lie below or above some value.

    Attributes:
        side: -1 for below, and +1 for above.
        value: None if the cell does not give it, as in `<LOD`.
        text: The cell as it is written.
    """

    side: int
    value: float | None
    text: str


def status_of(cells: Sequence[Cell], targets: Sequence[int]) -> str:
    """Return a row's status. One outcome is enough for it to be measured."""
    found = {STATUSES.get(key_of(cells[i]), "measured") for i in targets}
    return min(found, key=("measured", "running", "pending", "failed", "open").index)


def status_word(cell: Cell) -> str | None:
    """Return the key of `STATUS_WORDS` that a cell matches, or None if it is no status."""
    matching = (word for word, pattern in STATUS_WORDS.items() if pattern.fullmatch(key_of(cell)))
    return next(matching, None)


def statuses_of(targets: Sequence[Column], others: Sequence[Column]) -> list[str]:
    """Return each row's status, which its outcomes tell, or a column of statuses among others."""
    telling: list[Sequence[Cell]] = [column.cells for column in targets]
    for column in others:
        if all(status_word(cell) is not None for cell in set(column.cells)):
            words = {cell: status_word(cell) or "" for cell in set(column.cells)}
            telling.append([words[cell] for cell in column.cells])
    return [status_of(cells, range(len(cells))) for cells in zip(*telling, strict=True)]


def is_result(cell: Cell) -> bool:
    side, number = _split(cell)
    return bool(side) or parse(number).valid


def without_signs(column: Column) -> Column:
    """Return a column without signs such as `<`, and blank where no number is to be expected."""
    numbers = (_split(cell)[1] for cell in column.cells)
    return column._replace(cells=["" if key_of(cell) in STATUSES else cell for cell in numbers])


def outcomes_of(
    column: Column, mark: str | None, notes: list[str]
) -> tuple[list[float], dict[int, Limit]]:
    """Return a column's results, with NaN for none, and the limits among them by their index.

    A model needs a number for a limit too. A result below one counts as half of it, as is usual,
    and any other as lying a little beyond it.
    """
    column.check_calculated()
    plain = without_signs(column)
    numbers = plain.filled().numbers(mark, CURE)
    low = min(numbers, default=0.0)
    high = max(numbers, default=0.0)
    margin = BEYOND * (high - low or abs(high) or 1)
    following = iter(numbers)
    values = []
    limits = {}
    for index, cell in enumerate(column.cells):
        written = None if plain.cells[index] == "" else next(following)
        if side := _split(cell)[0]:
            limits[index] = Limit(side, written, as_text(cell))
            if written is None:
                written = low if side < 0 else high
            values.append(
                written / 2 if side < 0 < written and low >= 0 else written + side * margin
            )
        else:
            values.append(math.nan if written is None else written)
    if guessed := {limit.text: values[index] for index, limit in limits.items()}:
        listed = ", ".join(f"{text!r} as {value:.3g}" for text, value in list(guessed.items())[:4])
        notes.append(f"in {column.name!r}, results beyond a limit count as low or high: {listed}.")
    return values, limits


def _split(cell: Cell) -> tuple[int, Cell]:
    """Return the side of a limit that a cell lies on, or 0; and its number, if it has one."""
    if isinstance(cell, float) or parse(cell).valid:
        return 0, cell
    word = re.sub(r"[ .]", "", cell.casefold())
    if BELOW.fullmatch(word) or ABOVE.fullmatch(word):
        return -1 if BELOW.fullmatch(word) else 1, ""
    if (match := SIGNED.fullmatch(cell)) and parse(match["rest"]).valid:
        return SIDES.get(match["sign"][0], 0), match["rest"]
    return 0, cell
