"""Checks on the numbers and the functions that callers pass."""

import inspect
import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

from gpvoc.errors import ProblemError

MAX_CHOICES = 1000


def check_count(count: int) -> None:
    """Raise if a space has too many choices."""
    if count > MAX_CHOICES:
        raise ProblemError(
            f"{count:,} settings pass the limit of {MAX_CHOICES:,}; fix some of them."
        )


def check_takes(
    function: Callable[..., Any], call: str, cure: str, *args: Any, **more: Any
) -> None:
    """Raise unless a function can take some arguments. `call` says what will pass them."""
    try:
        inspect.signature(function).bind(*args, **more)
    except TypeError as reason:
        raise ProblemError(f"{call}, which this function cannot take: {reason}. {cure}") from None
    except ValueError:  # a compiled function has no signature to check
        pass


def whole_number(name: str, value: object, least: int, optional: bool = False) -> None:
    if value is None and optional:
        return
    if not isinstance(value, (int, Integral)) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} is {value!r}; expected an integer of at least {least}.")


def amount(name: str, value: object, optional: bool = False) -> None:
    if value is None and optional:
        return
    if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
        raise ValueError(f"{name} is {value!r}; expected a finite number, not negative.")
