"""The column that says at which fidelity each row was measured."""

from collections.abc import Sequence
from typing import NamedTuple

from gpvoc.errors import DataError, ProblemError
from gpvoc.problem.fidelities import Fidelities
from gpvoc.tables.cells import Cell, key_of, tidy_text
from gpvoc.tables.grid import Grid
from gpvoc.tables.numbers import parse

FORM = "COLUMN=NAME:COST,NAME:COST, with the fidelity that counts last"


class FidelityColumn(NamedTuple):
    """A sheet's fidelities.

    Attributes:
        place: The column's position in the header.
        costs: By name, in the user's order.
        names: Each row's fidelity; None for a candidate that names none.
        cells: How the sheet spells each name, or else how the user has.
    """

    place: int
    costs: dict[str, float]
    names: list[str | None]
    cells: dict[str, Cell]

    @property
    def full(self) -> str:
        return list(self.costs)[-1]


def fidelity_place(grid: Grid, option: str) -> int:
    """Return the position of the column that `--fidelity` names."""
    (place,) = grid.places([_split(grid, option)[0]])
    if place in grid.targets:
        raise DataError(f"--fidelity {option}: that is a target; name the fidelities' column.")
    return place


def fidelity_column(grid: Grid, option: str, statuses: Sequence[str]) -> FidelityColumn:
    """Read the column. Every row that has been run, or is running, must name its fidelity."""
    place = fidelity_place(grid, option)
    costs = _costs(_split(grid, option)[1], option)
    column = grid.column(place)
    name_of = {_key(name): name for name in costs}
    names = [name_of.get(_key(cell)) for cell in column.cells]
    for index, (name, cell, status) in enumerate(zip(names, column.cells, statuses, strict=True)):
        if name is None and (cell != "" or status != "open"):
            raise column.fault(index, f"but its fidelity should be one of {', '.join(costs)}")
    cells: dict[str, Cell] = {name: name for name in costs}
    cells |= {name: cell for name, cell in zip(names, column.cells, strict=True) if name}
    return FidelityColumn(place, costs, names, cells)


def _split(grid: Grid, option: str) -> tuple[str, str]:
    """Return the column's name and the rest. Either may hold an equals sign."""
    cuts = [at for at, character in enumerate(option) if character == "="]
    if not cuts:
        raise DataError(f"--fidelity {option}: expected {FORM}.")
    known = set(map(key_of, grid.header))
    at = next((cut for cut in cuts if key_of(option[:cut]) in known), cuts[0])
    return option[:at], option[at + 1 :]


def _costs(text: str, option: str) -> dict[str, float]:
    costs: dict[str, float] = {}
    for part in text.split(";" if ";" in text else ","):
        name, _, cost = map(tidy_text, part.rpartition(":"))
        number = parse(cost)
        value = number.with_comma if "," in cost else number.with_point
        if not name or value is None:
            raise DataError(
                f"--fidelity {option}: {part.strip()!r} is not NAME:COST; expected {FORM}."
            )
        if _key(name) in map(_key, costs):
            raise DataError(f"--fidelity {option}: {name!r} comes twice.")
        costs[name] = float(value)
    try:
        Fidelities.of(costs, "--fidelity")
    except ProblemError as error:
        raise DataError(str(error)) from None
    return costs


def _key(cell: Cell) -> str | float:
    """Return what a name and its cells have in common, so that 10 is 10.0, and Fine is fine."""
    number = parse(cell)
    value = number.with_comma if number.with_point is None else number.with_point
    if value is None:
        return key_of(cell)
    return float(f"{value / 100 if str(cell).endswith('%') else value:.12g}")
