"""From a file to rows of cells: its encoding and its delimiter."""

import codecs
import csv
import io
import os
from collections.abc import Iterable, Iterator
from typing import Any

from gpvoc.errors import DataError
from gpvoc.tables.cells import DELIMITERS, Reading, tidy_rows
from gpvoc.tables.workbook import sheets

MAX_BYTES = 32 * 2**20
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# For bytes that are not UTF-8. Latin-1 fills the five gaps, so that different bytes stay different.
WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def readings(path: str | os.PathLike[str], encoding: str | None, notes: list[str]) -> list[Reading]:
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
    encoding = encoding or next((name for mark, name in MARKS if content.startswith(mark)), None)
    start = content[:4096]
    if encoding is None and start.count(0) > len(start) / 8:  # UTF-16 without its mark
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"there is no encoding {encoding!r}; try cp1252 or utf-8.") from None
    except UnicodeDecodeError as error:
        row = content.count(b"\n", 0, error.start) + 1
        if encoding:
            raise DataError(f"row {row} is not {encoding}; name the file's encoding.") from None
        text = content.decode("utf-8", "surrogateescape").translate(WINDOWS_1252)
        notes.append(
            f"row {row} is not UTF-8, so such bytes were read as Windows-1252; "
            "if names look wrong, name its encoding."
        )
    text = text.rstrip("\0").removeprefix("\ufeff")
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(f"row {row} has a NUL byte, so this is not a text table or a workbook.")
    return text


def _split(text: str, delimiter: str) -> Iterator[tuple[int, Iterable[Any]]]:
    exhausted = False

    def lines() -> Iterator[str]:
        nonlocal exhausted
        yield from io.StringIO(text, newline="")
        exhausted = True

    reader, number = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if exhausted:
                raise csv.Error("a quotation mark is never closed")
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"row {number} cannot be read: {error}.") from None
