"""A digest of any data, which depends on its contents alone and not on the process."""

import copyreg
import hashlib
import os
import re
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping, Set
from types import ModuleType
from typing import Any

import numpy as np
import torch

# The types of the random generators of NumPy, torch and Python.
GENERATORS = {"Generator", "RandomState", "Random", "SystemRandom"}
# A value whose text is longer than this is spelt by a hash of that text.
LONG_TEXT = 64
# The `tempfile` module makes up a name like this for a folder or a file.
MADE_UP_NAME = r"tmp[a-z0-9_]{8}(?![^/\\])"


class _NoStateError(Exception):
    """An object holds something that cannot be pickled."""


class Contents:
    """Spells data out. An object counts by the state that pickling would save.

    What has no such state, like a file, a lock or a connection, counts by its type. So does a
    random generator, which gives a function its noise and not its meaning, and so does a
    temporary folder, whose name is new in every process.

    Args:
        meet: Is shown each object and its class. It returns the text for one that is code, and
            otherwise None.
        folder: A path inside it is spelt from there, so that a project can be moved.
    """

    def __init__(self, meet: Callable[[Any], str | None], folder: str = "") -> None:
        self._meet = meet
        self._folder = folder
        self._temporary = re.compile(re.escape(tempfile.gettempdir() + os.sep) + MADE_UP_NAME)
        # By id, the values that are being spelt, each with how many others it lies within.
        self._open: dict[int, int] = {}
        # By id, the text of each finished value, so that a graph's nodes are spelt once and not
        # once for each path to them. The value is kept, so that no other can get its id.
        self._finished: dict[int, tuple[str, Any]] = {}
        self._depth = 0  # of objects within objects

    def digest(self, value: Any) -> str:
        try:
            text = self._spell(value)
        except RecursionError:  # what cannot be read to its end must never pass for the same
            text = uuid.uuid4().hex
        return _hash(text.encode())

    def _spell(self, value: Any) -> str:
        if value is None or type(value) in (int, float, bool):
            return hex(value) if type(value) is int else repr(value)
        if isinstance(value, str | os.PathLike):
            return ascii(self._temporary.sub("temporary", str(value)).removeprefix(self._folder))
        if isinstance(value, bytes | bytearray):
            return _hash(value)
        if id(value) in self._finished:
            return self._finished[id(value)][0]
        if id(value) in self._open:
            return f"cycle{len(self._open) - self._open[id(value)]}"
        self._open[id(value)] = len(self._open)
        try:
            text = self._spell_compound(value)
        finally:
            del self._open[id(value)]
        if len(text) > LONG_TEXT:
            text = _hash(text.encode())
        self._finished[id(value)] = text, value
        return text

    def _spell_compound(self, value: Any) -> str:
        if type(value) not in (tuple, list, dict):
            self._meet(type(value))  # a named tuple, say, may have methods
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
        if type(value).__name__ in GENERATORS or isinstance(value, tempfile.TemporaryDirectory):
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
