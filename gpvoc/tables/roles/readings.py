"""Telling what was measured from what was set, by finding where the results begin and end.

A sheet often has other results beside its target, such as a conversion or a run time. People write
them together, so they are sought as one block of columns around the target:

    solvent  heat  time | conversion  YIELD  purity  minutes |

Each column earns points by its `signs`, and three points make a reading. On each side of the
target, the block reaches as far as the last such column. It then speaks for the others: a column
inside it gains two points, and the next one outside gains one, and joins it if that makes three.

A column that has a sign, or lies inside the block, but lacks the points is in doubt. Amid the
settings nothing is left out, and only a sign of two points raises a doubt.
"""

from collections.abc import Collection, Mapping, Sequence
from itertools import takewhile

import numpy as np

from gpvoc.tables.levels import mixtures
from gpvoc.tables.roles.dependence import MOST_COLUMNS
from gpvoc.tables.roles.evidence import MOST_ROWS
from gpvoc.tables.roles.profile import Mask, Profile
from gpvoc.tables.roles.sides import Sides
from gpvoc.tables.roles.signs import Sign, Signs
from gpvoc.tables.roles.verdicts import Verdict, doubt, left_out

PROOF = 3  # So many points make a reading. No one sign is worth as many.
INSIDE = Sign(2, "it stands among the results")
NEXT = Sign(1, "it stands next to the results")


def find_readings(
    columns: list[Profile], targets: Sequence[Profile], kept: Collection[str], measured: Mask
) -> dict[str, Verdict]:
    """Return the verdict on each column that is not plainly a setting.

    Args:
        columns: The columns that vary, and are neither records nor derived from others.
        kept: Those that are known to be settings.
        measured: `[rows]`, true where a row has an outcome.
    """
    if not columns:
        return {}
    sides = Sides(columns, targets)
    kept = {*kept, *_parts_of_mixtures(sides.near)}
    signs_of = Signs(sides, targets, measured).of
    signs = {column: signs_of(column) for column in columns if column.name not in kept}

    def may_be_result(column: Profile) -> bool:
        return column in signs and (column.is_scattered or bool(signs[column]))

    found = {
        column.name: doubt(own[0].reason)
        for column, own in signs.items()
        if own and own[0].points > 1
    }
    beside = list(takewhile(may_be_result, reversed(sides.near)))
    beyond = list(filter(may_be_result, sides.far))
    found |= _block(beside, signs) | _block(beyond, signs)
    if not sides.tell:  # Then there is no block to go by, and each sign is only a doubt.
        return {c.name: doubt(own[0].reason) for c, own in signs.items() if own and c.name in found}
    return found


def _block(columns: list[Profile], signs: Mapping[Profile, list[Sign]]) -> dict[str, Verdict]:
    """Return the verdicts on one side's columns, which are given from the target outwards."""
    proven = [i for i, column in enumerate(columns) if _points(signs[column]) >= PROOF]
    size = max(proven, default=-1) + 1
    found = {}
    for i, column in enumerate(columns):
        own = signs[column]
        # Words and round numbers may be a setting that was added later, wherever they stand.
        if i < size and not column.is_round:
            own = [*own, INSIDE]
        elif own and 0 < i == size and not column.is_round:
            own = [*own, NEXT]
        if _points(own) >= PROOF:
            found[column.name] = left_out("measured")
            size = max(size, i + 1)
        elif own:
            found[column.name] = doubt(own[0].reason)
    return found


def _points(signs: list[Sign]) -> int:
    return sum(sign.points for sign in signs)


def _parts_of_mixtures(columns: list[Profile]) -> list[str]:
    """Return the amounts that add up to the same in every row, if they lead the settings.

    Each of them is predicted by the rest, and yet all were set. Shares that come after all other
    settings may be those of a reaction's products, so they are judged like any other column.
    """
    amounts = [column for column in columns if column.is_complete]
    if not 1 < len(amounts) <= MOST_COLUMNS or all(column.is_round for column in amounts):
        return []
    table = np.column_stack([column.numbers[:MOST_ROWS] for column in amounts])
    found = []
    for places, _ in mixtures(table):
        parts = [amounts[j] for j in places]
        if columns[0] in parts or columns[-1] not in parts:
            found += [part.name for part in parts]
    return found
