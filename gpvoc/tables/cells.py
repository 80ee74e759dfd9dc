"""From a file to rows of cells: encodings, delimiters and workbooks."""

import codecs
import csv
import io
import os
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from gpvoc.errors import DataError

MAX_BYTES, MAX_UNPACKED_BYTES, MAX_CELLS = 32 * 2**20, 128 * 2**20, 2_000_000
DELIMITERS = ",;\t|"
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
FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))

Cell = str | float
Row = tuple[int, list[Cell]]  # its number in the file, and its cells up to the last filled one


class Reading(NamedTuple):
    """One way to split a file into rows: by a delimiter, or as a sheet of a workbook."""

    name: str
    rows: Iterator[Row]


def readings(path: str | os.PathLike[str], encoding: str | None, notes: list[str]) -> list[Reading]:
    with open(path, "rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise DataError(f"the file is past the limit of {MAX_BYTES // 2**20} MiB.")
    if content.startswith(b"PK\x03\x04"):
        return _sheets(content)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("this is an old or encrypted Excel file; save it as .xlsx or CSV.")
    text = _decode(content, encoding, notes)
    return [Reading(mark, _tidy(_split(text, mark))) for mark in DELIMITERS]


def as_text(cell: Cell) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else cell


def tidy_text(text: str) -> str:
    """Without stray or odd spaces, and with accents in one form."""
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFC", text.translate(INVISIBLE))
    text = " ".join(text.split())
    # The apostrophe with which `gpvoc suggest` keeps a spreadsheet from running a text.
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text


def same_text(text: str) -> str:
    """Equal for texts that differ only in case, in full-width letters or in a final period."""
    folded = text.translate(FULL_WIDTH).casefold()
    return folded.removesuffix(".").removesuffix("。").rstrip() or folded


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


def _sheets(content: bytes) -> list[Reading]:
    import openpyxl  # slow to import, and text tables do without it

    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if unpacked > MAX_UNPACKED_BYTES:
            raise DataError(
                f"the workbook unpacks past the limit of {MAX_UNPACKED_BYTES // 2**20} MiB."
            )
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except DataError:
        raise
    except Exception as error:
        raise DataError(f"this is not a readable .xlsx workbook ({error}).") from error
    return [
        Reading(f"sheet {sheet.title!r}", _tidy(_sheet_rows(sheet))) for sheet in book.worksheets
    ]


def _sheet_rows(sheet: Any) -> Iterator[tuple[int, Iterable[Any]]]:
    sheet.reset_dimensions()  # some programs record a wrong size
    try:
        yield from enumerate(sheet.iter_rows(values_only=True), 1)
    except Exception as error:
        raise DataError(f"sheet {sheet.title!r} is damaged ({error}).") from error


def _tidy(rows: Iterable[tuple[int, Iterable[Any]]]) -> Iterator[Row]:
    count = 0
    for number, raw in rows:
        cells: list[Cell] = [
            float(cell)
            if type(cell) in (int, float)
            else ""
            if cell is None
            else tidy_text(str(cell))
            for cell in raw
        ]
        count += len(cells) or 1
        if count > MAX_CELLS:
            raise DataError(f"the table passes the limit of {MAX_CELLS:,} cells at row {number}.")
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            yield number, cells
