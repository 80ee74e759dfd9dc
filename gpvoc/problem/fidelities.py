"""The ways in which a payoff can be measured, and what each costs.

Users know a fidelity by its name. Inside gpvoc it is a number: the cheaper ones count up from 0,
and the last is always `FULL`. So a problem without fidelities has only results that are `FULL`.
"""

import inspect
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

from gpvoc.arrays import LARGEST, one_number
from gpvoc.errors import ProblemError

FULL = -1
FEWEST, MOST = 2, 8
# A sum of costs may pass a limit by this share of it, since 0.1 + 0.2 is not quite 0.3.
ROUNDING = 1e-12


class Fidelities(NamedTuple):
    """The names and the costs, in the user's order. A fidelity's number indexes both."""

    names: tuple[Hashable, ...]
    costs: tuple[float, ...]

    @classmethod
    def of(cls, given: Any, source: str = "fidelities") -> "Fidelities":
        """Return what the user has declared as `source`, or raise an error that says why not."""
        if not isinstance(given, Mapping) or not FEWEST <= len(given) <= MOST:
            raise ProblemError(
                f"{source} is {given!r}; expected {{name: cost}} for {FEWEST} to {MOST} "
                "fidelities, of which the last is the one that counts."
            )
        costs = []
        for name, value in given.items():
            cost = None if isinstance(value, bool) else one_number(value)
            if cost is None or not 0 < cost <= LARGEST:
                raise ProblemError(
                    f"{source} gives {name!r} the cost {value!r}; expected a positive, finite "
                    "number."
                )
            costs.append(cost)
        names = tuple(given)
        if any(name is None for name in names[:FULL]):
            raise ProblemError(f"{source} has a cheap fidelity None, which stands for the last.")
        return cls(names, tuple(costs))

    def number(self, name: Hashable) -> int:
        """Return the number of a fidelity. None stands for the last."""
        if name is None or name == self.names[FULL]:
            return FULL
        if name not in self.names:
            raise ProblemError(f"the fidelity {name!r} is not among {list(self.names)}.")
        return self.names.index(name)


def within(total: float, limit: float) -> bool:
    """Return whether a sum of costs keeps to a limit."""
    return total <= limit or math.isclose(total, limit, rel_tol=ROUNDING)


def check_takes_fidelity(function: Callable[..., Any], call: str, *args: Any, **more: Any) -> None:
    """Raise unless a function takes some arguments, and `fidelity` by keyword as well."""
    try:
        inspect.signature(function).bind(*args, fidelity=None, **more)
    except TypeError as reason:
        raise ProblemError(
            f"with fidelities the call is {call}, which this function cannot take: {reason}. "
            "Give it a parameter fidelity."
        ) from None
    except ValueError:  # a compiled function has no signature to check
        pass
