"""Features of actions, so that the critic can generalise from one action to another.

They are called *traits*, to tell them from the features that a problem gives for its states. They
are read off the actions themselves:

- In a game, one trait is the sign of the player who takes the action.
- If all actions are tuples of one length, each position in the tuple has its own traits.
- If they are sets, or tuples of different lengths, each member that several share has a trait.
- Otherwise the whole action is treated as one position of a tuple would be.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from gpvoc.arrays import Floats

# Traits past this number are dropped, since each adds unknowns to the regression.
MOST_TRAITS = 256


def traits(names: Sequence[Any]) -> Floats:
    """Return the `[actions, k]` traits, whose inner products are a kernel over the actions.

    Args:
        names: Each action with its player's sign. An entry is None for an action of which only a
            journal's digest is known so far. All of its traits are 0.
    """
    known = [row for row, name in enumerate(names) if name and name[1]]
    actions = [names[row][0] for row in known]
    signs = [names[row][1] for row in known]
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
    """Return the traits that come from one part of the actions, given that part of each action.

    Numbers with more than two distinct values give a linear and a quadratic term. Anything else
    gives an indicator for each value that several actions share, except for the commonest value.
    """
    counts = Counter(values)
    if len(counts) > 2 and all(isinstance(v, Real) and abs(v) < 1e100 for v in counts):
        z = np.array(values, np.float64)
        z = (z - z.mean()) / (z.std() or 1)
        return [0.7 * z, 0.4 * (z**2 - 1)]
    shared = [value for value, count in counts.most_common()[1:] if count > 1]
    return [np.array([value == one for value in values], float) for one in shared[:MOST_TRAITS]]
