"""Finding that a setting is blank because it does not apply, as in a tuning log."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

CHANCE = 0.1  # the most that stray gaps would have of falling so neatly


class Condition(NamedTuple):
    """A setting applies unless its `parent` is blank, or has one of some values."""

    parent: str
    unless: frozenset[Hashable]


def condition_of(
    filled: Sequence[bool], parents: Mapping[str, Sequence[Hashable]], chance: float = CHANCE
) -> Condition | None:
    """Return the simplest condition that explains which rows have a setting, if any does.

    Args:
        parents: Other settings' values, with None where they are blank.
        chance: As `CHANCE`; 1 accepts any condition.
    """
    found = []
    for name, values in parents.items():
        with_it = {value for value, has in zip(values, filled, strict=True) if has}
        without = {value for value, has in zip(values, filled, strict=True) if not has}
        explains = with_it and not with_it & without and None not in with_it
        if explains and without - {None} and _coincidence(values, sum(filled)) <= chance:
            found.append((len(with_it | without), Condition(name, frozenset(without - {None}))))
    return min(found, key=lambda pair: pair[0])[1] if found else None


def _coincidence(values: Sequence[Hashable], count: int) -> float:
    """Return the chance that so many random rows are just those with some of the values."""
    ways = [1] + [0] * count
    for size in Counter(values).values():
        for total in range(count, size - 1, -1):
            ways[total] += ways[total - size]
    return ways[count] / math.comb(len(values), count)
