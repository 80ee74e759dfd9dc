"""Copies of a Gymnasium environment, with fresh randomness and without renderers."""

import copy
import pickle
import random
from collections.abc import Iterator
from types import FunctionType
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from gymnasium.utils import EzPickle

from gpvoc.errors import ProblemError

# Wrappers that only watch. Copies do without them.
ONLOOKERS = (
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.HumanRendering,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
)
ATOMS = frozenset(
    {type(None), bool, int, float, str, bytes, np.int64, np.float32, np.float64, np.str_}
)
CONSTANTS = frozenset({"P", "spec", "metadata", "_metadata", "_cached_spec", "_saved_kwargs"})
NOT_STATE = CONSTANTS | {"env", "_np_random", "_np_random_seed"}
DRAWING_LIBRARIES = ("pygame", "pyglet", "matplotlib", "tkinter", "glfw")
DRAWING_NAMES = ("window", "screen", "viewer", "render", "surf", "clock", "canvas")


def layers(env: gym.Env) -> Iterator[gym.Env]:
    """The wrappers from the outside in, and then the environment itself."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env
    yield env


def detach(env: gym.Env) -> gym.Env:
    """A copy of a live environment that shares nothing with it that can change."""
    memo: dict[int, Any] = {}
    pairs = [
        (layer, object.__new__(type(layer)))
        for layer in layers(env)
        if not isinstance(layer, ONLOOKERS)
    ]
    memo.update((id(layer), twin) for layer, twin in pairs)
    for index, (layer, twin) in enumerate(pairs):
        for name, value in vars(layer).items():
            if name == "env" and isinstance(layer, gym.Wrapper):
                vars(twin)[name] = pairs[index + 1][1]
            else:
                vars(twin)[name] = (
                    value if name in CONSTANTS else _detached(layer, name, value, memo)
                )
    vars(pairs[-1][1])["render_mode"] = None
    _reseed(memo, np.random.default_rng(0))
    return pairs[0][1]


def clone(env: gym.Env, rng: np.random.Generator) -> gym.Env:
    """A quick copy of a detached environment, which draws from `rng`."""
    pairs = [(layer, object.__new__(type(layer))) for layer in layers(env)]
    memo: dict[int, Any] = {id(layer): twin for layer, twin in pairs}
    if (own := vars(pairs[-1][0]).get("_np_random")) is not None:
        memo[id(own)] = rng
    known = len(memo)
    for layer, twin in pairs:
        fields = twin.__dict__ = vars(layer).copy()
        for name, value in fields.items():
            if not (type(value) in ATOMS or name in CONSTANTS or isinstance(value, gym.Space)):
                fields[name] = copy.deepcopy(value, memo)
    pairs[-1][1]._np_random = rng
    if len(memo) > known:
        _reseed(memo, rng)
    return pairs[0][1]


def contents(env: gym.Env) -> bytes | None:
    """Bytes that are equal only for copies in the same state, if the state can be pickled."""
    try:
        return b"".join(
            pickle.dumps(value.item() if isinstance(value, np.generic) else value)
            for layer in layers(env)
            for name, value in sorted(vars(layer).items())
            if not (name in NOT_STATE or isinstance(value, (gym.Space, FunctionType)))
        )
    except (pickle.PicklingError, AttributeError, TypeError):
        return None


def _detached(layer: gym.Env, name: str, value: Any, memo: dict[int, Any]) -> Any:
    if _is_renderer(name, value):
        return None
    try:
        if isinstance(value, EzPickle):
            raise TypeError("a copy of it starts afresh")
        if isinstance(value, FunctionType) and any(
            id(cell.cell_contents) in memo or isinstance(cell.cell_contents, (list, dict, set))
            for cell in value.__closure__ or ()
        ):
            raise TypeError("a copy of it shares the original's variables")
        return copy.deepcopy(value, memo)
    except Exception as error:
        raise ProblemError(
            f"cannot plan in {type(layer).__name__}: its attribute {name!r} cannot be copied "
            f"({error}). Write the problem as a gpvoc.MDP with step()."
        ) from error


def _is_renderer(name: str, value: Any) -> bool:
    if isinstance(value, (list, tuple)) and value:
        value = value[0]
    library = type(value).__module__.partition(".")[0]
    plain = library in ("builtins", "numpy", "collections")
    return library in DRAWING_LIBRARIES or (
        not plain and any(word in name for word in DRAWING_NAMES)
    )


def _reseed(memo: dict[int, Any], rng: np.random.Generator) -> None:
    """A copied generator would replay the original's future, so give each a new one."""
    for copied in memo.values():
        if isinstance(copied, np.random.Generator) and copied is not rng:
            copied.bit_generator.state = type(copied.bit_generator)(rng.integers(2**63)).state
        elif isinstance(copied, (np.random.RandomState, random.Random)):
            copied.seed(int(rng.integers(2**32)))
