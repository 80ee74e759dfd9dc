"""Array types, conversion from what users pass, and compilation."""

import math
import sys
from collections.abc import Callable, Iterator, ValuesView
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
import torch
from numba.core.caching import FunctionCache
from numpy.typing import ArrayLike, NDArray

from gpvoc.errors import DataError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Numbers = ArrayLike | torch.Tensor
LARGEST = 1e100  # of a result; variances of larger ones would overflow
SCALARS = (float, int, np.floating, np.integer)

Function = TypeVar("Function", bound=Callable[..., Any])


class _ForgivingCache(FunctionCache):
    """Numba's cache, where a file that is stale or unwritable only costs a compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            if (found := super().load_overload(sig, target_context)) is not None:
                return found
        except Exception:
            with suppress(OSError):
                self.flush()
        _say_compiling()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


@cache
def _say_compiling() -> None:
    if sys.stderr and sys.stderr.isatty():
        print("gpvoc is compiling; later runs start sooner.", file=sys.stderr)


def compiled(function: Function, **options: Any) -> Function:
    """Compile with Numba, keeping the machine code on disk if any cache folder is writable."""
    # Options left unset would be inherited from whichever caller happens to compile first.
    options = {"error_model": "numpy", "fastmath": False, "_nrt": True, **options}
    dispatcher = numba.njit(**options)(function)
    with suppress(RuntimeError):  # no folder is writable
        dispatcher._cache = _ForgivingCache(function)
    return cast(Function, dispatcher)


def in_place(function: Function) -> Function:
    """Compile an inner loop that allocates nothing: no reference counts, and sums in any order."""
    return compiled(function, _nrt=False, fastmath={"contract", "reassoc", "nsz"})


def inlined(function: Function) -> Function:
    """Compile a function into its callers."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


def one_number(value: Any) -> float | None:
    """Return a finite number, given alone or as all of an array or a list; else None."""
    try:
        if not isinstance(value, SCALARS):
            value = None if isinstance(value, str | bytes) else plain_array(value, "it").item()
        return float(value) if math.isfinite(value) else None
    except (DataError, TypeError, ValueError, OverflowError):
        return None


def plain_array(values: Numbers, name: str) -> Floats:
    """Return a float64 copy of `values`."""
    try:
        return np.array(_without_tensors(values), dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"{name} must be a rectangular array of numbers: {error}") from None


def _without_tensors(values: Any) -> Any:
    """Return the values with arrays for tensors, some of which NumPy would refuse."""
    if isinstance(values, torch.Tensor):
        return values.detach().to_dense().to("cpu", torch.float64).numpy()
    if isinstance(values, Iterator | ValuesView):
        values = list(values)
    if not isinstance(values, list | tuple):
        return values
    if all(issubclass(kind, SCALARS) for kind in set(map(type, values))):
        return values
    parts = [np.asarray(_without_tensors(part)) for part in values]
    # Single numbers may come bare or boxed, side by side.
    mixed = len({part.shape for part in parts}) > 1 and all(part.size == 1 for part in parts)
    return [part.item() for part in parts] if mixed else parts


def finite_array(values: Numbers, name: str) -> Floats:
    """Return a float64 copy of `values`, or name the first row that is not finite."""
    array = plain_array(values, name)
    if not np.isfinite(array).all():
        place = tuple(np.argwhere(~np.isfinite(array))[0])
        row = f" in row {place[0]}" if place else ""
        raise DataError(f"{name} has {array[place]}{row}; expected finite numbers.")
    return array
