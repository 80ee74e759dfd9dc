"""Telling what was measured from what was set.

A sheet often has other results beside its target, such as a conversion, a run time or a standard
deviation. Their numbers are scattered, but so are the settings of a random search, so that alone
says nothing. These signs speak for a reading:

    from the sheet's layout
      - It stands on the far side of the target from the settings, the more so if it is named after
        the target.
      - The columns of levels are a design without it: they are planned, or tell the rows apart.
      - It is blank in just the rows that have no outcome yet.
      - It is a factor of the target, or a part of its sum.
    from its numbers
      - The settings predict it. A free setting is independent of the others.
      - It rises and falls with the target, as a sibling score does.

A column with no sign is a setting. A column is left out if it stands in the block of results next
to the target and has two signs, one of them from the layout. The numbers alone do not suffice,
since an optimiser's own choices come to depend on each other and on the target. Anything in between
is in doubt, and the user is asked. So is a column that is merely odd: one that two settings fix,
that counts down the sheet, or that is scattered unlike the settings before it.
"""

from collections.abc import Collection, Sequence
from functools import cached_property
from itertools import takewhile

import numpy as np

from gpvoc.tables.levels import mixtures
from gpvoc.tables.roles import evidence
from gpvoc.tables.roles.dependence import MOST_COLUMNS
from gpvoc.tables.roles.profile import Mask, Profile, count_groups
from gpvoc.tables.roles.records import plain_name
from gpvoc.tables.roles.sides import Sides
from gpvoc.tables.roles.targets import terms_of_targets
from gpvoc.tables.roles.verdicts import Verdict, doubt, left_out

PREDICTED = 0.5  # The settings predict a column among the results if they explain this much of it.
SIBLING = 0.8  # A correlation of this size with the target marks a sibling score.
# Among other settings, either sign must be this strong. A recipe's amounts constrain each other,
# and an optimiser moves all its settings together towards the best outcome.
STRONG = 0.9
ENOUGH_DRAWS = 20  # From so many rows on, an even spread is evidence of a random search.
MANY_LEVELS = 5  # A setting that is added to a plan later has no more levels than this.
BUNCHED = -3.0  # A column whose evenness is below this was not drawn from a range.


class Readings:
    """The evidence on which of some columns were measured.

    Args:
        columns: The columns that vary, and are neither records nor derived from others.
        kept: Those that are known to be settings.
        measured: `[rows]`, true where a row has an outcome.
    """

    def __init__(
        self,
        columns: list[Profile],
        targets: Sequence[Profile],
        kept: Collection[str],
        measured: Mask,
    ) -> None:
        self._columns = columns
        self._targets = targets
        self._measured = measured
        self._rows = len(measured)
        self._sides = Sides(columns, targets)
        near = self._sides.near
        self._kept = {*kept, *_parts_of_mixtures(near)}
        self._levelled = [column for column in near if not column.is_scattered]
        self._all_levelled = len(self._levelled) == len(near)
        self._terms_of_targets = terms_of_targets(columns, targets)
        self._beside = list(takewhile(self._may_be_result, reversed(near)))

    def verdicts(self) -> dict[str, Verdict]:
        """Return the verdict on each column that is not plainly a setting."""
        found = {}
        for columns, judge in ((self._sides.near, self._near), (self._sides.far, self._far)):
            for column in columns:
                if column.name not in self._kept and (verdict := judge(column)):
                    found[column.name] = verdict
        self._extend_blocks(found)
        return found

    def _near(self, column: Profile) -> Verdict | None:
        """Judge a column on the settings' side of the target."""
        late = self._late(column)
        if column.is_round:
            return late or self._counter(column)
        if self._known_in_advance(column):
            return None
        by_layout = [sign for sign in (late, self._planned(column), self._term(column)) if sign]
        by_numbers = self._by_numbers(column)
        signs = by_layout + by_numbers
        is_reading = (by_layout and len(signs) > 1) or self._follows_levels(column)
        if is_reading and column.is_scattered and column in self._beside:
            return left_out("measured")
        if signs:
            return signs[0]
        if pair := evidence.fixing_pair(column, self._levelled):
            return doubt(f"{pair[0].name!r} and {pair[1].name!r} fix it")
        return self._counter(column) or self._odd_one_out(column)

    def _far(self, column: Profile) -> Verdict | None:
        """Judge a column on the far side of the target, which is one sign already."""
        if self._late(column):
            return left_out("measured with the outcome")
        if column.is_round and evidence.is_orthogonal([*self._levelled, column]):
            return None  # It is one more factor of the plan.
        if self._sides.tell and self._far_reading(column):
            return left_out("measured")
        return doubt("the target stands between it and the settings")

    def _far_reading(self, column: Profile) -> bool:
        """Return whether a column on the far side has a second sign."""
        if column.is_round:
            return self._varies_within_repeats(column)
        if self._named_after_target(column):
            return True
        # In an optimiser's log, the setting that matters most can have one sign in its numbers.
        enough = 1 if self._all_levelled or self._stands_apart(column) else 2
        if self._term(column) or len(self._by_numbers(column)) >= enough:
            return True
        if not (column.is_scattered and self._all_levelled):
            return False
        # Scattered numbers are then of another kind, unless they are one setting added later.
        alone = sum(other.is_scattered for other in self._sides.far) == 1
        may_be_set = self._looks_drawn(column) or (alone and evidence.evenness(column) > 0)
        return self._is_planned or not (may_be_set or self._sides.mirrored)

    def _extend_blocks(self, found: dict[str, Verdict]) -> None:
        """Let a reading speak for its neighbours, since results are written side by side.

        That holds for the columns between it and the target, for all on the far side, and for those
        just before it that a planned design has no need of.
        """
        measured = {name for name, verdict in found.items() if verdict.certain}
        near = self._sides.near
        first = next((i for i, column in enumerate(near) if column.name in measured), len(near))
        while 0 < first < len(near) and self._planned(near[first - 1]):
            if self._looks_drawn(near[first - 1]):
                break
            first -= 1
        neighbours = near[first:]
        if self._sides.tell and any(column.name in measured for column in self._sides.far):
            neighbours += self._sides.far
        for column in neighbours:
            if column.name in measured | self._kept or column.is_round:
                continue
            if self._looks_drawn(column) and not self._is_planned:
                found[column.name] = doubt("it stands among the results")
            else:
                found[column.name] = left_out("measured")

    def _may_be_result(self, column: Profile) -> bool:
        """Return whether the block of results, which starts at the target, reaches a column."""
        has_levels = column.is_round or 10 * column.count <= self._rows
        return column.name not in self._kept and (column.is_scattered or not has_levels)

    def _late(self, column: Profile) -> Verdict | None:
        """The sign that a column is blank, or counts 0, in just the rows without an outcome."""
        waiting = int((~self._measured).sum())
        if not 0 < waiting < self._rows:
            return None
        if column.is_round and column in self._sides.near and waiting < 2:
            return None  # One gap in a setting is an oversight, and is reported as such.
        empty = ~column.filled
        if column in self._sides.far:
            empty |= column.numbers == 0
        if (empty == ~self._measured).all():
            return doubt("it is blank just where the outcome is")
        return None

    def _planned(self, column: Profile) -> Verdict | None:
        """The sign that the columns of levels are a planned design without this one."""
        if not (column.is_scattered and self._is_planned):
            return None
        if len(self._levelled) == 1 and evidence.evenness(column) > 0:
            return None  # A random search was run for each option of a category.
        return doubt("the other settings make a whole design without it")

    def _term(self, column: Profile) -> Verdict | None:
        """The sign that the target was computed from a column."""
        if column.name in self._terms_of_targets and not self._looks_drawn(column):
            return doubt("the target is computed from it")
        return None

    def _follows_levels(self, column: Profile) -> bool:
        """Return whether levels tell the rows apart without a column, and it has a strong sign.

        That is how a sheet looks whose rows were picked by hand, and so show no plan.
        """
        if max(self._explained[column.name], self._agreement(column)) < STRONG:
            return False
        settings = [other for other in self._sides.near if other not in self._beside]
        if len(settings) < 3 or any(other.is_scattered for other in settings):
            return False
        tell_apart = count_groups(settings, self._rows) >= 0.8 * self._rows
        return tell_apart and not self._looks_drawn(column)

    def _varies_within_repeats(self, column: Profile) -> bool:
        """Return whether a plan's repeats differ in a column, and not as one more factor would.

        This finds readings in small whole numbers, which look round.
        """
        if not (column.is_numeric and column.count > MANY_LEVELS and self._is_planned):
            return False
        uses = np.bincount(column.codes[column.filled])
        designs = count_groups(self._levelled, self._rows)
        varies = count_groups([*self._levelled, column], self._rows) >= 2 * designs
        return varies and bool(uses.max() > 4 * uses.min())

    def _named_after_target(self, column: Profile) -> bool:
        """Return whether a column's name holds a target's, as "yield_std" holds "yield"."""
        name = f" {plain_name(column.name)} "
        return any(f" {plain_name(target.name)} " in name for target in self._targets)

    def _agreement(self, column: Profile) -> float:
        return max(evidence.agreement(column.numbers, target.numbers) for target in self._targets)

    def _by_numbers(self, column: Profile) -> list[Verdict]:
        """The signs that the settings predict a column, and that it is a sibling of a target."""
        apart = self._stands_apart(column)
        explained = self._explained[column.name]
        # The one setting that matters most also moves with the target.
        is_free = explained < PREDICTED and self._looks_drawn(column)
        may_be_decisive = is_free or column in self._sides.near[:1]
        signs = []
        if explained >= (PREDICTED if apart else STRONG):
            signs.append(doubt("the settings predict it"))
        if self._agreement(column) >= (SIBLING if apart else STRONG) and not may_be_decisive:
            signs.append(doubt("it rises and falls with the target"))
        return signs

    def _stands_apart(self, column: Profile) -> bool:
        """Return whether a column is among the results, after settings that no optimiser chose.

        Such settings have a few levels, or are spread evenly. Weaker signs then count.
        """
        near = self._sides.near
        if not column.is_scattered:
            return False
        if column in self._beside:
            before = near[: near.index(column)]
            return len(self._levelled) > 1 or self._mostly_drawn(before)
        return column not in near and (self._all_levelled or self._mostly_drawn(near))

    def _mostly_drawn(self, columns: list[Profile]) -> bool:
        """Return whether some columns are those of a random search."""
        drawn = [self._looks_drawn(column) for column in columns if column.is_scattered]
        return sum(drawn) > max(1, len(drawn) / 2)

    def _odd_one_out(self, column: Profile) -> Verdict | None:
        """Doubt scattered numbers beside the target that are unlike the settings before them."""
        if not column.is_scattered or column not in self._beside or self._looks_drawn(column):
            return None
        before = self._sides.near[: self._sides.near.index(column)]
        chosen = [other for other in before if other.is_round]
        if len(chosen) > 1 and 2 * count_groups(chosen, self._rows) > self._rows:
            return doubt("its numbers are scattered, while the other settings have a few levels")
        if self._mostly_drawn(before) and evidence.evenness(column) < BUNCHED:
            return doubt("its numbers bunch together, while the other settings are spread evenly")
        return None

    def _counter(self, column: Profile) -> Verdict | None:
        """Doubt whole numbers that count down the sheet, unless they are a factor of a plan."""
        if not (column.is_whole and column.is_complete and column.count > 3):
            return None
        steps = np.diff(column.numbers)
        from_one = column.values[0] in (0, 1) and column.values[-1] <= column.count
        moves = 2 * np.bincount(column.codes).max() <= self._rows
        counts = from_one and moves and np.mean((steps == 0) | (steps == 1)) >= 0.9
        rises = self._rows >= ENOUGH_DRAWS / 2 and (steps > 0).all() and not column.is_round
        others = [other for other in self._sides.near if other is not column]
        if not (others and (counts or rises)) or evidence.is_orthogonal(self._sides.near):
            return None
        # A factor is crossed with the others, so that many rows differ in it alone.
        if count_groups(others, self._rows) < 0.8 * count_groups([*others, column], self._rows):
            return None
        return doubt("it counts up down the sheet, as an index does")

    def _known_in_advance(self, column: Profile) -> bool:
        """Return whether most rows are candidates that have no outcome yet, but have this."""
        return 2 * int(self._measured.sum()) <= self._rows and bool(column.filled.all())

    def _looks_drawn(self, column: Profile) -> bool:
        return column in self._drawn

    @cached_property
    def _drawn(self) -> set[Profile]:
        many = [c for c in self._columns if not c.is_round and len(c.values) >= ENOUGH_DRAWS]
        return {column for column in many if evidence.evenness(column) > 0}

    @cached_property
    def _is_planned(self) -> bool:
        return evidence.is_planned(self._levelled)

    @cached_property
    def _explained(self) -> dict[str, float]:
        """For each column that is not round, how much of it those on the settings' side explain."""
        known = [column for column in self._sides.near if column.is_round]
        uneven = [c for c in (*self._sides.near, *self._sides.far) if not c.is_round]
        return evidence.explained_shares(known, uneven)


def _parts_of_mixtures(columns: list[Profile]) -> list[str]:
    """Return the amounts that add up to the same in every row, if they lead the settings.

    Each of them is predicted by the rest, and yet all were set. Shares that come after all other
    settings may be those of a reaction's products, so they are judged like any other column.
    """
    amounts = [column for column in columns if column.is_complete]
    if not 1 < len(amounts) <= MOST_COLUMNS or all(column.is_round for column in amounts):
        return []
    table = np.column_stack([column.numbers[: evidence.MOST_ROWS] for column in amounts])
    found = []
    for places, _ in mixtures(table):
        parts = [amounts[j] for j in places]
        if columns[0] in parts or columns[-1] not in parts:
            found += [part.name for part in parts]
    return found
