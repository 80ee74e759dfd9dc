"""Between a Gymnasium action space and gpvoc's hashable actions."""

import inspect
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces, wrappers

from gpvoc.adapters.gym.copying import layers
from gpvoc.errors import ProblemError
from gpvoc.problem.interval import Interval
from gpvoc.problem.options import MAX_ACTIONS

LISTED = 4096  # combinations; more are an interval of whole numbers
MASK = "action_mask"

Options = tuple[Any, ...] | Interval


class Component(NamedTuple):
    """The range of one component of an action."""

    low: Any
    high: Any
    whole: bool


class GymActions:
    """An environment's actions: ints for a `Discrete` space, and otherwise flat tuples."""

    def __init__(self, env: gym.Env) -> None:
        self._space = _bounded_space(env)
        self._components = list(_components(self._space))
        # pyRDDLGym's spaces show neither that it wants scalars, nor that only so many parts may
        # leave their defaults at once.
        self._at_once = getattr(env.unwrapped, "max_allowed_actions", math.inf)
        defaults = rddl_defaults(env)
        self._defaults = (
            [0] * len(self._components) if defaults is None else _flat(self._space, defaults)
        )
        self._scalars = defaults is not None and not getattr(env.unwrapped, "vectorized", True)
        self._counted = _counted(env.unwrapped, len(self._components))
        self.all = self._among([None] * len(self._components))

    def native(self, action: Any) -> Any:
        """Return an action in the form that the environment takes."""
        if isinstance(self._space, spaces.Discrete):
            return action
        native = _native(self._space, iter(action))
        return {k: np.asarray(v).item() for k, v in native.items()} if self._scalars else native

    def allowed(self, mask: Any) -> Options:
        """Return the actions that a mask allows. Its parts are nested like the space, or flat."""
        if mask is None or not all(component.whole for component in self._components):
            return self.all
        flat = np.array(_flat(self._space, mask))
        components = self._components
        ends = np.cumsum([component.high - component.low + 1 for component in components])
        if len(flat) == ends[-1]:
            parts = [np.flatnonzero(part) for part in np.split(flat, ends[:-1])]
            return self._among(
                [(p + d.low).tolist() for p, d in zip(parts, components, strict=True)]
            )
        if isinstance(self._space, spaces.MultiBinary) and len(flat) == len(components):
            return self._among([[0, 1] if bit == 2 else [int(bit)] for bit in flat])
        raise ProblemError(f"an action mask of {len(flat)} entries does not fit {self._space}.")

    def _among(self, masked: Sequence[Sequence[int] | None]) -> Options:
        """Return the actions, given the values that each component may take if not all."""
        components = self._components
        limited = self._at_once < sum(self._counted)
        if not all(component.whole for component in components):
            if limited:
                raise self._too_many("a limit on simultaneous actions beside continuous ones")
            return Interval(
                [component.low for component in components],
                [component.high for component in components],
            )
        values = [
            range(component.low, component.high + 1) if allowed is None else allowed
            for component, allowed in zip(components, masked, strict=True)
        ]
        if isinstance(self._space, spaces.Discrete):
            return tuple(values[0])
        if limited:
            found = self._within_limit(values)
        elif math.prod(map(len, values)) > LISTED and all(v[-1] - v[0] < len(v) for v in values):
            return Interval([v[0] for v in values], [v[-1] for v in values], integer=True)
        else:
            found = itertools.product(*values)
        if len(listed := tuple(itertools.islice(found, MAX_ACTIONS + 1))) > MAX_ACTIONS:
            raise self._too_many(f"more than {MAX_ACTIONS:,} allowed actions")
        return listed

    def _within_limit(self, values: Sequence[Sequence[int]]) -> Iterator[tuple[int, ...]]:
        """Yield the actions within the limit, by how many components leave their defaults."""
        default = tuple(map(int, self._defaults))
        most = self._at_once + self._counted.count(False)
        for count in range(int(min(most, len(values))) + 1):
            for places in itertools.combinations(range(len(values)), count):
                if sum(self._counted[place] for place in places) <= self._at_once:
                    yield from changed(default, {place: values[place] for place in places})

    def _too_many(self, reason: str) -> ProblemError:
        return ProblemError(
            f"the actions of {self._space} can be neither listed nor an interval: there is "
            f"{reason}. Write the problem as a gpvoc.MDP that splits the choice into steps."
        )


def changed(
    action: tuple[int, ...], values: Mapping[int, Iterable[int]]
) -> Iterator[tuple[int, ...]]:
    """Yield an action with each combination of other values at some of its places."""
    others = [
        [value for value in itertools.islice(among, MAX_ACTIONS + 1) if value != action[place]]
        for place, among in values.items()
    ]
    for settings in itertools.product(*others):
        changes = dict(zip(values, settings, strict=True))
        yield tuple(changes.get(place, value) for place, value in enumerate(action))


def _counted(env: Any, size: int) -> list[bool]:
    """Return which components count towards the limit: all, or by pyRDDLGym's option the flags."""
    if getattr(env, "enforce_count_non_bool", True):
        return [True] * size
    kinds = env.model.action_ranges if env.vectorized else env.sampler.grounded_action_ranges
    parts = env.action_space.items()
    return [kinds[name] == "bool" for name, part in parts for _ in _components(part)]


def rddl_defaults(env: gym.Env) -> Mapping[str, Any] | None:
    """Return the default of each action in a pyRDDLGym environment, and None for any other."""
    inner: Any = env.unwrapped
    if not hasattr(getattr(inner, "sampler", None), "grounded_noop_actions"):
        return None
    return inner.sampler.noop_actions if inner.vectorized else inner.sampler.grounded_noop_actions


def mask_of(env: gym.Env, *told: Any) -> Any:
    """Return the action mask of an info or an observation, or else of the environment."""
    for found in told:
        if isinstance(found, Mapping) and MASK in found:
            return found[MASK]
    for layer in layers(env):
        for name in ("action_masks", MASK):
            if (mask := getattr(layer, name, None)) is None:
                continue
            if not callable(mask):
                return mask
            if not inspect.signature(mask).parameters:
                return mask()
    return None


def _bounded_space(env: gym.Env) -> gym.Space:
    """Return the action space, with the bounds that a `ClipAction` wrapper hides."""
    for layer in layers(env):
        if isinstance(layer, wrappers.ClipAction) and layer.action_space == env.action_space:
            return _bounded_space(layer.env)
    return env.action_space


def _components(space: gym.Space) -> Iterator[Component]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for part in space.values() if isinstance(space, spaces.Dict) else space:
            yield from _components(part)
    elif isinstance(space, spaces.Discrete):
        yield Component(int(space.start), int(space.start + space.n - 1), True)
    elif isinstance(space, spaces.MultiBinary):
        yield from [Component(0, 1, True)] * math.prod(space.shape)
    elif isinstance(space, spaces.MultiDiscrete):
        ends = zip(space.start.flat, (space.start + space.nvec - 1).flat, strict=True)
        yield from (Component(int(low), int(high), True) for low, high in ends)
    elif isinstance(space, spaces.Box) and space.is_bounded():
        kind = float if space.low.dtype.kind == "f" else int
        ends = zip(space.low.flat, space.high.flat, strict=True)
        yield from (Component(kind(low), kind(high), kind is int) for low, high in ends)
    else:
        raise ProblemError(
            f"the action space has {space}; expected Discrete, MultiDiscrete, MultiBinary, "
            "a Box with finite bounds, or a Dict or Tuple of those."
        )


def _native(space: gym.Space, numbers: Iterator[Any]) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _native(part, numbers) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_native(part, numbers) for part in space)
    if isinstance(space, spaces.Discrete):
        return round(next(numbers))
    shape = space.shape or ()
    array = np.array(list(itertools.islice(numbers, math.prod(shape)))).reshape(shape)
    rounds = array.dtype.kind == "f" and np.dtype(space.dtype).kind != "f"
    return (array.round() if rounds else array).astype(space.dtype)


def _flat(space: gym.Space, nested: Any) -> list[Any]:
    """Return the numbers of an action or a mask, in the order of the components."""
    if isinstance(nested, Mapping) and isinstance(space, spaces.Dict):
        return [x for key, part in space.items() for x in _flat(part, nested[key])]
    if isinstance(nested, tuple | list):
        alike = isinstance(space, spaces.Tuple) and len(space) == len(nested)
        parts: Any = space if alike else [space] * len(nested)
        return [x for part, inner in zip(parts, nested, strict=True) for x in _flat(part, inner)]
    return np.ravel(nested).tolist()
