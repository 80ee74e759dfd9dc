"""Checks that no command overwrites results.

It is not possible to recognise results in every file that might hold them. So the rule is turned
around: a command replaces a file only if it is empty, or is what that same command writes and has
had nothing added to it.
"""

import json
from collections.abc import Sequence
from pathlib import Path

import chardet

from gpvoc.errors import DataError
from gpvoc.tables.cells import DELIMITERS, Cell, Row, as_text, key_of
from gpvoc.tables.files import readings
from gpvoc.tables.record import Table
from gpvoc.tables.sheet import cell_text

START = 4096  # A file's first so many bytes show what kind it is.
CURE = "choose another file, or delete that one if you no longer need it"


def check_place(output: Path, tables: Sequence[Path], kind: str) -> None:
    """Raise unless a path is that of a file in a folder, and not of a table that is being read."""
    for table in tables:
        if output.exists() and table.exists() and output.samefile(table):
            raise ValueError(f"the {kind} would overwrite the table {table}; choose another file.")
    if not output.parent.is_dir() or (output.exists() and not output.is_file()):
        raise ValueError(f"cannot save to {output}; expected a file in a folder that exists.")


def check_replaces_a_prior(output: Path) -> None:
    if not _start(output):
        return
    from gpvoc.gp.storage import FORMAT  # This imports torch, so it waits until it is needed.

    try:
        with output.open("rb") as file:
            is_prior = json.load(file)["format"] == FORMAT
    except (ValueError, RecursionError, KeyError, TypeError):
        is_prior = False
    if not is_prior:
        raise ValueError(f"the prior would overwrite {output}, which is not a prior; {CURE}.")


def check_replaces_a_picture(plot: Path) -> None:
    """Raise unless a file is an image. A PDF, SVG or PostScript file must be Matplotlib's own."""
    if not (start := _start(plot)):
        return
    if str(chardet.detect(start)["mime_type"]).startswith("image/"):
        return
    if not (start.startswith((b"%PDF", b"%!PS", b"<?xml")) and b"Matplotlib" in plot.read_bytes()):
        raise ValueError(f"the plot would overwrite {plot}, which is not a plot; {CURE}.")


def check_replaces_a_batch(output: Path, table: Table) -> None:
    """Raise unless a file is a batch for this table, with nothing filled in."""
    if _start(output) and (found := _added_to_batch(output, table)):
        raise ValueError(f"the batch would overwrite {output}, {found}; {CURE}.")


def _added_to_batch(path: Path, table: Table) -> str | None:
    """Return what a file holds beyond proposals for a table, in words, or None if nothing."""
    layout = table.layout
    place_of = {key_of(name): place for place, name in enumerate(layout.header)}
    rows = _rows(path, key_of(layout.header[layout.targets[0]]))
    if not rows:
        return "which may hold results, as it is not a batch of this sheet"
    (_, header), *body = rows
    proposed = {*layout.chosen, *(place for place, _ in table.derived.values())}
    if table.fidelities:
        proposed.add(table.fidelities.place)
    # A batch also copies the ids and notes of listed candidates, which the sheet still has.
    copied = {
        (place, text)
        for cells in layout.rows
        for place, cell in enumerate(cells)
        if place not in proposed and place not in layout.targets
        for text in (as_text(cell), cell_text(cell))
    }
    for number, cells in body:
        for i, cell in enumerate(cells):
            name = header[i] if i < len(header) else ""
            place = i if layout.header[i : i + 1] == [name] else place_of.get(key_of(name))
            if cell != "" and place not in proposed and (place, as_text(cell)) not in copied:
                return f"whose row {number} has {as_text(cell)!r} under {name!r}"
    return None


def _rows(path: Path, target: str) -> list[Row]:
    """Return a file's rows if it is one table whose first row names the target; else none."""

    def names_target(cells: list[Cell]) -> bool:
        return len(cells) > 1 and target in map(key_of, cells)

    tabs = []
    try:
        for name, rows in readings(path, None, []):
            first = next(rows, None)
            if first and (name not in DELIMITERS or names_target(first[1])):
                tabs.append([first, *rows])
    except DataError:
        return []
    return tabs[0] if len(tabs) == 1 and names_target(tabs[0][0][1]) else []


def _start(path: Path) -> bytes:
    """Return a file's first bytes, or none if it is empty or does not exist."""
    if not path.exists():
        return b""
    with path.open("rb") as file:
        return file.read(START)
