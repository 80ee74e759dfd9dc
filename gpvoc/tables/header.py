"""Finding a table's header in a file, and a column in the header."""

import statistics
from collections.abc import Iterable, Sequence
from itertools import chain, islice
from typing import NamedTuple

from gpvoc.errors import DataError
from gpvoc.tables.cells import DELIMITERS, Cell, Reading, Row, Uncalculated, as_text, key_of
from gpvoc.tables.outcomes import STATUSES, is_result

HEADER_WITHIN = 100  # filled rows from the top


class Headed(NamedTuple):
    """A reading of a file in which a row names the target: that row, and the rows below it."""

    name: str
    header: list[str]
    body: Iterable[Row]


def find_headers(candidates: list[Reading], spellings: Sequence[str]) -> list[Headed]:
    """Return every tab that has the target, or a text file as its best delimiter splits it.

    Args:
        spellings: The names that the target may have, the likeliest last.
    """
    keys = set(map(key_of, spellings))
    found = []
    tops: list[list[Cell]] = []
    legends = []
    fault = None
    for name, rows in candidates:
        try:
            top = list(islice(rows, HEADER_WITHIN))
        except DataError as error:
            if name not in DELIMITERS:  # A damaged tab may hold results.
                raise
            fault = fault or error  # It may only be the wrong delimiter.
            continue
        tops += [cells for _, cells in top[:10]]
        if (at := _header_row([cells for _, cells in top], keys)) is not None:
            header = [as_text(cell) for cell in top[at][1]]
            found.append(Headed(name, header, chain(top[at + 1 :], rows)))
            if _only_mentions(top[at:], keys):
                legends.append(name)
    if not found:
        widest = max(tops, key=len, default=None)
        if fault or not widest:
            raise fault or DataError("the file is empty.")
        raise DataError(
            f"no header row has the column {spellings[-1]!r} and another; found {widest[:30]}."
        )
    if found[0].name in DELIMITERS:
        return [max(found, key=lambda reading: len(reading.header))]
    return [tab for tab in found if tab.name not in legends] or found


def _only_mentions(rows: list[Row], keys: set[str]) -> bool:
    """Return whether only words stand below a target's name, as in a tab that is a legend."""
    place = next(i for i, cell in enumerate(rows[0][1]) if key_of(cell) in keys)
    below = [cells[place] for _, cells in rows[1:] if place < len(cells)]
    words = [cell for cell in below if key_of(cell) not in STATUSES]
    has_results = any(is_result(cell) or isinstance(cell, Uncalculated) for cell in words)
    return len(set(words)) > 2 and not has_results


def _header_row(rows: list[list[Cell]], keys: set[str]) -> int | None:
    """Return the index of the row that is the header, if any row names the target."""
    naming = [
        i for i, row in enumerate(rows) if len(row) > 1 and not keys.isdisjoint(map(key_of, row))
    ]
    if not naming:
        return None
    # A title may name the target too, but it is not as wide as the data.
    width = statistics.mode(map(len, rows[naming[0] + 1 :] or rows))
    at = next((i for i in naming if len(rows[i]) >= width), naming[0])
    # Under a row of group headings, a target that is merged over both rows is named twice.
    if at + 1 in naming and rows[at + 1].count("") < rows[at].count(""):
        return at + 1
    return at


def target_position(header: list[str], spellings: Sequence[str]) -> int:
    """Return the column of the first of a target's spellings that the header has."""
    keys = set(map(key_of, header))
    return position(header, next((s for s in spellings if key_of(s) in keys), spellings[-1]))


def position(header: list[str], name: str) -> int:
    """Return the column of a name; failing that, of that name in another letter case."""
    matches = [i for i, other in enumerate(header) if other == name]
    matches = matches or [i for i, other in enumerate(header) if key_of(other) == key_of(name)]
    if len(matches) > 1:
        raise DataError(
            f"the header has {name!r} {len(matches)} times; give each column its own name."
        )
    if not matches:
        raise DataError(f"there is no column {name!r}; the header has {header[:30]}.")
    return matches[0]
