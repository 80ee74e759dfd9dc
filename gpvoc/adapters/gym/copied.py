"""Planning in an environment by stepping copies of it."""

from collections.abc import Hashable, Mapping, Set
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text import blackjack
from gymnasium.spaces import Discrete, flatten

from gpvoc.adapters.gym import copying
from gpvoc.adapters.gym.actions import MASK, mask_of
from gpvoc.adapters.gym.base import GymProblem
from gpvoc.adapters.gym.copying import clone, detach, layers
from gpvoc.errors import ProblemError
from gpvoc.problem.mdp import Actions
from gpvoc.problem.moves import random_action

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
        self.env, self.observation, self.actions, self._shared = env, observation, actions, shared

    def __reduce__(self) -> tuple[Any, ...]:
        pieces = None if self.env is None else copying.taken_apart(self.env)
        return _snapshot_of, (pieces, self.observation, self.actions, self._shared)

    @cached_property
    def _key(self) -> Hashable:
        return (
            repr(self) if self.env is None else copying.contents(self.env, self._shared) or id(self)
        )

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._key == other._key

    def __repr__(self) -> str:
        shown = (
            self.observation.tolist()
            if isinstance(self.observation, np.ndarray)
            else self.observation
        )
        return f"Snapshot({shown!r}{', ended' if self.env is None else ''})"


def _snapshot_of(pieces: Any, *rest: Any) -> Snapshot:
    return Snapshot(pieces and copying.put_together(pieces), *rest)


class CopiedGym(GymProblem):
    def __init__(self, env: gym.Env, horizon: int | None) -> None:
        super().__init__(env)
        self.horizon, self._space = horizon, env.observation_space
        self._shared: frozenset[str] = frozenset()
        self._closures, self._latest, self._checked = True, None, False
        if not self._space.is_np_flattenable:
            self.features = None  # type: ignore[assignment]
        if self._is_reset():
            self.snapshot(None)

    def __getstate__(self) -> dict[str, Any]:
        if self._latest is not None:
            copying.check_sendable(self._latest)
            self._latest = None
        return super().__getstate__()

    def snapshot(self, state: Any) -> Snapshot:
        """Anything but a snapshot stands for the live environment as it is now."""
        if isinstance(state, Snapshot):
            return state
        if not self._is_reset():
            raise ProblemError(f"{self._name} has not been reset; call env.reset() first.")
        info: Any = None
        if (
            isinstance(state, tuple)
            and len(state) == 2
            and isinstance(state[1], Mapping)
            and MASK in state[1]
        ):
            state, info = state
        env: Any = _hidden(detach(self._live))
        self._latest, self._closures = env, copying.has_closures(env)
        if not self._checked:
            self._check(env)
        return self._snapshot(env, None if isinstance(state, gym.Env) else state, info)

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
        observation, reward, terminated, truncated, info = env.step(self.native_action(action))
        if terminated or truncated:
            return Snapshot(None, observation), float(reward)
        return self._snapshot(_hidden(env), observation, info), float(reward)

    def features(self, state: Snapshot) -> Any:
        if state.observation is None:
            raise ProblemError("features need the latest observation; pass it in place of the env.")
        return _numbers(self._space, state.observation)

    def behaviour(self, root: Snapshot) -> Any:
        """For a journal, which takes few steps again and would not notice other rewards."""
        return [round(reward, 6) for _, reward in self._probe(root)]

    def _snapshot(self, env: gym.Env, observation: Any, info: Any) -> Snapshot:
        actions = self._actions.allowed(mask_of(env, info, observation))
        return Snapshot(env, observation, actions, self._shared)

    def _check(self, env: gym.Env) -> None:
        root = self._snapshot(env, None, None)
        first, second = self._probe(root), self._probe(root)
        if repr(first) != repr(second):
            raise ProblemError(
                f"cannot plan in {self._name}: two copies went different ways under the same "
                "actions and seed. It must keep its state in its attributes, and use np_random."
            )
        ends = [state.env for state, _ in first if state.env is not None]
        self._shared = copying.constants(env, ends[-1]) if ends else frozenset()
        self._checked = True

    def _is_reset(self) -> bool:
        return all(vars(layer).get("_has_reset", True) for layer in layers(self._live))

    def _probe(self, state: Snapshot) -> list[tuple[Snapshot, float]]:
        rng, seen = np.random.default_rng(0), list[tuple[Snapshot, float]]()
        while state.actions and len(seen) < COPY_PROBES:
            seen.append(self.step(state, random_action(state.actions, rng), rng))
            state = seen[-1][0]
        return seen


def _hidden(env: gym.Env) -> gym.Env:
    """Take the dealer's face-down card out of a game of Blackjack; each step deals it anew."""
    if isinstance(env.unwrapped, blackjack.BlackjackEnv):
        del env.unwrapped.dealer[1:]
    return env


def _numbers(space: gym.Space, observation: Any) -> Any:
    """Gymnasium's flattening, except that counts within a tuple stay counts."""
    if isinstance(space, gym.spaces.Tuple) and all(isinstance(part, Discrete) for part in space):
        return observation
    return (
        observation.ravel()
        if type(observation) is np.ndarray and isinstance(space, gym.spaces.Box)
        else flatten(space, observation)
    )
