"""pyRDDLGym's environments, whose spaces show only a part of their rules."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gpvoc.adapters.gym.actions import rddl_defaults
from gpvoc.adapters.gym.copied import CopiedGym, Snapshot
from gpvoc.adapters.gym.rddl_actions import Action, RddlActions
from gpvoc.errors import ProblemError


def is_rddl(env: gym.Env) -> bool:
    """Return whether an environment is pyRDDLGym's, and no wrapper has changed its actions."""
    return rddl_defaults(env) is not None and env.action_space == env.unwrapped.action_space


class RddlGym(CopiedGym):
    """An RDDL instance as a problem, with its discount and its rules for actions."""

    actions_type = RddlActions
    _actions: RddlActions

    def __init__(self, env: gym.Env, horizon: int | None) -> None:
        inner: Any = env.unwrapped
        if inner.sampler.is_pomdp:
            raise ProblemError("cannot plan in a POMDP: a copy would reveal its hidden state.")
        super().__init__(env, horizon)
        self.discount = float(inner.discount)
        model = inner.model
        self._fluents = dict(inner.observation_space)
        self._wrapped = env.observation_space != inner.observation_space
        self._ranges = {name: model.state_ranges[name.split("___")[0]] for name in self._fluents}
        self._objects = {kind: list(objects) for kind, objects in model.type_to_objects.items()}

    def native_action(self, action: Action) -> Any:
        """Return an action as the live environment takes it in its present state."""
        return self._native(self._live, action)

    def features(self, state: Snapshot) -> Any:
        """Return the state's numbers, with a 0/1 feature for each value of an enumerated one."""
        if self._wrapped:
            return super().features(state)
        observation = vars(state.env.unwrapped)["state"] if state.env else state.observation
        parts = []
        for name, kind in self._ranges.items():
            values = np.ravel(observation[name])
            if kind in self._objects:
                names = self._objects[kind]
                known = names if values.dtype.kind == "U" else range(len(names))
                values = np.ravel(values[:, None] == np.array(known))
            elif kind == "bool" and isinstance(self._fluents[name], spaces.Discrete):
                values = np.append(values == 0, values)  # as Gymnasium flattens it
            parts.append(values.astype(np.float64))
        return np.concatenate(parts)

    def _native(self, env: gym.Env, action: Any) -> Any:
        return self._actions.native(self._actions.made_legal(env, action))

    def _snapshot(self, env: gym.Env, observation: Any, info: Any) -> Snapshot:
        return Snapshot(env, observation, self._actions.in_state(env), self._shared)
