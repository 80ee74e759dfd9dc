"""The signs that a column was measured, and how much each of them counts.

A sign is worth two points if a free setting hardly ever has it, and one if a few settings do. It is
worth none, and so only raises a doubt, if the cells cannot tell its cause: the setting that matters
most moves with the target, just as a sibling score does.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpvoc.tables.roles import evidence
from gpvoc.tables.roles.profile import Mask, Profile, count_groups
from gpvoc.tables.roles.records import plain_name
from gpvoc.tables.roles.sides import Sides
from gpvoc.tables.roles.targets import terms_of_targets

CLOSELY = 0.9  # The settings predict a column if they explain this share of its variance.
PARTLY = 0.5  # A smaller share is a weak sign, as a recipe's amounts also constrain each other.
SIBLING = 0.9  # A correlation of this size with the target marks a sibling score.
PREDICTED_SIBLING = 0.8  # This is enough in a column that the settings partly predict.
DRAWN = 2.0  # A column whose evenness is above this looks drawn from a range.
BUNCHED = -3.0  # A column whose evenness is below this was not.
MANY_LEVELS = 5  # A setting that is added to a plan later has no more levels than this.


class Sign(NamedTuple):
    """A reason to think that a column was measured, in the words of a question to the user."""

    points: int
    reason: str


class Signs:
    """The signs that each of a sheet's columns has.

    Args:
        measured: `[rows]`, true where a row has an outcome.
    """

    def __init__(self, sides: Sides, targets: Sequence[Profile], measured: Mask) -> None:
        self._near = sides.near
        self._far = set(sides.far)
        self._targets = targets
        self._measured = measured
        self._levelled = [column for column in sides.near if not column.is_scattered]
        self._terms = terms_of_targets([*sides.near, *sides.far], targets)
        self._predicted = evidence.explained_shares(sides.near, sides.far, beyond_trend=False)
        # An optimiser's settings drift together, and so predict each other. A factorial design has
        # no drift, and its trend down the sheet is that of its own factors.
        if not evidence.is_orthogonal(self._levelled):
            beyond = evidence.explained_shares(sides.near, sides.far, beyond_trend=True)
            self._predicted = {c: min(share, beyond[c]) for c, share in self._predicted.items()}

    def of(self, column: Profile) -> list[Sign]:
        """Return a column's signs, the strongest first."""
        may_be_factor = column in self._far and column.is_round
        if may_be_factor and evidence.is_orthogonal([*self._levelled, column]):
            return []  # It is one more factor of the plan.
        signs = [*self._by_layout(column), *self._by_dependence(column), *self._by_kind(column)]
        return sorted(signs, key=lambda sign: -sign.points)

    def _by_layout(self, column: Profile) -> Iterator[Sign]:
        """Yield the signs in where a column stands, and in which rows it is filled."""
        empty = ~column.filled
        if column in self._far:
            yield Sign(1, "the target stands between it and the settings")
            empty |= column.numbers == 0  # A count of results is 0 until there are some.
            name = f" {plain_name(column.name)} "
            named = any(f" {plain_name(target.name)} " in name for target in self._targets)
            if named and not column.is_round:
                yield Sign(2, "it is named after the target")
        elif column.is_round and empty.sum() == 1:
            return  # One gap in a setting is an oversight, and is reported as such.
        if empty.any() and (empty == ~self._measured).all():
            yield Sign(2, "it is blank just where the outcome is")

    def _by_dependence(self, column: Profile) -> Iterator[Sign]:
        """Yield the signs that a column is not free of the settings, or of the target."""
        if column.is_round:
            return
        predicted = self._predicted[column]
        if predicted >= CLOSELY:
            yield Sign(2, "the settings predict it")
        if not (column.is_scattered or column in self._far):
            if pair := evidence.fixing_pair(column, self._levelled):
                yield Sign(2, f"{pair[0].name!r} and {pair[1].name!r} fix it")
            return
        if PARTLY <= predicted < CLOSELY:
            yield Sign(1, "the settings predict much of it")
        if column.name in self._terms:
            yield Sign(2, "the target is computed from it")
        agreement = max(evidence.agreement(column.numbers, t.numbers) for t in self._targets)
        if predicted >= PARTLY and agreement >= PREDICTED_SIBLING:
            yield Sign(1, "it rises and falls with the target")
        elif agreement >= SIBLING and not self._looks_drawn(column):
            yield Sign(0, "it rises and falls with the target")

    def _by_kind(self, column: Profile) -> Iterator[Sign]:
        """Yield the sign that a column's numbers are of another kind than the settings'."""
        if not (column.is_scattered or self._is_count(column)):
            return
        if self._is_planned:
            surplus = "the other settings make a whole design without it"
            if not self._looks_drawn(column):
                yield Sign(2, surplus)
            elif len(self._levelled) > 1:  # With one, each option had a random search of its own.
                yield Sign(1, surplus)
        elif self._looks_drawn(column):
            return
        elif self._tell_rows_apart:
            # A few draws from a range look much the same, so this alone may only raise a doubt.
            could_be_drawn = evidence.evenness(column) > 0 and self._predicted[column] < PARTLY
            points = 0 if could_be_drawn else 1
            yield Sign(points, "its numbers are scattered, while the settings have a few levels")
        elif evidence.evenness(column) < BUNCHED:
            others = [c for c in self._near if c.is_scattered and c is not column]
            if len(others) > 1 and all(map(self._looks_drawn, others)):
                yield Sign(1, "its numbers bunch together, while the settings are spread evenly")

    def _is_count(self, column: Profile) -> bool:
        """Return whether round numbers after the target differ within a plan's repeats.

        One more factor would too, but it would have few levels, and use them about equally often.
        """
        if not (column in self._far and column.is_numeric and column.count > MANY_LEVELS):
            return False
        rows = len(column.codes)
        designs = count_groups(self._levelled, rows)
        differs = count_groups([*self._levelled, column], rows) >= 2 * designs
        uses = np.bincount(column.codes[column.filled])
        return self._is_planned and differs and bool(uses.max() > 4 * uses.min())

    def _looks_drawn(self, column: Profile) -> bool:
        """Return whether a column is like a random search's: free, and even over its range."""
        is_free = self._predicted[column] < PARTLY
        return column.is_scattered and is_free and evidence.evenness(column) > DRAWN

    @cached_property
    def _is_planned(self) -> bool:
        return evidence.is_planned(self._levelled)

    @cached_property
    def _tell_rows_apart(self) -> bool:
        return evidence.tell_rows_apart(self._levelled)
