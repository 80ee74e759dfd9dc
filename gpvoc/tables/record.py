"""A table as it was read."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from gpvoc.tables.cells import Cell
from gpvoc.tables.conditions import Condition
from gpvoc.tables.fidelities import FidelityColumn
from gpvoc.tables.outcomes import Limit
from gpvoc.tables.roles.dependence import Derived
from gpvoc.tables.settings import NONE


class Layout(NamedTuple):
    """How the file has its rows, so that new ones can be written like them.

    Attributes:
        source: Its delimiter, or the title of its first tab.
        targets: The positions of the targets in the header.
        chosen: The positions of the settings.
        marks: The decimal mark of each column of numbers, by its position; None if it is unclear.
    """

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
        names: The settings.
        designs: For each row, the value of each setting, or None where it does not apply.
        results: For each target, every row's outcome.
        limits: For each target, the results such as `<0.5`, by the index of their row.
        statuses: For each row, "measured", "open", "failed", "running" or "pending".
        notes: What the user should know about how the file was read.
        left_out: What each column holds that is no setting.
        derived: The columns that follow from the settings, with their positions in the file.
        conditions: When each setting applies that is blank in some rows.
        skipped: The numbers of the rows that were left out for having no outcome.
        errors: By a target's position, that of its standard errors, and every row's error or NaN.
        fidelities: The rows' fidelities, if the user has named their column.
    """

    names: list[str]
    designs: list[tuple[Any, ...]]
    results: list[list[float]]
    limits: list[dict[int, Limit]]
    statuses: list[str]
    notes: list[str]
    layout: Layout
    left_out: dict[str, str]
    derived: dict[str, tuple[int, Derived]]
    conditions: dict[str, Condition]
    skipped: list[int] = field(default_factory=list)
    errors: dict[int, tuple[int, list[float]]] = field(default_factory=dict)
    fidelities: FidelityColumn | None = None

    @property
    def outcomes(self) -> list[float]:
        return self.results[0]

    def fidelity(self, row: int) -> str | None:
        return self.fidelities.names[row] if self.fidelities else None

    def counts(self, row: int) -> bool:
        """Return whether a row has an outcome, and that is not of a cheap fidelity."""
        in_full = not self.fidelities or self.fidelity(row) == self.fidelities.full
        return in_full and self.statuses[row] == "measured"

    def columns(self) -> dict[str, list[Any]]:
        """Return the values of each setting, row by row."""
        return {name: [design[i] for design in self.designs] for i, name in enumerate(self.names)}

    def choices(self) -> dict[str, list[Hashable]]:
        """Return the distinct values of each column, in order."""
        return {name: sorted({d[i] for d in self.designs}) for i, name in enumerate(self.names)}

    def completed(self, design: tuple[Any, ...]) -> Mapping[str, Any]:
        """Return a design's settings by name, and then the columns that follow from them."""
        named = dict(zip(self.names, design, strict=True))

        def compute(name: str) -> None:
            if name not in named:
                rule = self.derived[name][1]
                for term in rule.terms:
                    compute(term)
                named[name] = rule.value(named)

        for name in self.derived:
            compute(name)
        return named

    def without_blanks(self) -> "Table":
        """Return the table with a value for each setting that does not apply.

        It gets its middle number, as it does among a search's features, or the option "none".
        """
        if not self.conditions:
            return self
        columns = self.columns()
        for name in self.conditions:
            options = sorted(set(columns[name]) - {None})
            filler = NONE if isinstance(options[0], str) else options[len(options) // 2]
            columns[name] = [filler if value is None else value for value in columns[name]]
            self.notes.append(f"where {name!r} does not apply, it is taken as {filler!r}.")
        return replace(self, designs=list(zip(*columns.values(), strict=True)), conditions={})
