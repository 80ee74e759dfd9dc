"""From a file to rows of cells: its encoding and its delimiter."""

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator
from typing import Any

import chardet

from gpvoc.errors import DataError
from gpvoc.tables.cells import DELIMITERS, Reading, tidy_rows
from gpvoc.tables.workbook import sheets

MAX_BYTES = 32 * 2**20
# Spreadsheets are saved in these. Offered all that it knows, chardet takes "°C" for Chinese.
ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1250", "cp1251", "cp1252", "cp1253", "cp932", "cp949", "gb18030"),
)


def readings(path: str | os.PathLike[str], encoding: str | None, notes: list[str]) -> list[Reading]:
    """Return a workbook's tabs, or a text file as each of the delimiters would split it."""
    with open(path, "rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise DataError(f"the file is past the limit of {MAX_BYTES // 2**20} MiB.")
    if content.startswith(b"PK\x03\x04"):
        return sheets(content)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("this is an old or encrypted Excel file; save it as .xlsx or CSV.")
    text = _decode(content, encoding, notes)
    return [Reading(mark, tidy_rows(_split(text, mark))) for mark in DELIMITERS]


def _decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    is_guessed = encoding is None
    if encoding is None:
        guess = chardet.detect(content, max_bytes=MAX_BYTES, include_encodings=ENCODINGS)
        encoding = guess["encoding"]
        if encoding is None:
            raise DataError("this is not a text table or a workbook.")
    try:
        text = content.decode(encoding)
    except LookupError:
        raise DataError(f"there is no encoding {encoding!r}; try cp1252 or utf-8.") from None
    except UnicodeDecodeError as error:
        row = content.count(b"\n", 0, error.start) + 1
        raise DataError(f"row {row} is not {encoding}; name the file's encoding.") from None
    text = text.removeprefix("\ufeff")
    # Code pages are told apart only by which letters are likely, so the user is shown the guess.
    if is_guessed and not (text.isascii() or encoding.lower().startswith("utf")):
        word = next(word for word in re.split(r"[ ,;|\t\r\n]", text) if not word.isascii())
        notes.append(
            f"the file was read as {encoding}, which gives {word[:30]!r}; "
            "if that is wrong, name its encoding."
        )
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(f"row {row} has a NUL byte, so this is not a text table or a workbook.")
    return text


def _split(text: str, delimiter: str) -> Iterator[tuple[int, Iterable[Any]]]:
    """Yield the number and the cells of each row. `csv` alone would accept an open quotation."""
    exhausted = False

    def lines() -> Iterator[str]:
        nonlocal exhausted
        yield from io.StringIO(text, newline="")
        exhausted = True

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if exhausted:
                raise csv.Error("a quotation mark is never closed")
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"row {number} cannot be read: {error}.") from None
