"""What actions have in common: their player, their parts, and their amounts."""

from collections import Counter
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from gpvoc.arrays import Floats

MOST_TRAITS = 256


def traits(names: Sequence[Any]) -> Floats:
    """Return `[actions, k]` traits, whose inner products are the actions' kernel.

    Args:
        names: Each action with its player's sign. One that has not turned up is None.
    """
    known = [row for row, name in enumerate(names) if name and name[1]]
    actions, signs = [names[row][0] for row in known], [names[row][1] for row in known]
    columns = [np.array(signs, np.float64)] if len(set(signs)) > 1 else []
    lengths = {len(action) if isinstance(action, tuple) else None for action in actions}
    if len(lengths) == 1 and None not in lengths:
        columns += [column for part in zip(*actions, strict=True) for column in _of_part(part)]
    elif all(isinstance(action, tuple | frozenset) for action in actions):
        members = Counter(member for action in actions for member in set(action))
        shared = sorted((m for m, count in members.items() if count > 1), key=repr)[:MOST_TRAITS]
        columns += [np.array([member in action for action in actions], float) for member in shared]
    else:
        columns += _of_part(actions)
    found = np.zeros((len(names), min(len(columns), MOST_TRAITS)))
    if columns:
        found[known] = np.column_stack(columns[:MOST_TRAITS])
    return found


def _of_part(values: Sequence[Hashable]) -> list[Floats]:
    """Return a linear and a quadratic term for numbers, and else indicator variables."""
    counts = Counter(values)
    if len(counts) > 2 and all(isinstance(v, Real) and abs(v) < 1e100 for v in counts):
        z = np.array(values, np.float64)
        z = (z - z.mean()) / (z.std() or 1)
        return [0.7 * z, 0.4 * (z**2 - 1)]
    shared = [value for value, count in counts.most_common()[1:] if count > 1]
    return [np.array([value == one for value in values], float) for one in shared[:MOST_TRAITS]]
