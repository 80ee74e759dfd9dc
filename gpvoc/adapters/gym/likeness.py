"""Whether a copy holds all that its original does, whatever the original's way of being copied."""

import random
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

GENERATORS = (
    np.random.Generator,
    np.random.RandomState,
    np.random.BitGenerator,
    random.Random,
    torch.Generator,
)
NUMBERS = (bool, int, float, complex, np.generic)
VALUES = (*NUMBERS, type(None), str, bytes, bytearray, range, np.dtype, set, frozenset)
OPAQUE = (type, ModuleType, Enum, MethodType, *GENERATORS)
MAX_PARTS = 200_000
# The rest of MuJoCo's megabyte of data follows from these.
MUJOCO_STATE = ("time", "qpos", "qvel", "act", "mocap_pos", "mocap_quat", "userdata")
LABELS = ("signature",)  # MuJoCo's, of the text that a model was compiled from


def parts(value: Any) -> Iterator[tuple[Any, Any]]:
    """Yield what an object holds, by name. A native one shows that only by its properties."""
    if isinstance(value, (*VALUES, *OPAQUE, np.ndarray, torch.Tensor)):
        return
    if isinstance(value, FunctionType):
        for index, cell in enumerate(value.__closure__ or ()):
            with suppress(ValueError):  # an empty cell
                yield index, cell.cell_contents
    elif isinstance(value, Mapping):
        yield from enumerate(value.values())
    elif isinstance(value, (list, tuple, deque)):
        yield from enumerate(value)
    elif type(value).__name__ == "MjData":
        yield from ((name, getattr(value, name)) for name in MUJOCO_STATE)
    elif getattr(value, "__dict__", None):
        yield from vars(value).items()
    else:
        for name in (name for name in dir(value) if not (name.startswith("__") or name in LABELS)):
            with suppress(Exception):
                if isinstance(
                    part := getattr(value, name), (*VALUES, np.ndarray, list, tuple, dict)
                ):
                    yield name, part


def loss(original: Any, copies: Iterator[Any], known: set[int]) -> str | None:
    """Return the place of the first thing that the first of two copies has lost, if any.

    A whole number in which the copies differ from each other too is an address.
    """
    first = next(copies)
    if not (lost := list(differences(original, first, known))):
        return None
    own = {place for place, kind in differences(first, next(copies), known) if kind is int}
    return next((place for place, _ in lost if place not in own), None)


def differences(original: Any, copy: Any, known: set[int]) -> Iterator[tuple[str, type]]:
    """Yield the place and type of each thing that a copy lacks, passing over `known` ids."""
    queue = deque([("", original, copy)])
    seen = dict[int, Any]()
    while queue and len(seen) < MAX_PARTS:
        place, ours, theirs = queue.popleft()
        if ours is theirs or id(ours) in known or id(ours) in seen:
            continue
        if type(ours) is not type(theirs) or not _equal(ours, theirs):
            yield place, type(ours)
            continue
        seen[id(ours)] = ours
        copied = dict(parts(theirs))
        for name, part in parts(ours):
            if name in copied:
                queue.append((f"{place}.{name}", part, copied[name]))
            elif not (
                callable(part) or (str(name).startswith("_") and not hasattr(type(ours), name))
            ):
                yield f"{place}.{name}", type(part)


def _equal(ours: Any, theirs: Any) -> bool:
    if isinstance(ours, torch.Tensor):
        return _equal(ours.detach().cpu().numpy(), theirs.detach().cpu().numpy())
    if isinstance(ours, np.ndarray):
        return ours.shape == theirs.shape and (
            ours.dtype.hasobject or ours.tobytes() == theirs.tobytes()
        )
    if isinstance(ours, (set, frozenset)):
        return len(ours) == len(theirs)
    # NaN differs from itself.
    return not isinstance(ours, VALUES) or bool(ours == theirs or ours != ours)
