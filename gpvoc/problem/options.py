"""The options of one choice: listed numbers, categories, or an interval."""

import math
from collections.abc import Hashable, Sequence
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from gpvoc.errors import ProblemError
from gpvoc.problem.interval import Interval, normaliser

MAX_ACTIONS = 250_000  # in one tree, and so in one state

Options = tuple[Hashable, ...] | Interval


def is_numeric(options: Sequence[Hashable]) -> bool:
    return all(isinstance(option, Real) and not isinstance(option, bool) for option in options)


def in_feature_order(options: Sequence[Any]) -> list[Any]:
    """Return numbers by size, and categories in the order of their 0/1 features."""
    if is_numeric(options):
        return sorted(options)
    return sorted(options, key=lambda option: (str(option).casefold(), str(option)))


def own_option(options: Sequence[Hashable] | Interval, value: Any, name: str) -> Hashable:
    """Return the option that equals a value, which may come in another type, as from NumPy."""
    if isinstance(options, Interval):
        if value in options:
            return normaliser(options).value(value)
    elif value in options:
        return options[options.index(value)]
    shown = (
        f"{list(options[:12])}{' ...' if options[12:] else ''}"
        if isinstance(options, Sequence)
        else options
    )
    raise ProblemError(f"{name}={value!r} is not allowed; expected one of {shown}.")


def checked_options(name: str, given: Any) -> Options:
    if isinstance(given, Interval):
        return given
    kept: dict[Hashable, Hashable] = {}
    try:
        listed = list(islice(given, MAX_ACTIONS + 1))
        if len(listed) > MAX_ACTIONS:
            raise ProblemError(
                f"the choice {name!r} passes the limit of {MAX_ACTIONS:,} options; "
                "give numbers as an Interval."
            )
        listed = given.tolist() if isinstance(given, np.ndarray) else listed
        if isinstance(given, (set, frozenset)):  # whose order differs from process to process
            listed = in_feature_order(list(listed))
        if isinstance(given, str):  # whose letters are no options
            listed = []
        for option in listed:
            twin = kept.setdefault(option, option)
            if _kind(twin) != _kind(option):
                raise ProblemError(
                    f"the choice {name!r} has {twin!r} and {option!r}, which Python takes for "
                    "equal; give them as text, and convert them in the score."
                )
    except TypeError:
        kept = {}
    if not kept or any(isinstance(o, float) and not math.isfinite(o) for o in kept):
        raise ProblemError(
            f"the choice {name!r} has {given!r}; expected a list of hashable, finite options, "
            "or an Interval."
        )
    return tuple(kept)


def _kind(option: Any) -> Any:
    if isinstance(option, tuple):
        return tuple(map(_kind, option))
    return type(option.item() if isinstance(option, np.generic) else option)
