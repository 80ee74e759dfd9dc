"""Array types, conversion from what users pass, and the device that tensors are made on."""

import math
from collections.abc import Iterator, ValuesView
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from gpvoc.errors import DataError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Numbers = ArrayLike | torch.Tensor
LARGEST = 1e100  # of a result; variances of larger ones would overflow
SCALARS = (float, int, np.floating, np.integer)


def default_device() -> torch.device:
    """Return where this thread makes its tensors, also inside a `with torch.device(...)`."""
    return torch.empty(0).device


@contextmanager
def on_cpu() -> Iterator[None]:
    """Make new tensors on the CPU, whatever the default device is. It also serves as a decorator.

    It is for code that cannot be told a device, such as GPyTorch's constructors. It holds for this
    thread alone, and must not enclose a user's score or network, which expects the user's default.
    """
    if default_device().type == "cpu":  # a device context would slow every torch call
        yield
    else:
        with torch.device("cpu"):
            yield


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
