"""Which of a whole sheet's columns are free settings, and when each applies."""

from dataclasses import replace

from gpvoc.errors import DataError
from gpvoc.tables.conditions import condition_of
from gpvoc.tables.derived import Derived, attributes, restatements, totals
from gpvoc.tables.record import Table

NAMED_COLUMNS = 24  # in one warning


def without_derived(table: Table, kept: set[str]) -> Table:
    """Return a sheet without the settings that follow from others, or that restate a target."""
    columns, left_out = table.columns(), dict(table.left_out)
    for outcomes in table.results:
        found = {name: role for name, role in restatements(columns, outcomes) if name not in kept}
        if any(len(set(values)) > 1 for name, values in columns.items() if name not in found):
            columns = {name: values for name, values in columns.items() if name not in found}
            left_out |= found
    derived: dict[str, Derived] = dict(attributes(columns, kept))
    for name, total in totals({n: v for n, v in columns.items() if n not in derived}).items():
        if name not in kept or total.is_plain:  # a sum that the user limits is still that sum
            derived[name] = total
    if roles := left_out | {name: rule.role for name, rule in derived.items() if name not in kept}:
        table.notes.insert(0, _left_out_note(roles))
    position_of = dict(zip(table.names, table.layout.chosen, strict=True))
    names = [name for name in columns if name in kept or name not in derived]
    return replace(
        table,
        names=names,
        designs=list(zip(*(columns[name] for name in names), strict=True)),
        layout=table.layout._replace(chosen=[position_of[name] for name in names]),
        left_out=left_out,
        derived={name: (position_of[name], rule) for name, rule in derived.items()},
    )


def _left_out_note(roles: dict[str, str]) -> str:
    listed = [f"{name!r} ({role})" for name, role in roles.items()]
    more = f" and {len(listed) - NAMED_COLUMNS} more" if listed[NAMED_COLUMNS:] else ""
    return (
        f"left out as no settings: {', '.join(listed[:NAMED_COLUMNS])}{more}; "
        "to overrule that, name each setting with --column."
    )


def with_conditions(table: Table) -> Table:
    """Return a sheet with the condition of each setting that has blanks."""
    columns, conditions = table.columns(), {}
    for name in (name for name, values in columns.items() if None in values):
        filled = [value is not None for value in columns[name]]
        others = {other: values for other, values in columns.items() if other != name}
        if (condition := condition_of(filled, others, chance=1.0)) is None:
            raise DataError(
                f"{name!r} is blank in some rows, and no setting shows which; fill it in."
            )
        conditions[name] = condition
    return replace(table, conditions=conditions)
