"""Keeping a batch's states, in the form and on the device that they came in.

A store numbers the states in the order in which they are added, from the roots on.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from gpvoc.arrays import Ints
from gpvoc.errors import ProblemError


class ListStore:
    """Any objects, of which only references are kept."""

    device = None

    def __init__(self) -> None:
        self._states: list[Any] = []

    def add(self, states: Any, rows: int, name: str) -> None:
        if not isinstance(states, list | tuple):
            raise ProblemError(f"{name} is a {type(states).__name__}; expected a list.")
        if len(states) != rows:
            raise ProblemError(f"{name} has {len(states)} states; expected {rows}.")
        self._states += states

    def take(self, numbers: Ints) -> list[Any]:
        return [self._states[number] for number in numbers.tolist()]


class TensorStore:
    """The rows of tensors, in one tensor that has room for all."""

    def __init__(self, roots: Tensor, capacity: int) -> None:
        self.device = roots.device
        self._rows = roots.new_empty((capacity, *roots.shape[1:]))
        self._shape = roots.shape[1:]
        self._count = 0

    def add(self, states: Any, rows: int, name: str) -> None:
        if not isinstance(states, Tensor):
            raise ProblemError(f"{name} is a {type(states).__name__}; expected a tensor.")
        if states.shape != (rows, *self._shape):
            raise ProblemError(
                f"{name} has shape {tuple(states.shape)}; expected {(rows, *self._shape)}, "
                "with a row for each state."
            )
        if states.dtype != self._rows.dtype:  # a copy into a narrower type would change them
            self._rows = self._rows.to(torch.promote_types(states.dtype, self._rows.dtype))
        self._rows[self._count : self._count + rows] = states
        self._count += rows

    def take(self, numbers: Ints) -> Tensor:
        return self._rows.index_select(0, torch.from_numpy(numbers).to(self.device))


class NestedStore:
    """A tuple or a dictionary, with a store for each of its parts."""

    def __init__(self, roots: tuple[Any, ...] | Mapping[Any, Any], capacity: int, name: str):
        self._kind: Any = type(roots)
        self._parts: dict[Any, Store] = {
            key: store_for(part, capacity, f"{name}[{key!r}]")
            for key, part in _parts_of(roots).items()
        }
        devices = (part.device for part in self._parts.values() if part.device is not None)
        self.device: torch.device | None = next(devices, None)

    def add(self, states: Any, rows: int, name: str) -> None:
        parts = _parts_of(states)
        if parts.keys() != self._parts.keys():
            raise ProblemError(
                f"{name} is a {type(states).__name__} with the parts {list(parts)}; expected a "
                f"{self._kind.__name__} with {list(self._parts)}, like the roots."
            )
        for key, store in self._parts.items():
            store.add(parts[key], rows, f"{name}[{key!r}]")

    def take(self, numbers: Ints) -> Any:
        parts = {key: store.take(numbers) for key, store in self._parts.items()}
        if issubclass(self._kind, Mapping):
            return parts
        if hasattr(self._kind, "_make"):  # a named tuple
            return self._kind._make(parts.values())
        return tuple(parts.values())


Store = ListStore | TensorStore | NestedStore


def store_for(roots: Any, capacity: int, name: str = "states") -> Store:
    """Return an empty store for so many states like the roots."""
    if isinstance(roots, Tensor):
        return TensorStore(roots, capacity)
    if isinstance(roots, list):
        return ListStore()
    if isinstance(roots, tuple | Mapping):
        return NestedStore(roots, capacity, name)
    raise ProblemError(
        f"{name} has type {type(roots).__name__}; expected a tensor, a tuple or dictionary of "
        "tensors, or a list of any objects."
    )


def _parts_of(states: Any) -> Mapping[Any, Any]:
    if isinstance(states, tuple):
        return dict(enumerate(states))
    return states if isinstance(states, Mapping) else {}
