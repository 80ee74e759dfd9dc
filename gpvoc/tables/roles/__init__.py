"""Deciding which of a sheet's columns are settings, from the evidence in their cells.

Every column starts as a setting, and three kinds are then taken away:

1. `records`: dates, statuses, indexes, labels and notes. Also a target's folds: see `targets`.
2. `dependence`: columns that follow exactly from others. A proposal has these filled in.
3. `readings`: results other than the target, found as one block by their `signs`.

A column that may be a setting is never dropped. If the evidence is not enough, the user is asked.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from gpvoc.errors import DataError
from gpvoc.tables.roles.dependence import (
    Derived,
    Total,
    derived_columns,
    group_labels,
    sources_of,
)
from gpvoc.tables.roles.profile import Mask, Profile
from gpvoc.tables.roles.readings import find_readings
from gpvoc.tables.roles.records import (
    counters,
    evident_record,
    export_of,
    likely_record,
    parameters_of,
)
from gpvoc.tables.roles.sides import Sides
from gpvoc.tables.roles.targets import parts_of_targets
from gpvoc.tables.roles.verdicts import Verdict, doubt, left_out


class Roles(NamedTuple):
    """The role of each column, by its name. All of these are in the sheet's order.

    Attributes:
        settings: The free settings, and any plain sum of them that the user limits.
        derived: The rule by which each column follows from the settings.
        left_out: What each other column holds.
        doubts: Why each column that might be a setting might also be none.
    """

    settings: list[str]
    derived: dict[str, Derived]
    left_out: dict[str, str]
    doubts: dict[str, str]


def roles_of(
    columns: list[Profile],
    targets: Sequence[Profile],
    measured: Mask,
    kept: Collection[str],
    header: Sequence[str],
) -> Roles:
    """Return the role of each column that is no target.

    Args:
        measured: `[rows]`, true where a row has an outcome.
        kept: The columns that the user has spoken of as settings.
        header: The sheet's whole header, which may show that a tuning library wrote it.
    """
    export = export_of(header)
    parameters = parameters_of(header)
    sure = {*kept, *parameters}
    verdicts: dict[str, Verdict] = {}

    def remaining() -> list[Profile]:
        return [column for column in columns if column.name not in verdicts]

    def accept(found: dict[str, Verdict]) -> None:
        """Note some verdicts, unless they would leave nothing to vary."""
        found = {name: verdict for name, verdict in found.items() if name not in sure}
        if any(column.varies for column in remaining() if column.name not in found):
            verdicts.update(found)

    evident = {c.name: evident_record(c, export) for c in columns if c.name not in sure}
    verdicts.update({name: verdict for name, verdict in evident.items() if verdict})
    if not remaining():  # The user would not ask about a sheet without settings.
        verdicts.clear()
    accept(parts_of_targets(remaining(), targets))
    varying = [column for column in remaining() if column.varies]
    sides = Sides(varying, targets)
    likely = {c.name: likely_record(c, len(varying) - 1, sides.is_far(c)) for c in remaining()}
    accept({name: verdict for name, verdict in likely.items() if verdict})
    near = Sides([column for column in remaining() if column.varies], targets).near
    accept({label.name: left_out("labels of combinations") for label in group_labels(near)})

    # A ratio of two settings has every sign of a reading, so such columns are set aside first.
    candidates = remaining()
    sources = {*sure, *(column.name for column in near)}
    derived = derived_columns(candidates, sources, sure)
    free = [c for c in candidates if c.varies and c.name not in derived]
    accept(find_readings(free, targets, sure, measured))
    accept(counters([column for column in remaining() if column in near and column in free]))
    for column in remaining():
        inherited = [verdicts[n] for n in sources_of(column.name, derived) if n in verdicts]
        if inherited and all(verdict.certain for verdict in inherited) and not column.is_round:
            accept({column.name: left_out("measured")})
        elif inherited:
            accept({column.name: doubt(f"it {derived[column.name].role}")})
    if len(remaining()) < len(candidates):
        derived = derived_columns(remaining(), sources, sure)

    derived = {name: rule for name, rule in derived.items() if name not in parameters}
    for name in (name for name in kept if name in derived):
        rule = derived[name]
        if not (isinstance(rule, Total) and rule.is_plain):
            raise DataError(
                f"{name!r} {rule.role}, so it cannot be set; give limits for those instead, "
                "or name each setting with --column."
            )
    ordered = [(c.name, verdicts[c.name]) for c in columns if c.name in verdicts]
    return Roles(
        [c.name for c in remaining() if c.name in sure or c.name not in derived],
        {column.name: derived[column.name] for column in columns if column.name in derived},
        {name: verdict.reason for name, verdict in ordered if verdict.certain},
        {name: verdict.reason for name, verdict in ordered if not verdict.certain},
    )
