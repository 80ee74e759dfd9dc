"""Array types, conversion from what users pass, and compilation."""

import sys
from collections.abc import Callable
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

Function = TypeVar("Function", bound=Callable[..., Any])


class _ForgivingCache(FunctionCache):
    """A cache that an older release left, or that cannot be written, only costs a compilation."""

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
    """Compile into its callers."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


def plain_array(values: Numbers, name: str) -> Floats:
    """A float64 copy of `values`."""
    if isinstance(values, torch.Tensor):
        values = values.detach().to("cpu", torch.float64).numpy()
    try:
        return np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be a rectangular array of numbers: {error}") from None


def finite_array(values: Numbers, name: str) -> Floats:
    """Likewise, but an error names the first row that is not finite."""
    array = plain_array(values, name)
    if not np.isfinite(array).all():
        place = tuple(np.argwhere(~np.isfinite(array))[0])
        row = f" in row {place[0]}" if place else ""
        raise DataError(f"{name} has {array[place]}{row}; expected finite numbers.")
    return array
