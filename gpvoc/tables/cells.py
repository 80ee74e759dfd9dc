"""Cells, and the forms of their text that count as the same."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from gpvoc.errors import DataError

MAX_CELLS = 2_000_000
DELIMITERS = (",", ";", "\t", "|")
FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))

Cell = str | float
Row = tuple[int, list[Cell]]  # its number in the file, and its cells up to the last filled one


class Reading(NamedTuple):
    """One way to split a file into rows: by a delimiter, or as a tab of a workbook.

    Attributes:
        name: The delimiter, or the title of the tab.
    """

    name: str
    rows: Iterator[Row]


class Formatted(float):
    """A workbook's number, with the format that it is shown in."""

    number_format = "General"

    @classmethod
    def of(cls, value: float, number_format: str) -> "Formatted":
        number = cls(value)
        number.number_format = number_format
        return number

    @property
    def percent(self) -> bool:
        """Whether 0.2 is shown as 20%. A sign in quotes or after a backslash is only text."""
        return "%" in re.sub(r'"[^"]*"|\\.', "", self.number_format)


class Stored(str):
    """The text of a workbook's date or truth value, with the value itself and its format."""

    value: Any = None
    number_format = "General"


class Uncalculated(str):
    """A workbook's formula that was saved without its value."""


def as_text(cell: Cell) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else cell


def tidy_text(text: str) -> str:
    """Return text without stray or odd spaces, and with accents in one form."""
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFC", text.translate(INVISIBLE))
    text = " ".join(text.split())
    # The apostrophe with which `gpvoc suggest` keeps a spreadsheet from running a text.
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text


def same_text(text: str) -> str:
    """Return a key that ignores case, full-width letters and a final period."""
    folded = text.translate(FULL_WIDTH).casefold()
    return folded.removesuffix(".").removesuffix("。").rstrip() or folded


def key_of(cell: Cell) -> str:
    return tidy_text(as_text(cell)).casefold()


def tidy_rows(rows: Iterable[tuple[int, Iterable[Any]]]) -> Iterator[Row]:
    """Yield the rows that are not empty, without the empty cells at their ends."""
    count = 0
    for number, raw in rows:
        cells: list[Cell] = [tidy_text(cell) if type(cell) is str else cell for cell in raw]
        count += len(cells) or 1
        if count > MAX_CELLS:
            raise DataError(f"the table passes the limit of {MAX_CELLS:,} cells at row {number}.")
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            yield number, cells
