"""Choosing the settings: by the user's word, else by the cells, else by asking."""

from collections.abc import Sequence

import numpy as np

from gpvoc.errors import DataError
from gpvoc.tables.cells import Uncalculated
from gpvoc.tables.columns import RECALCULATE
from gpvoc.tables.grid import Grid
from gpvoc.tables.header import position
from gpvoc.tables.questions import Answer, Question
from gpvoc.tables.request import Format, Request
from gpvoc.tables.roles import Roles, roles_of
from gpvoc.tables.roles.profile import Profile

NAMED_COLUMNS = 24  # One message names at most so many columns.


def choose_settings(
    grid: Grid, request: Request, wanted: Sequence[str] | None, form: Format, notes: list[str]
) -> Roles:
    """Return the roles that the user has given the columns, or else those that the cells show."""
    names = grid.names
    ignored = [names[position(names, name)] for name in form.ignore]
    categorical = {names[position(names, name)] for name in form.categorical}
    if wanted is None:
        offered = [names[place] for place in _filled_columns(grid, notes)]
    else:
        offered = list(dict.fromkeys(names[position(names, name)] for name in wanted))
    for name in (names[place] for place in grid.targets):
        if name in offered or name in ignored:
            raise DataError(f"{name!r} is the target, so it is neither a setting nor ignored.")
    offered = [name for name in offered if name not in ignored]
    if not offered:
        raise DataError(
            f"there is no column but {names[grid.targets[0]]!r} to describe the design."
        )
    left_out = dict.fromkeys(ignored, "as asked")
    if wanted is not None:
        return Roles(offered, {}, left_out, {})

    def profile(place: int) -> Profile:
        return Profile.of(grid.column(place), place, form.decimal)

    profiles = [profile(place) for place in grid.places(offered)]
    targets = [profile(place) for place in grid.targets]
    measured = np.array(grid.measured(), bool)
    kept = categorical | set(filter(request.mentions, offered))
    roles = roles_of(profiles, targets, measured, kept, grid.header)
    if roles.doubts:
        # Leaving these out may cast doubt on others. All are named now, so that one answer will do.
        doubts: dict[str, str] = {}
        further = roles.doubts
        while further:
            doubts |= further
            profiles = [column for column in profiles if column.name not in doubts]
            further = roles_of(profiles, targets, measured, kept, grid.header).doubts
        raise _which_are_settings(roles._replace(doubts=doubts), offered, ignored)
    if found := roles.left_out | {n: r.role for n, r in roles.derived.items() if n not in kept}:
        notes.insert(0, _left_out_note({name: found[name] for name in offered if name in found}))
    return roles._replace(left_out=roles.left_out | left_out)


def _filled_columns(grid: Grid, notes: list[str]) -> list[int]:
    """Return the columns but the targets that hold anything. Without rows, a name is enough."""
    filled = []
    for place, name in enumerate(grid.names):
        if place in grid.targets:
            continue
        cells = (row[place] for _, row in grid.rows if row[place] != "")
        if any(not isinstance(cell, Uncalculated) for cell in cells):
            filled.append(place)
        elif any(row[place] for _, row in grid.rows):
            notes.append(
                f"{name!r} went unused, as its formulas were never calculated; {RECALCULATE}."
            )
        elif grid.header[place] and grid.rows:
            notes.append(f"{name!r} is empty and went unused.")
        elif grid.header[place]:
            filled.append(place)
    return filled


def _left_out_note(roles: dict[str, str]) -> str:
    by_role: dict[str, list[str]] = {}
    for name, role in roles.items():
        by_role.setdefault(role, []).append(repr(name))
    listed = _listed([f"{_listed(names, ', ')} ({role})" for role, names in by_role.items()], "; ")
    return f"left out as no settings: {listed}. To overrule that, name each setting with --column."


def _which_are_settings(roles: Roles, offered: list[str], ignored: list[str]) -> Question:
    doubts = _listed([f"{name!r}: {why}" for name, why in roles.doubts.items()], "\n  ")
    all_set = [name for name in offered if name in roles.settings or name in roles.doubts]
    if len(roles.doubts) == 1:
        subject = "this column is a setting"
        they_are = "it is"
        them = "it"
    else:
        subject = "these columns are settings"
        they_are = "they are"
        them = "them"
    mixed = "\nIf only some are, leave out the others." if len(roles.doubts) > 1 else ""
    return Question(
        f"the cells do not show whether {subject}:\n  {doubts}{mixed}",
        [
            Answer(f"If {they_are} measured or only recorded", "ignore", [*ignored, *roles.doubts]),
            Answer(f"If you set {them}", "columns", all_set),
        ],
    )


def _listed(items: list[str], separator: str) -> str:
    more = [f"and {len(items) - NAMED_COLUMNS} more"] if items[NAMED_COLUMNS:] else []
    return separator.join([*items[:NAMED_COLUMNS], *more])
