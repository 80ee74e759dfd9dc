"""Gymnasium environments: by their table `P` where it tells the whole story, and else by copies."""

from collections.abc import Hashable, Mapping, Set
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text import blackjack
from gymnasium.spaces import Discrete, flatten
from gymnasium.wrappers import TimeLimit

from gpvoc.adapters import gym_copy
from gpvoc.adapters.gym_actions import MASK, GymActions, mask_of
from gpvoc.adapters.gym_copy import ONLOOKERS, clone, detach, layers
from gpvoc.errors import ProblemError
from gpvoc.problem.mdp import MDP, Actions, Transition
from gpvoc.problem.moves import random_action

TABLE_PROBES = 2000  # random steps on a copy, each of which P must list
COPY_PROBES = 12  # steps over which two copies must agree


class Ended(NamedTuple):
    """An episode that ended in a state where others carry on."""

    state: int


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
        pieces = None if self.env is None else gym_copy.taken_apart(self.env)
        return _snapshot_of, (pieces, self.observation, self.actions, self._shared)

    @cached_property
    def _key(self) -> Hashable:
        return (
            repr(self)
            if self.env is None
            else gym_copy.contents(self.env, self._shared) or id(self)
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
    return Snapshot(pieces and gym_copy.put_together(pieces), *rest)


class GymProblem(MDP):
    def __init__(self, env: gym.Env) -> None:
        self._live, self._actions = env, GymActions(env.action_space)
        spec = env.unwrapped.spec
        self._name = spec.id if spec else type(env.unwrapped).__name__
        self.native_action = self._actions.native

    def __getstate__(self) -> dict[str, Any]:
        """Workers get the problem without the live environment and its windows."""
        return vars(self) | {"_live": None}

    def identity(self) -> Any:
        return self._name


class TabularGym(GymProblem):
    def __init__(self, env: gym.Env, horizon: int | None) -> None:
        super().__init__(env)
        self._most_steps, self._listed = horizon, tuple(self._actions.all)  # type: ignore[arg-type]
        table = getattr(env.unwrapped, "P")  # noqa: B009
        rows = {
            (state, action): [
                (p, int(after), r, ended) for p, after, r, ended in table[state][action] if p
            ]
            for state in (table if isinstance(table, dict) else range(len(table)))
            for action in self._listed
        }
        self._states = {state for state, _ in rows}
        ends = {after for row in rows.values() for _, after, _, ended in row if ended}
        self._terminal = ends - self._reachable(rows, ends)
        self._table = {
            move: [
                (p, Ended(after) if ended and after not in self._terminal else after, reward)
                for p, after, reward, ended in row
            ]
            for move, row in rows.items()
        }

    @property
    def horizon(self) -> int | None:
        """The steps that the live episode has left, or a whole episode's once it has none."""
        limits = [layer for layer in layers(self._live) if isinstance(layer, TimeLimit)]
        left = (
            max(t._max_episode_steps - (t._elapsed_steps or 0), 0) or t._max_episode_steps
            for t in limits
        )
        return vars(self).get(
            "_horizon", min(filter(None, (*left, self._most_steps)), default=None)
        )

    @horizon.setter
    def horizon(self, steps: int | None) -> None:
        self._horizon = steps

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_horizon": self.horizon}

    def snapshot(self, state: Any) -> int | Ended:
        if isinstance(state, Ended):
            return state
        if not (isinstance(state, (int, np.integer)) and state in self._states):
            raise ProblemError(f"{state!r} is not a state of {self._name}; pass an observation.")
        return int(state)

    def actions(self, state: int | Ended) -> tuple[int, ...]:
        return () if state in self._terminal or isinstance(state, Ended) else self._listed

    def transitions(self, state: int, action: int) -> list[Transition]:
        return self._table[state, action]

    def _reachable(self, rows: dict[tuple[int, int], list[Any]], ends: set[int]) -> set[int]:
        """The states that an episode can be in and carry on."""
        starts = getattr(self._live.unwrapped, "initial_state_distrib", None)
        queue = list(self._states - ends) if starts is None else np.flatnonzero(starts).tolist()
        seen = set(queue)
        for state in queue:  # the list grows as the loop runs
            onward = {
                row[1] for a in self._listed for row in rows.get((state, a), ()) if not row[3]
            }
            queue.extend(onward - seen)
            seen |= onward
        return seen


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
            gym_copy.check_sendable(self._latest)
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
        self._latest, self._closures = env, gym_copy.has_closures(env)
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
        self._shared = gym_copy.constants(env, ends[-1]) if ends else frozenset()
        self._checked = True

    def _is_reset(self) -> bool:
        return all(vars(layer).get("_has_reset", True) for layer in layers(self._live))

    def _probe(self, state: Snapshot) -> list[tuple[Snapshot, float]]:
        rng, seen = np.random.default_rng(0), list[tuple[Snapshot, float]]()
        while state.actions and len(seen) < COPY_PROBES:
            seen.append(self.step(state, random_action(state.actions, rng), rng))
            state = seen[-1][0]
        return seen


def adapt(env: gym.Env, horizon: int | None) -> MDP:
    if not isinstance(env, gym.Env):
        raise ProblemError(f"env is {env!r}; expected one Gymnasium environment, as from gym.make.")
    if getattr(env.unwrapped, "fickle_passenger", False):
        raise ProblemError(
            "cannot plan with a fickle passenger: P leaves out the change of destination, and "
            "a copy would reveal whether it is coming. Use fickle_passenger=False."
        )
    plain = all(isinstance(layer, (TimeLimit, *ONLOOKERS)) for layer in list(layers(env))[:-1])
    discrete = all(
        isinstance(space, Discrete) for space in (env.observation_space, env.action_space)
    )
    published = isinstance(getattr(env.unwrapped, "P", None), (dict, list))
    return (
        TabularGym(env, horizon)
        if plain and discrete and published and mask_of(env) is None and _follows_table(env)
        else CopiedGym(env, horizon)
    )


def _follows_table(env: gym.Env) -> bool:
    """Whether random play on a copy stays within `P`. If there is no playing a copy, P stands."""
    table, rng = getattr(env.unwrapped, "P"), np.random.default_rng(0)  # noqa: B009
    try:
        twin, ended = clone(detach(env.unwrapped), rng, {"P"}, True), True
        for _ in range(TABLE_PROBES):
            if ended:
                state = twin.reset()[0]
            action = twin.action_space.sample()
            after, reward, ended, truncated, _ = twin.step(action)
            if (truncated and not ended) or (after, reward, ended) not in [
                tuple(row[1:]) for row in table[state][action] if row[0]
            ]:
                return False
            state = after
    except (ProblemError, NotImplementedError):
        pass
    except (LookupError, TypeError):  # some other P
        return False
    return True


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
