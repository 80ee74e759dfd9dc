"""Between a Gymnasium action space and gpvoc's hashable actions."""

import inspect
import itertools
import math
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gpvoc.adapters.gym.copying import layers
from gpvoc.errors import ProblemError
from gpvoc.problem.interval import Interval

LISTED = 4096  # combinations; more are an interval of whole numbers
MASK = "action_mask"


class GymActions:
    """An action is an int in a `Discrete` space, and else a flat tuple."""

    def __init__(self, space: gym.Space) -> None:
        self._space, self.all = space, _all_of(space)

    def native(self, action: Any) -> Any:
        if isinstance(self._space, spaces.Discrete):
            return action
        return np.array(action, self._space.dtype).reshape(self._space.shape or ())

    def allowed(self, mask: Any) -> tuple[Any, ...] | Interval:
        """A `MultiDiscrete` mask has a part for each dial, in a tuple or end to end."""
        if mask is None or isinstance(self.all, Interval):
            return self.all
        parts = mask if isinstance(mask, tuple) else [mask]
        flat = np.concatenate([np.ravel(part) for part in parts])
        if isinstance(self._space, spaces.Discrete) and len(flat) == len(self.all):
            return tuple(itertools.compress(self.all, flat))
        table = np.array(self.all).reshape(len(self.all), -1)
        sizes = np.ptp(table, axis=0) + 1
        if len(flat) == sizes.sum():
            places = table - table.min(axis=0) + np.cumsum(sizes) - sizes
            return tuple(itertools.compress(self.all, flat[places].all(axis=1)))
        if isinstance(self._space, spaces.MultiBinary) and len(flat) == len(sizes):
            return tuple(itertools.compress(self.all, ((table == flat) | (flat == 2)).all(axis=1)))
        raise ProblemError(f"an action mask of {len(flat)} entries does not fit {self._space}.")


def mask_of(env: gym.Env, *told: Any) -> Any:
    """From an info or an observation that has one, or else from the environment itself."""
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


def _all_of(space: gym.Space) -> tuple[Any, ...] | Interval:
    if isinstance(space, spaces.Discrete):
        return tuple(range(int(space.start), int(space.start + space.n)))
    if isinstance(space, spaces.MultiBinary):
        space = spaces.MultiDiscrete(np.full(space.shape, 2))
    if isinstance(space, spaces.MultiDiscrete):
        low, high, whole = space.start.ravel(), (space.start + space.nvec - 1).ravel(), True
    elif isinstance(space, spaces.Box) and space.is_bounded():
        low, high, whole = space.low.ravel(), space.high.ravel(), space.low.dtype.kind != "f"
    else:
        raise ProblemError(
            f"the action space is {space}; expected Discrete, MultiDiscrete, MultiBinary, "
            "or a Box with finite bounds."
        )
    if whole and math.prod(int(b) - int(a) + 1 for a, b in zip(low, high, strict=True)) <= LISTED:
        return tuple(
            itertools.product(*(range(int(a), int(b) + 1) for a, b in zip(low, high, strict=True)))
        )
    return Interval(low, high, integer=whole)
