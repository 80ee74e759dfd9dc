"""Copies of a Gymnasium environment, with fresh randomness and without renderers or logs."""

import copy
import pickle
import random
from collections.abc import Iterator, Set
from contextlib import suppress
from types import CellType, FunctionType
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
import torch
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec

from gpvoc.adapters.gym.likeness import GENERATORS, MAX_PARTS, differences, loss, parts
from gpvoc.errors import ProblemError

# Wrappers that only watch. Copies do without them.
PASSIVE_WRAPPERS = (
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.HumanRendering,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
)
SCALARS = frozenset({type(None), bool, int, float, str, bytes})
ATOMS = SCALARS | {np.int64, np.float32, np.float64, np.str_, EnvSpec}
# Costly to copy and seldom changed. Copies share them if trial steps leave them as they were.
LIKELY_CONSTANT = frozenset({"P", "metadata", "_metadata", "_saved_kwargs"})
# Likewise, wherever they are held: the compiled models of MuJoCo and pyRDDLGym.
MODEL_KINDS = frozenset({"MjModel", "RDDLLiftedModel", "RDDLTracedObjects", "Expression"})
MODELS = "_gpvoc_models"
RENDERERS = frozenset({"mujoco_renderer", "_visualizer", "_movie_generator"})
STEP_LOG = "simlogger"  # pyRDDLGym's, to which a copy would write its imagined steps
DRAWING_LIBRARIES = ("pygame", "pyglet", "matplotlib", "tkinter", "glfw")
DRAWING_NAMES = ("window", "screen", "viewer", "render", "surf", "clock", "canvas")

Memo = dict[int, Any]


def layers(env: gym.Env) -> Iterator[gym.Env]:
    """Yield the wrappers from the outside in, and then the environment itself."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env
    yield env


def detach(env: gym.Env) -> gym.Env:
    """Return a whole copy of a live environment, which shares nothing that can change."""
    memo = Memo()
    pairs = []
    for layer in reversed(list(layers(env))):
        if not isinstance(layer, PASSIVE_WRAPPERS):
            pairs.append((layer, object.__new__(type(layer))))
        memo[id(layer)] = pairs[-1][1]
    known = set(memo)
    draws = any(isinstance(layer, wrappers.AddRenderObservation) for layer, _ in pairs)
    for layer, twin in pairs:
        for name, value in vars(layer).items():
            if type(value) in ATOMS:
                vars(twin)[name] = value
            elif name == STEP_LOG or (name in RENDERERS and not draws):
                vars(twin)[name] = None
            else:
                vars(twin)[name] = _detached(layer, name, memo, known)
    if not draws:
        vars(pairs[0][1])["render_mode"] = None
    models_of(pairs[0][1])[:] = [v for v in memo.values() if type(v).__name__ in MODEL_KINDS]
    _reseed(memo, np.random.default_rng(0))
    return pairs[-1][1]


def clone(env: gym.Env, rng: np.random.Generator, shared: Set[str], closures: bool) -> gym.Env:
    """Return a quick copy of a detached environment, which draws from `rng`.

    Args:
        shared: Attributes that are not copied.
        closures: Whether it holds functions whose variables have to be copied too.
    """
    pairs = [(layer, object.__new__(type(layer))) for layer in layers(env)]
    memo: Memo = {id(layer): twin for layer, twin in pairs}
    if (own := vars(pairs[-1][0]).get("_np_random")) is not None:
        memo[id(own)] = rng
    models = vars(pairs[-1][0]).get(MODELS, ())
    memo |= {id(model): model for model in (models, *models)}
    known = len(memo)
    for layer, twin in pairs:
        fields = twin.__dict__ = vars(layer).copy()
        for name, value in fields.items():
            if type(value) in ATOMS or name in shared:
                continue
            if type(value) is np.ndarray and value.dtype != object:
                fields[name] = memo.setdefault(id(value), value.copy())
            elif isinstance(value, gym.Space):
                fields[name] = _drawing_from(value, rng)
            else:
                fields[name] = _deep_copy(value, memo) if closures else copy.deepcopy(value, memo)
    pairs[-1][1]._np_random = rng
    if len(memo) > known:
        _reseed(memo, rng)
    return pairs[0][1]


def has_closures(env: gym.Env) -> bool:
    known = {id(layer) for layer in layers(env)}
    return any(any(_closures(vars(layer), known)) for layer in layers(env))


def constants(before: gym.Env, after: gym.Env) -> frozenset[str]:
    """Return the names of the likely constants that some steps have left alone."""
    pairs = list(zip(layers(before), layers(after), strict=True))
    return frozenset(
        name
        for name in LIKELY_CONSTANT
        if all(
            isinstance(vars(a)[name], (dict, type(None)))
            and not any(differences(vars(a)[name], vars(b).get(name), set()))
            and len(vars(a)[name] or ()) == len(vars(b).get(name) or ())
            for a, b in pairs
            if name in vars(a)
        )
    )


def models_of(env: gym.Env) -> list[Any]:
    """Return the list of what an environment's copies share. Emptying it ends that."""
    return vars(env.unwrapped).setdefault(MODELS, [])


def packed(env: gym.Env) -> bytes:
    """Return an environment as bytes for workers. Plain pickling resets many, or fails."""
    return cloudpickle.dumps(
        [
            (type(layer), vars(layer) | ({} if layer is env.unwrapped else {"env": None}))
            for layer in layers(env)
        ]
    )


def unpacked(data: bytes) -> gym.Env:
    env: Any = None
    for kind, fields in reversed(pickle.loads(data)):
        inner = env
        env = object.__new__(kind)
        vars(env).update(fields | ({} if inner is None else {"env": inner}))
    return env


def check_sendable(env: gym.Env) -> None:
    """Raise if a worker would get a copy that has lost state."""
    try:
        data = packed(env)
    except (pickle.PicklingError, AttributeError, TypeError):
        return  # the executor will say so
    for ours, *sent in zip(*map(layers, (env, unpacked(data), unpacked(data))), strict=True):
        for name, value in vars(ours).items():
            copies = (vars(layer)[name] for layer in sent)
            if name != "env" and (place := loss(value, copies, set())) is not None:
                raise ProblemError(
                    f"cannot send {type(ours).__name__} to a worker: pickling loses {name}{place}. "
                    "Use threads, or write the problem as a gpvoc.MDP with step()."
                )


def _detached(layer: gym.Env, name: str, memo: Memo, known: set[int]) -> Any:
    value = vars(layer)[name]
    first = value[0] if isinstance(value, (list, tuple)) and value else value
    if type(first).__module__.partition(".")[0] in DRAWING_LIBRARIES:
        return None
    try:
        copied = _deep_copy(value, memo)
        copies = (_deep_copy(value, {k: memo[k] for k in known}) if i else copied for i in (0, 1))
        if (place := loss(value, copies, known)) is not None:
            raise TypeError(f"a copy of it loses {name}{place}")
        return copied
    except Exception as error:
        if any(word in name for word in DRAWING_NAMES) and type(first).__module__ != "builtins":
            return _Dropped(type(layer).__name__, name)
        raise ProblemError(
            f"cannot plan in {type(layer).__name__}: its attribute {name!r} cannot be copied "
            f"({error}). Write the problem as a gpvoc.MDP with step()."
        ) from error


class _Dropped:
    """A stand-in for what looked like a renderer and could not be copied."""

    def __init__(self, owner: str, name: str) -> None:
        self._names = owner, name

    def __getattr__(self, wanted: str) -> Any:
        if wanted.startswith("_"):
            raise AttributeError(wanted)
        owner, name = self._names
        raise ProblemError(
            f"cannot plan in {owner}: its step needs {name!r}, which cannot be copied."
        )


def _deep_copy(value: Any, memo: Memo) -> Any:
    """Return a deep copy in which functions have their own copies of closed-over variables."""
    cells: list[CellType] = []
    for function in _closures(value, memo.keys()):
        cells += [cell for cell in function.__closure__ or () if id(cell) not in memo]
        own = tuple(memo.setdefault(id(cell), CellType()) for cell in function.__closure__ or ())
        twin = FunctionType(
            function.__code__, function.__globals__, function.__name__, function.__defaults__, own
        )
        twin.__kwdefaults__, memo[id(function)] = function.__kwdefaults__, twin
    for cell in cells:
        with suppress(ValueError):  # an empty cell
            memo[id(cell)].cell_contents = copy.deepcopy(cell.cell_contents, memo)
    return copy.deepcopy(value, memo)


def _closures(value: Any, known: Set[int] | Any) -> list[FunctionType]:
    queue = [value]
    seen = dict[int, Any]()
    for part in queue:  # the list grows as the loop runs
        if id(part) not in known and id(part) not in seen and len(seen) < MAX_PARTS:
            seen[id(part)] = part
            queue += [inner for _, inner in parts(part) if type(inner) not in ATOMS]
    return [part for part in seen.values() if isinstance(part, FunctionType) and part.__closure__]


def _drawing_from(space: gym.Space, rng: np.random.Generator) -> gym.Space:
    twin = object.__new__(type(space))
    twin.__dict__ = vars(space) | {"_np_random": rng}
    if isinstance(inner := vars(space).get("spaces"), dict):
        twin.__dict__["spaces"] = {key: _drawing_from(part, rng) for key, part in inner.items()}
    elif inner:
        twin.__dict__["spaces"] = tuple(_drawing_from(part, rng) for part in inner)
    return twin


def _reseed(memo: Memo, rng: np.random.Generator) -> None:
    """Give each copied generator a new seed, since it would replay the original's future."""
    for copied in memo.values():
        if copied is rng or not isinstance(copied, GENERATORS):
            continue
        seed = int(rng.integers(2**32))
        if isinstance(copied, (np.random.RandomState, random.Random)):
            copied.seed(seed)
        elif isinstance(copied, torch.Generator):
            copied.manual_seed(seed)
        else:
            bits: Any = getattr(copied, "bit_generator", copied)
            bits.state = type(bits)(seed).state
