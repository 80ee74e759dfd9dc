"""From a file to its rows of experiments, as cells under one header."""

import os
from collections.abc import Sequence
from typing import NamedTuple

from gpvoc.errors import DataError
from gpvoc.tables.cells import Row
from gpvoc.tables.columns import Column
from gpvoc.tables.files import readings
from gpvoc.tables.header import Headed, find_headers, position, target_position
from gpvoc.tables.outcomes import status_of
from gpvoc.tables.request import Format, Request
from gpvoc.tables.rows import experiments
from gpvoc.tables.tabs import check_are_rounds, joined, named_tabs


class Grid(NamedTuple):
    """A file's experiments, as cells of which nothing is known yet but the targets.

    Attributes:
        tabs: The tabs that they are from. A text file has one, named after its delimiter.
        targets: The positions of the targets in the header.
    """

    tabs: list[Headed]
    header: list[str]
    rows: list[Row]
    targets: list[int]

    @property
    def names(self) -> list[str]:
        return [name or f"column {i + 1}" for i, name in enumerate(self.header)]

    def places(self, wanted: Sequence[str]) -> list[int]:
        """Return the positions of some columns, or raise if a name is missing or comes twice."""
        names = self.names
        return [position(names, name) for name in wanted]

    def column(self, place: int) -> Column:
        name = self.header[place] or f"column {place + 1}"
        numbers = [number for number, _ in self.rows]
        return Column(name, numbers, [cells[place] for _, cells in self.rows])

    def measured(self) -> list[bool]:
        """Return whether each row has an outcome."""
        return [status_of(cells, self.targets) == "measured" for _, cells in self.rows]


def read_grid(
    path: str | os.PathLike[str], request: Request, form: Format, notes: list[str]
) -> Grid:
    """Return the rows of experiments from every tab that belongs to the table."""
    candidates = named_tabs(readings(path, form.encoding, notes), form.tabs)
    tabs = find_headers(candidates, request.targets[0])
    if len(tabs) < len(candidates) and form.tabs:
        lacking = next(tab.name for tab in candidates if tab.name not in (t.name for t in tabs))
        raise DataError(f"the tab {lacking!r} has no column {request.targets[0][-1]!r}.")
    if not form.tabs:
        check_are_rounds(tabs)

    def targets_in(header: list[str]) -> list[int]:
        return list(dict.fromkeys(target_position(header, names) for names in request.targets))

    bodies = [experiments(tab, targets_in(tab.header), notes) for tab in tabs]
    header, rows = joined(tabs, bodies, notes)
    return Grid(tabs, header, rows, targets_in(header))
