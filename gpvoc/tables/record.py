"""A table as it was read."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gpvoc.tables.cells import Cell
from gpvoc.tables.conditions import Condition
from gpvoc.tables.derived import Derived


class Layout(NamedTuple):
    """How the file has its rows: its delimiter or sheet, and positions and marks of columns."""

    source: str
    header: list[str]
    rows: list[list[Cell]]
    targets: list[int]
    chosen: list[int]
    marks: dict[int, str | None]


@dataclass(frozen=True)
class Table:
    """The rows that have an outcome, or for a whole sheet all rows, with NaN for none.

    Attributes:
        results: For each target, every row's outcome.
        statuses: For each row, "measured", "open", "failed" or "running".
        skipped: The numbers of the rows that have none.
        notes: What the user should know about how the file was read.
        left_out: What each column holds that was taken for no setting.
        derived: The columns that follow from the settings, with their positions in the file.
        conditions: When each setting applies that is blank in some rows, and None in `designs`.
    """

    names: list[str]
    designs: list[tuple[Any, ...]]
    results: list[list[float]]
    skipped: list[int]
    notes: list[str]
    statuses: list[str]
    layout: Layout
    left_out: dict[str, str]
    derived: dict[str, tuple[int, Derived]] = field(default_factory=dict)
    conditions: dict[str, Condition] = field(default_factory=dict)

    @property
    def outcomes(self) -> list[float]:
        return self.results[0]

    def columns(self) -> dict[str, list[Any]]:
        """Return the values of each setting, row by row."""
        return {name: [design[i] for design in self.designs] for i, name in enumerate(self.names)}

    def choices(self) -> dict[str, list[Hashable]]:
        """Return the distinct values of each column, in order."""
        return {name: sorted({d[i] for d in self.designs}) for i, name in enumerate(self.names)}
