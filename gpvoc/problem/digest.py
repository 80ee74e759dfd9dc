"""Names for users' values that are the same in every process. They are part of the file format."""

import dataclasses
import enum
import hashlib
from collections.abc import Mapping, Set
from numbers import Integral, Real
from typing import Any

import numpy as np

from gpvoc.errors import JournalError


def digest(value: Any) -> str:
    """Return a short name for a value, which is equal for equal values in every process."""
    return hashlib.blake2b(_spell(value).encode(), digest_size=8).hexdigest()


def _spell(value: Any) -> str:
    """Return text that is equal for equal values, whatever the hash seeds and addresses."""
    kind = type(value).__name__
    if isinstance(value, (np.generic, np.ndarray)):
        return _spell(value.tolist())
    if isinstance(value, enum.Enum) and not isinstance(value, (str, int)):
        return f"{kind}.{value.name}"
    if isinstance(value, str):
        return ascii(str.__str__(value))
    if value is None or isinstance(value, (bytes, complex, range)):
        return ascii(value)
    if isinstance(value, Real):
        whole = isinstance(value, Integral) or float(value).is_integer()
        return hex(int(value)) if whole else float(value).hex()  # type: ignore[call-overload]
    if isinstance(value, (tuple, list)):
        return f"({','.join(map(_spell, value))})"
    if isinstance(value, (Set, Mapping)):
        items = value.items() if isinstance(value, Mapping) else value
        return f"{{{','.join(sorted(map(_spell, items)))}}}"
    if hasattr(value, "__qualname__"):  # a function or a class
        return ascii(value.__qualname__)
    if dataclasses.is_dataclass(value):
        return kind + _spell(
            [getattr(value, f.name) for f in dataclasses.fields(value) if f.compare]
        )
    text = ascii(value)
    if " at 0x" not in text and "{" not in text:  # braces may hold a set, in hash order
        return text
    slots = [name for base in type(value).__mro__ for name in getattr(base, "__slots__", ())]
    names = [name for name in (*getattr(value, "__dict__", ()), *slots) if "hash" not in name]
    if not names:
        raise JournalError(
            f"a journal cannot recognise {value!r} in another process; "
            "give it a __repr__ that shows its contents, or use a tuple."
        )
    return kind + _spell({name: getattr(value, name, None) for name in names})
