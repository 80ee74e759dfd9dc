"""A digest of any data, which depends on its contents alone and not on the process."""

import copyreg
import hashlib
import os
from collections.abc import Callable, Iterator, Mapping, Set
from types import ModuleType
from typing import Any

import numpy as np
import torch

# The types of the random generators of NumPy, torch and Python.
GENERATORS = {"Generator", "RandomState", "Random", "SystemRandom"}


class _NoStateError(Exception):
    """An object holds something that cannot be pickled."""


class Contents:
    """Spells data out. An object counts by the state that pickling would save.

    What has no such state, like a file, a lock or a connection, counts by its type. So does a
    random generator, which gives a function its noise and not its meaning.

    Args:
        meet: Is shown each object. It returns the text for one that is code, and otherwise None.
        folder: A path below it is spelt from there, so that a project can be moved.
    """

    def __init__(self, meet: Callable[[Any], str | None], folder: str = "") -> None:
        self._meet = meet
        self._folder = folder
        self._open: set[int] = set()  # the values that are being spelt, to stop at a cycle
        self._depth = 0  # of objects within objects

    def digest(self, value: Any) -> str:
        try:
            text = self._spell(value)
        except RecursionError:
            text = type(value).__name__
        return _hash(text.encode())

    def _spell(self, value: Any) -> str:
        if value is None or type(value) in (int, float, bool):
            return hex(value) if type(value) is int else repr(value)
        if isinstance(value, str | os.PathLike):
            return ascii(str(value).removeprefix(self._folder))
        if isinstance(value, bytes | bytearray):
            return _hash(value)
        if id(value) in self._open:
            return "cycle"
        self._open.add(id(value))
        try:
            return self._spell_compound(value)
        finally:
            self._open.remove(id(value))

    def _spell_compound(self, value: Any) -> str:
        # Containers are copied first, since a rollout on another thread may be adding to them.
        if isinstance(value, tuple | list):
            return f"({','.join(map(self._spell, list(value)))})"
        if isinstance(value, Set | Mapping):
            items = list(value.items() if isinstance(value, Mapping) else value)
            return f"{{{','.join(sorted(map(self._spell, items)))}}}"
        if isinstance(value, np.ndarray | np.generic):
            if value.dtype.hasobject or value.dtype.names or not value.shape:
                return self._spell(value.tolist())
            return f"{value.dtype}{value.shape}{_hash(value.tobytes())}"
        if isinstance(value, torch.Tensor):
            dense = value.detach().to_dense().cpu()
            return self._spell((dense.double() if dense.is_floating_point() else dense).numpy())
        if (text := self._meet(value)) is not None:
            return text
        if isinstance(value, ModuleType):
            return value.__name__
        if type(value).__name__ in GENERATORS:
            return type(value).__name__
        return self._spell_state(value)

    def _spell_state(self, value: Any) -> str:
        """Spell an object by its state, or by its type if any part of that cannot be pickled.

        A client or a progress bar has a socket or a file somewhere, and beside it addresses and
        clocks that are new in every process. None of it should count.
        """
        self._depth += 1
        try:
            return type(value).__name__ + self._spell(_state_of(value))
        except _NoStateError:
            if self._depth > 1:
                raise
            return type(value).__name__
        finally:
            self._depth -= 1


def _state_of(value: Any) -> Any:
    try:
        reducer = copyreg.dispatch_table.get(type(value))
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:
        raise _NoStateError from None
    if isinstance(reduced, str):  # it is pickled by this name
        return reduced
    return [list(part) if isinstance(part, Iterator) else part for part in reduced[1:]]


def _hash(content: bytes | bytearray) -> str:
    return hashlib.blake2b(content, digest_size=8).hexdigest()
