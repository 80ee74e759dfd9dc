"""What one column's cells look like, before anything is known of its role."""

import math
import statistics
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gpvoc.tables.cells import as_text, key_of
from gpvoc.tables.columns import Column
from gpvoc.tables.levels import HUGE, Floats, are_round
from gpvoc.tables.numbers import parse
from gpvoc.tables.outcomes import NO_OUTCOME

Ints = NDArray[np.intp]
Mask = NDArray[np.bool_]

FEW_LEVELS = 12  # A column with no more values than this may list levels, however odd they are.
MOST_LEVELS = 24  # A long column may list more, up to this many.
HELD = 0.5  # A column is held over repeats if this share of its rows equal the row above.


@dataclass(frozen=True, eq=False)
class Profile:
    """A column in a form that is quick to compare with others. No cell is an error here.

    Attributes:
        place: Its position in the header.
        texts: Its different cells, without the blank ones.
        codes: `[rows]`, each cell's index in `texts`, or -1 for a blank.
        numbers: `[rows]`, with NaN for a blank or a word, and throughout a column of text.
    """

    name: str
    place: int
    texts: list[str]
    codes: Ints
    numbers: Floats

    @staticmethod
    def of(column: Column, place: int, decimal: str | None) -> "Profile":
        """Return a column's profile. Among numbers, `NA` and the like are blanks."""
        cells = [cell for cell in dict.fromkeys(column.cells) if cell != ""]
        parsed = [parse(cell) for cell in cells]
        marks = [number.mark for number in parsed if number.mark]
        mark = decimal or statistics.mode(marks or ["."])
        numbers = {cell: number.under(mark) for cell, number in zip(cells, parsed, strict=True)}
        words = [cell for cell in cells if numbers[cell] is None and key_of(cell) not in NO_OUTCOME]
        amounts = {cell: number for cell, number in numbers.items() if number is not None}
        if len(amounts) > len(words):
            cells = [*amounts, *words]
        else:
            amounts = {}
        code_of = {cell: code for code, cell in enumerate(cells)}
        codes = np.array([code_of.get(cell, -1) for cell in column.cells], np.intp)
        values = np.array([*(amounts.get(cell, math.nan) for cell in cells), math.nan])
        values = values.clip(-HUGE, HUGE)
        return Profile(column.name, place, list(map(as_text, cells)), codes, values[codes])

    @cached_property
    def filled(self) -> Mask:
        return self.codes >= 0

    @cached_property
    def values(self) -> Floats:
        """Its different numbers, in order."""
        return np.unique(self.numbers[~np.isnan(self.numbers)])

    @cached_property
    def count(self) -> int:
        """How many different cells it has, with the blank as one."""
        return len(self.texts) + (not self.filled.all())

    @property
    def varies(self) -> bool:
        return self.count > 1

    @property
    def is_numeric(self) -> bool:
        return len(self.values) > 0

    @cached_property
    def is_complete(self) -> bool:
        """Whether every row has a number."""
        return self.is_numeric and not np.isnan(self.numbers).any()

    @cached_property
    def is_whole(self) -> bool:
        return self.is_numeric and not (self.values % 1).any()

    @cached_property
    def is_round(self) -> bool:
        """Whether it holds what a person would choose: words, or numbers such as 20, 40 and 64."""
        return len(self.values) < 3 or are_round(self.numbers[~np.isnan(self.numbers)])

    @cached_property
    def is_scattered(self) -> bool:
        """Whether its numbers are not round, and show no sign of being levels that are reused.

        Levels are few, or are all used about equally often, or are held over a block of repeats.
        """
        codes = self.codes[self.filled]
        most_levels = min(len(codes) / 2, max(FEW_LEVELS, math.sqrt(len(codes))), MOST_LEVELS)
        if self.is_round or len(self.values) <= most_levels:
            return False
        uses = np.bincount(codes)
        if uses.min() > 1 and uses.max() <= 2 * uses.min():
            return False
        # Readings also repeat one value, such as the 0 of each run that gave nothing.
        return bool(np.mean(np.diff(codes[codes != uses.argmax()]) == 0) < HELD)


def groups_of(columns: list[Profile], rows: int) -> Ints:
    """Return `[rows]` labels from 0 up, which are equal where all of some columns are."""
    groups = np.zeros(rows, np.intp)
    for column in columns:
        groups = np.unique(groups * (column.count + 1) + column.codes, return_inverse=True)[1]
        if groups.max(initial=0) == rows - 1:  # every row is already alone
            break
    return groups


def count_groups(columns: list[Profile], rows: int) -> int:
    """Return how many different rows some columns have."""
    return int(groups_of(columns, rows).max(initial=-1)) + 1
