"""Planning in an environment by stepping copies of it."""

from collections.abc import Hashable, Mapping, Set
from functools import cached_property
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text import blackjack
from gymnasium.wrappers import OrderEnforcing

from gpvoc.adapters.gym import copying
from gpvoc.adapters.gym.actions import MASK, mask_of
from gpvoc.adapters.gym.base import GymProblem
from gpvoc.adapters.gym.copying import clone, detach, layers
from gpvoc.adapters.gym.features import has_numbers, numbers
from gpvoc.adapters.gym.sameness import contents
from gpvoc.errors import ProblemError
from gpvoc.problem.mdp import Actions
from gpvoc.problem.rooted import random_action

COPY_PROBES = 12  # steps over which two copies must agree


class Snapshot:
    """A copy of an environment that is never stepped itself; `env` is None once it has ended."""

    def __init__(
        self,
        env: gym.Env | None,
        observation: Any,
        actions: Actions = (),
        shared: Set[str] = frozenset(),
    ) -> None:
        self.env = env
        self.observation = observation
        self.actions = actions
        self._shared = shared

    def __reduce__(self) -> tuple[Any, ...]:
        data = None if self.env is None else copying.packed(self.env)
        return _snapshot_of, (data, self.observation, self.actions, self._shared)

    @cached_property
    def _key(self) -> Hashable:
        return repr(self) if self.env is None else contents(self.env, self._shared) or id(self)

    @cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._key == other._key

    def __repr__(self) -> str:
        return f"Snapshot({_shown(self.observation)}{', ended' if self.env is None else ''})"


def _shown(observation: Any) -> str:
    """Return an observation's text for journals. It has no braces, which `digest` distrusts."""
    if isinstance(observation, Mapping):
        return f"dict({', '.join(f'{k}={_shown(v)}' for k, v in sorted(observation.items()))})"
    if isinstance(observation, tuple) and any(isinstance(part, Mapping) for part in observation):
        return f"({', '.join(map(_shown, observation))})"
    return repr(observation.tolist() if isinstance(observation, np.ndarray) else observation)


def _snapshot_of(data: bytes | None, *rest: Any) -> Snapshot:
    return Snapshot(None if data is None else copying.unpacked(data), *rest)


class CopiedGym(GymProblem):
    """An environment as a problem whose states are copies of it."""

    def __init__(self, env: gym.Env, horizon: int | None) -> None:
        super().__init__(env)
        self.horizon = horizon
        self._space = env.observation_space
        self._shared: frozenset[str] = frozenset()
        self._closures = True
        self._checked = False
        self._shares_models = True
        self._latest: gym.Env | None = None
        if not has_numbers(self._space):
            self.features = None  # type: ignore[assignment]
        if self._is_reset():  # no step is tried yet, since only an info may have the mask
            self._latest = detach(env)

    def __getstate__(self) -> dict[str, Any]:
        if self._latest is not None:
            copying.check_sendable(self._latest)
            self._latest = None
        return super().__getstate__() | {"_space": cloudpickle.dumps(self._space)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _space=cloudpickle.loads(state["_space"]))

    def snapshot(self, state: Any) -> Snapshot:
        """Return a copy of the live environment as it is now, unless given a snapshot."""
        if isinstance(state, Snapshot):
            return state
        if not self._is_reset():
            raise ProblemError(f"{self._name} has not been reset; call env.reset() first.")
        info: Any = None
        is_pair = isinstance(state, tuple) and len(state) == 2
        if is_pair and isinstance(state[1], Mapping) and MASK in state[1]:
            state, info = state
        env: Any = _hidden(detach(self._live))
        self._latest = env
        self._closures = copying.has_closures(env)
        observation = None if isinstance(state, gym.Env) else state
        if not self._checked:
            self._check(env, self._snapshot(env, observation, info))
        if not self._shares_models:
            copying.models_of(env).clear()
        return self._snapshot(env, observation, info)

    def actions(self, state: Snapshot) -> Actions:
        return self.snapshot(state).actions

    def step(
        self, state: Snapshot, action: Any, rng: np.random.Generator
    ) -> tuple[Snapshot, float]:
        env = self.snapshot(state).env
        if env is None:
            raise ProblemError(f"{state!r} has ended, and cannot take a step.")
        env = clone(env, rng, self._shared, self._closures)
        if isinstance(env.unwrapped, blackjack.BlackjackEnv):
            env.unwrapped.dealer.append(blackjack.draw_card(rng))
        observation, reward, terminated, truncated, info = env.step(self._native(env, action))
        if terminated or truncated:
            return Snapshot(None, observation), float(reward)
        return self._snapshot(_hidden(env), observation, info), float(reward)

    def features(self, state: Snapshot) -> Any:
        if state.observation is None:
            raise ProblemError("features need the latest observation; pass it in place of the env.")
        return numbers(self._space, state.observation)

    def _behaviour(self, root: Snapshot) -> Any:
        """Return some rewards for a journal, which would not otherwise notice other ones."""
        return [round(reward, 6) for _, reward in self._probe(root)]

    def _native(self, env: gym.Env, action: Any) -> Any:
        """Return an action as a copy of the environment takes it."""
        return self.native_action(action)

    def _snapshot(self, env: gym.Env, observation: Any, info: Any) -> Snapshot:
        actions = self._actions.allowed(mask_of(env, info, observation))
        return Snapshot(env, observation, actions, self._shared)

    def _check(self, env: gym.Env, root: Snapshot) -> None:
        """Refuse an environment whose copies diverge, and find what copies can share."""
        models = cloudpickle.dumps(copying.models_of(env))
        first = self._probe(root)
        if cloudpickle.dumps(copying.models_of(env)) != models:
            self._shares_models = False
            vars(env.unwrapped).update(vars(_hidden(detach(self._live)).unwrapped))
            copying.models_of(env).clear()
            first = self._probe(root)
        second = self._probe(root)
        if repr(first) != repr(second):
            raise ProblemError(
                f"cannot plan in {self._name}: two copies went different ways under the same "
                "actions and seed. It must keep its state in its attributes, and use np_random."
            )
        ends = [state.env for state, _ in first if state.env is not None]
        self._shared = copying.constants(env, ends[-1]) if ends else frozenset()
        self._checked = True

    def _is_reset(self) -> bool:
        return all(
            layer.has_reset for layer in layers(self._live) if isinstance(layer, OrderEnforcing)
        )

    def _probe(self, state: Snapshot) -> list[tuple[Snapshot, float]]:
        rng = np.random.default_rng(0)
        seen = list[tuple[Snapshot, float]]()
        while state.actions and len(seen) < COPY_PROBES:
            seen.append(self.step(state, random_action(state.actions, rng), rng))
            state = seen[-1][0]
        return seen


def _hidden(env: gym.Env) -> gym.Env:
    """Take the dealer's face-down card out of a game of Blackjack; each step deals it anew."""
    if isinstance(env.unwrapped, blackjack.BlackjackEnv):
        del env.unwrapped.dealer[1:]
    return env
