"""The arguments that each problem was constructed with.

They are kept beside the problem and not on it, since its attributes are the user's own: a
program may well compare, save or freeze them.
"""

import enum
import inspect
import weakref
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Kept(enum.Enum):
    """In a copy of a problem, this stands for an argument that is the attribute of its name."""

    AS_ATTRIBUTE = 1


class Summary(NamedTuple):
    """In a copy of a problem, this stands for an argument that could not go with it.

    Attributes:
        parts: The argument's fingerprint, by the ends of the parts' names.
    """

    parts: dict[str, Any]


@dataclass
class Construction:
    """The call that made a problem, or for a copy, what stands for its arguments by name."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    is_copy: bool = False
    summaries: dict[str, Summary] = field(default_factory=dict)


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
            name: vars(problem).get(name) if value is Kept.AS_ATTRIBUTE else value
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


def copied(arguments: dict[str, Any], make: Any, *args: Any) -> Any:
    """Make a copy of a problem, as unpickling would, and remember its original's arguments."""
    problem = make(*args)
    remember(problem, Construction((), arguments, is_copy=True))
    return problem
