"""Whether two copies of an environment are in the same state."""

import hashlib
import io
import pickle
from collections.abc import Hashable, Set
from types import FunctionType
from typing import Any

import gymnasium as gym
import numpy as np

from gpvoc.adapters.gym.copying import ATOMS, MODEL_KINDS, MODELS, SCALARS, layers
from gpvoc.adapters.gym.likeness import GENERATORS, parts

NOT_STATE = frozenset({"env", "_np_random", "_np_random_seed", "spec", "_cached_spec", MODELS})


def contents(env: gym.Env, shared: Set[str]) -> Hashable:
    """Return a key that is equal only for copies in one state; None if pickling fails."""
    try:
        return tuple(
            value if type(value) in SCALARS and value == value else _frozen(value)
            for layer in layers(env)
            for name, value in sorted(vars(layer).items())
            if not (name in NOT_STATE or name in shared)
        )
    except (pickle.PicklingError, AttributeError, TypeError):
        return None


class _StatePickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        kind = type(value).__name__
        if isinstance(value, (gym.Space, *GENERATORS)) or kind in MODEL_KINDS:
            return tuple, ()
        if isinstance(value, FunctionType) and "<" in value.__qualname__:
            return list, ([cell.cell_contents for cell in value.__closure__ or ()],)
        if kind == "MjData":
            return list, (list(parts(value)),)
        return NotImplemented


def _frozen(value: Any) -> Hashable:
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, np.generic):
        return value.item()
    if type(value) in (tuple, list) and all(type(part) in ATOMS for part in value):
        return repr(value)
    if isinstance(value, (gym.Space, FunctionType)):
        return None
    _StatePickler(file := io.BytesIO()).dump(value)
    return hashlib.blake2b(file.getvalue(), digest_size=16).digest()
