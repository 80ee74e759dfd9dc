"""The one reader behind `gpvoc fit`, `gpvoc suggest` and `ChoiceTree.from_table`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gpvoc.checks import check_count
from gpvoc.errors import DataError
from gpvoc.tables import settings
from gpvoc.tables.choosing import choose_settings
from gpvoc.tables.columns import Column, decimal_marks
from gpvoc.tables.errors import error_places, errors_of, stated_errors
from gpvoc.tables.fidelities import fidelity_column, fidelity_place
from gpvoc.tables.grid import Grid, read_grid
from gpvoc.tables.outcomes import outcomes_of, statuses_of, without_signs
from gpvoc.tables.questions import Question
from gpvoc.tables.record import Layout, Table
from gpvoc.tables.request import Format, Request
from gpvoc.tables.roles import Roles
from gpvoc.tables.roles.dependence import Attribute, Derived
from gpvoc.tables.roles.records import parameters_of
from gpvoc.tables.tabs import check_designs_differ


def read_table(
    path: str | os.PathLike[str], target: str | Request, columns: Sequence[str] | None, form: Format
) -> Table:
    """Read a CSV, TSV or xlsx file.

    Args:
        target: A column's name, for only the rows that have an outcome there; or a `Request`, for
            the whole sheet. The columns have the same roles either way.
        columns: The settings. By default the cells decide which columns those are.

    Raises:
        Question: If the cells cannot decide, or it is unclear which tabs to read.
    """
    if isinstance(columns, str):
        columns = [columns]
    request = target if isinstance(target, Request) else Request([[target]])
    notes: list[str] = []
    try:
        grid = read_grid(path, request, form, notes)
        errors = [grid.names[place] for place in error_places(grid, form.errors).values()]
        form = replace(form, ignore=[*form.ignore, *errors])
        if form.fidelity is not None:
            name = grid.names[fidelity_place(grid, form.fidelity)]
            if columns and name in (grid.names[place] for place in grid.places(columns)):
                raise DataError(f"{name!r} has the fidelities, so it is no setting.")
            form = replace(form, ignore=[*form.ignore, name])
        roles = choose_settings(grid, request, columns, form, notes)
        if isinstance(target, Request):
            return _table(grid, roles, form, notes)
        return _measured_table(grid, roles, form, notes)
    except Question as question:
        raise Question(f"{os.fspath(path)}: {question.doubt}", question.answers) from None
    except DataError as error:
        raise DataError(f"{os.fspath(path)}: {error}") from error.__cause__


def _measured_table(grid: Grid, roles: Roles, form: Format, notes: list[str]) -> Table:
    """Return the table of the rows that have an outcome, with a value for every setting."""
    measured = grid.measured()
    rows = [row for row, has in zip(grid.rows, measured, strict=True) if has]
    skipped = [row[0] for row, has in zip(grid.rows, measured, strict=True) if not has]
    if not rows:
        raise DataError(f"no row has an outcome under {grid.header[grid.targets[0]]!r}.")
    if skipped:
        count = "1 row has" if len(skipped) == 1 else f"{len(skipped)} rows have"
        notes.append(f"{count} no outcome and went unused, starting with row {skipped[0]}.")
    table = _table(grid._replace(rows=rows), roles, form, notes)
    return replace(table.without_blanks(), skipped=skipped)


def _table(grid: Grid, roles: Roles, form: Format, notes: list[str]) -> Table:
    """Return the values of the settings and of the targets."""
    check_count(len(roles.settings))
    chosen = grid.places(roles.settings)
    used = [*chosen, *grid.targets]
    # A row with only an id or a remark is no experiment.
    grid = grid._replace(rows=[row for row in grid.rows if any(row[1][i] != "" for i in used)])
    targets = [grid.column(place) for place in grid.targets]
    derived = [grid.column(place) for place in grid.places(list(roles.derived))]
    unused = [grid.column(place) for place in sorted(set(range(len(grid.header))) - set(used))]
    parameters = parameters_of(grid.header)
    columns = settings.explain_blanks([grid.column(place) for place in chosen], parameters, notes)

    categorical = {grid.names[place] for place in grid.places(form.categorical)}
    amounts = [
        column
        for column in columns
        if column.name not in categorical
        and settings.holds_amounts(column, column.name in parameters)
    ]
    source = grid.tabs[0].name
    places = error_places(grid, form.errors)
    errors = {own: stated_errors(grid.column(at), grid.column(own)) for own, at in places.items()}
    of_errors = {grid.names[place] for place in places.values()}
    numeric = [*amounts, *derived, *map(without_signs, targets), *errors.values()]
    marks = decimal_marks(numeric, source, form.decimal)
    outcomes = [outcomes_of(target, marks[target.name], notes) for target in targets]
    results = [numbers for numbers, _ in outcomes]

    values: dict[str, Sequence[Any]] = {}
    for column in columns:
        if column.name in marks:
            values[column.name] = settings.amounts_of(column, marks[column.name])
        else:
            values[column.name] = settings.categories_of(column, results[0], form.match_case, notes)
            if column.name not in categorical:
                settings.note_units(column, notes)
    designs = list(zip(*values.values(), strict=True))
    if len(grid.tabs) > 1 and not form.tabs:
        check_designs_differ(grid.tabs, grid.rows, designs)

    rows = [cells for _, cells in grid.rows]
    marks_by_place = dict(zip(grid.places(list(marks)), marks.values(), strict=True))
    statuses = statuses_of(targets, unused)
    fidelities = None if form.fidelity is None else fidelity_column(grid, form.fidelity, statuses)
    explained = {*of_errors, grid.names[fidelities.place]} if fidelities else of_errors
    return Table(
        names=roles.settings,
        designs=designs,
        results=results,
        limits=[limits for _, limits in outcomes],
        statuses=statuses,
        notes=notes,
        layout=Layout(source, grid.header, rows, grid.targets, chosen, marks_by_place),
        left_out={name: why for name, why in roles.left_out.items() if name not in explained},
        derived={
            column.name: (place, _rule(roles.derived[column.name], column, values, marks))
            for column, place in zip(derived, grid.places(list(roles.derived)), strict=True)
        },
        conditions=settings.conditions_of(values),
        errors={
            own: (places[own], errors_of(column, targets[0].rows, marks[column.name]))
            for own, column in errors.items()
        },
        fidelities=fidelities,
    )


def _rule(
    rule: Derived, column: Column, values: dict[str, Sequence[Any]], marks: dict[str, str | None]
) -> Derived:
    """Return a derived column's rule. That of an attribute gets its value for each option."""
    if not isinstance(rule, Attribute):
        return rule
    described = settings.descriptions_of(column, marks[column.name])
    return Attribute(rule.owner, dict(zip(values[rule.owner], described, strict=True)))
