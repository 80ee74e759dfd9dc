"""Finding a table's header in a file, and a column in the header."""

import statistics
from collections.abc import Iterable, Sequence
from itertools import chain, islice

from gpvoc.errors import DataError
from gpvoc.tables.cells import DELIMITERS, Cell, Reading, Row, as_text, key_of

HEADER_WITHIN = 100  # filled rows from the top


def find_header(
    candidates: list[Reading], spellings: Sequence[str], notes: list[str]
) -> tuple[str, list[str], Iterable[Row]]:
    """Return the reading in which a row names the target, that row, and the rows below it.

    Args:
        spellings: The names that the target may have, the likeliest last.
    """
    keys, target = set(map(key_of, spellings)), spellings[-1]
    found = []
    tops: list[list[Cell]] = []
    fault = None
    for name, rows in candidates:
        try:
            top = list(islice(rows, HEADER_WITHIN))
        except DataError as error:  # it may only be the wrong delimiter
            fault = fault or error
            continue
        tops += [cells for _, cells in top[:10]]
        naming = [
            i
            for i, (_, cells) in enumerate(top)
            if len(cells) > 1 and not keys.isdisjoint(map(key_of, cells))
        ]
        if naming:  # a title may name the target too, but it is not as wide as the data
            width = statistics.mode(len(cells) for _, cells in top[naming[0] + 1 :] or top)
            at = next((i for i in naming if len(top[i][1]) >= width), naming[0])
            found.append((name, [as_text(cell) for cell in top[at][1]], chain(top[at + 1 :], rows)))
    if not found:
        widest = max(tops, key=len, default=None)
        if fault or not widest:
            raise fault or DataError("the file is empty.")
        raise DataError(
            f"no header row has the column {target!r} and another; found {widest[:30]}."
        )
    if found[0][0] in DELIMITERS:
        return max(found, key=lambda reading: len(reading[1]))
    if len(found) > 1:
        notes.append(
            f"{len(found)} sheets have the column {target!r}; only {found[0][0]} was read."
        )
    return found[0]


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
