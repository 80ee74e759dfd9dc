"""An observation as numbers."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces


def has_numbers(space: gym.Space) -> bool:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        return any(has_numbers(space[key]) for key in _keys(space))
    try:
        return space.is_np_flattenable
    except NotImplementedError:
        return False


def numbers(space: gym.Space, observation: Any) -> Any:
    """Return an observation flattened as Gymnasium does, except that counts stay counts."""
    if isinstance(space, spaces.Tuple) and all(isinstance(p, spaces.Discrete) for p in space):
        return observation
    if isinstance(space, spaces.Dict | spaces.Tuple):
        keys = (key for key in _keys(space) if has_numbers(space[key]))
        return np.concatenate([numbers(space[key], observation[key]) for key in keys])
    if isinstance(space, spaces.Box):
        return np.asarray(observation).ravel()
    return spaces.flatten(space, observation)


def _keys(space: spaces.Dict | spaces.Tuple) -> Any:
    return space.keys() if isinstance(space, spaces.Dict) else range(len(space))
