"""The arguments that each problem was constructed with.

They are kept beside the problem and not on it, since its attributes are the user's own: a
program may well compare, save or freeze them.
"""

import inspect
import time
import weakref
from dataclasses import dataclass, field
from typing import Any, NamedTuple

# A constructor that notes its starting time is taken to do so within this many seconds.
CONSTRUCTION_SECONDS = 2.0


class Kept(NamedTuple):
    """In a copy of a problem, this stands for an argument that the problem has as an attribute."""

    attribute: str


class Summary(NamedTuple):
    """In a copy of a problem, this stands for an argument that could not go with it.

    Attributes:
        parts: The argument's fingerprint, by the ends of the parts' names.
    """

    parts: dict[str, Any]


def _clocks() -> tuple[float, ...]:
    return time.time(), time.perf_counter(), time.monotonic()


@dataclass
class Construction:
    """The call that made a problem, or for a copy, what stands for its arguments by name.

    Attributes:
        varying: The parts of its fingerprint that a search has been seen to change.
        clocks: What Python's clocks showed at the call.
    """

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    is_copy: bool = False
    summaries: dict[str, Summary] = field(default_factory=dict)
    varying: set[str] = field(default_factory=set)
    clocks: tuple[float, ...] = field(default_factory=_clocks)

    def is_its_time(self, value: Any) -> bool:
        """Return whether a value is what a clock showed while the problem was being made."""
        if type(value) is not float or value.is_integer():
            return False
        return any(0 <= value - clock < CONSTRUCTION_SECONDS for clock in self.clocks)


_CONSTRUCTIONS: dict[int, Construction] = {}


def remember(problem: object, construction: Construction) -> None:
    """Keep a problem's construction for as long as the problem lives."""
    if id(problem) not in _CONSTRUCTIONS:
        weakref.finalize(problem, _CONSTRUCTIONS.pop, id(problem), None)
    _CONSTRUCTIONS[id(problem)] = construction


def construction_of(problem: object) -> Construction | None:
    """Return how a problem was made, or None for anything that is no problem."""
    return _CONSTRUCTIONS.get(id(problem))


def arguments_of(problem: Any) -> dict[str, Any]:
    """Return a problem's arguments by name, with the defaults of those that were left out.

    There are none if the constructor is gpvoc's, since those problems have their own `identity`.
    """
    construction = construction_of(problem)
    module = getattr(problem.__init__, "__module__", "gpvoc")
    if construction is None or str(module).partition(".")[0] == "gpvoc":
        return {}
    if construction.is_copy:
        return {
            name: vars(problem).get(value.attribute) if isinstance(value, Kept) else value
            for name, value in construction.kwargs.items()
        }
    signature = inspect.signature(problem.__init__)
    bound = signature.bind_partial(*construction.args, **construction.kwargs)
    bound.apply_defaults()
    named = {}
    for name, value in bound.arguments.items():
        if signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD:
            named.update(value)
        else:
            named[name] = value
    return named


def copied(construction: Construction | None, make: Any, *args: Any) -> Any:
    """Make a copy of a problem, as unpickling would, and remember how its original was made."""
    problem = make(*args)
    if construction is not None:
        remember(problem, construction)
    return problem
