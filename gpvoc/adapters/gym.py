"""Gymnasium environments: by their table `P` where it tells the whole story, and else by copies."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text import blackjack
from gymnasium.spaces import Discrete, flatten
from gymnasium.wrappers import TimeLimit

from gpvoc.adapters.gym_copy import ONLOOKERS, clone, contents, detach, layers
from gpvoc.errors import ProblemError
from gpvoc.problem.mdp import MDP, Transition

TABLE_PROBES = 2000  # random steps on a copy, each of which P must list
COPY_PROBES = 12  # steps over which two copies must agree


class Ended(NamedTuple):
    """An episode that ended in a state where others carry on."""

    state: int


class Snapshot:
    """A copy of an environment that is never stepped itself; `env` is None once it has ended."""

    def __init__(self, env: gym.Env | None, observation: Any) -> None:
        self.env, self.observation = env, observation

    @cached_property
    def _key(self) -> Hashable:
        return repr(self) if self.env is None else contents(self.env) or id(self)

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


class GymProblem(MDP):
    def __init__(self, env: gym.Env) -> None:
        if not isinstance(env.action_space, Discrete):
            raise ProblemError(f"the action space is {env.action_space}; expected a Discrete one.")
        self._live = env
        spec = env.unwrapped.spec
        self._name = spec.id if spec else type(env.unwrapped).__name__
        first = int(env.action_space.start)
        self._actions = tuple(range(first, first + int(env.action_space.n)))

    def __getstate__(self) -> dict[str, Any]:
        """Workers get the problem without the live environment and its windows."""
        return vars(self) | {"_live": None}

    def identity(self) -> Any:
        return self._name


class TabularGym(GymProblem):
    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        table = getattr(env.unwrapped, "P")  # noqa: B009
        rows = {
            (state, action): [
                (p, int(after), r, ended) for p, after, r, ended in table[state][action] if p
            ]
            for state in (table if isinstance(table, dict) else range(len(table)))
            for action in self._actions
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
        return vars(self).get("_horizon", min(left, default=None))

    @horizon.setter
    def horizon(self, steps: int | None) -> None:
        self._horizon = steps

    def snapshot(self, state: Any) -> int | Ended:
        if isinstance(state, Ended):
            return state
        if not (isinstance(state, (int, np.integer)) and state in self._states):
            raise ProblemError(f"{state!r} is not a state of {self._name}; pass an observation.")
        return int(state)

    def actions(self, state: int | Ended) -> tuple[int, ...]:
        return () if state in self._terminal or isinstance(state, Ended) else self._actions

    def transitions(self, state: int, action: int) -> list[Transition]:
        return self._table[state, action]

    def _reachable(self, rows: dict[tuple[int, int], list[Any]], ends: set[int]) -> set[int]:
        """The states that an episode can be in and carry on."""
        starts = getattr(self._live.unwrapped, "initial_state_distrib", None)
        queue = list(self._states - ends) if starts is None else np.flatnonzero(starts).tolist()
        seen = set(queue)
        for state in queue:  # the list grows as the loop runs
            onward = {
                row[1] for a in self._actions for row in rows.get((state, a), ()) if not row[3]
            }
            queue.extend(onward - seen)
            seen |= onward
        return seen


class CopiedGym(GymProblem):
    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._space, self._checked = env.observation_space, False
        if not self._space.is_np_flattenable:
            self.features = None  # type: ignore[assignment]
        if self._is_reset():
            self.snapshot(None)

    def snapshot(self, state: Any) -> Snapshot:
        """Anything but a snapshot stands for the live environment as it is now."""
        if isinstance(state, Snapshot):
            return state
        if not self._is_reset():
            raise ProblemError(f"{self._name} has not been reset; call env.reset() first.")
        root = Snapshot(_hidden(detach(self._live)), None if isinstance(state, gym.Env) else state)
        if not self._checked and self._probe(root) != self._probe(root):
            raise ProblemError(
                f"cannot plan in {self._name}: two copies went different ways under the same "
                "actions and seed. It must keep its state in its attributes, and use np_random."
            )
        self._checked = True
        return root

    def actions(self, state: Snapshot) -> tuple[int, ...]:
        return () if self.snapshot(state).env is None else self._actions

    def step(
        self, state: Snapshot, action: int, rng: np.random.Generator
    ) -> tuple[Snapshot, float]:
        env = self.snapshot(state).env
        if env is None:
            raise ProblemError(f"{state!r} has ended, and cannot take a step.")
        env = clone(env, rng)
        if isinstance(env.unwrapped, blackjack.BlackjackEnv):
            env.unwrapped.dealer.append(blackjack.draw_card(rng))
        observation, reward, terminated, truncated, _ = env.step(action)
        return Snapshot(None if terminated or truncated else _hidden(env), observation), float(
            reward
        )

    def features(self, state: Snapshot) -> Any:
        return _numbers(self._space, state.observation)

    def _is_reset(self) -> bool:
        return all(vars(layer).get("_has_reset", True) for layer in layers(self._live))

    def _probe(self, state: Snapshot) -> list[tuple[str, float]]:
        rng, seen = np.random.default_rng(0), []
        for _ in range(COPY_PROBES):
            if actions := self.actions(state):
                state, reward = self.step(state, actions[rng.integers(len(actions))], rng)
                seen.append((repr(state), reward))
        return seen


def adapt(env: gym.Env) -> MDP:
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
        TabularGym(env)
        if plain and discrete and published and _follows_table(env)
        else CopiedGym(env)
    )


def _follows_table(env: gym.Env) -> bool:
    """Whether random play on a copy stays within `P`. If there is no playing a copy, P stands."""
    table, rng = getattr(env.unwrapped, "P"), np.random.default_rng(0)  # noqa: B009
    try:
        twin, ended = clone(detach(env.unwrapped), rng), True
        twin.action_space.seed(0)
        for _ in range(TABLE_PROBES):
            if ended:
                state = twin.reset()[0]
            action = twin.action_space.sample()
            after, reward, ended, *_ = twin.step(action)
            if (after, reward, ended) not in [
                tuple(row[1:]) for row in table[state][action] if row[0]
            ]:
                return False
            state = after
    except (ProblemError, NotImplementedError):
        pass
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
    return flatten(space, observation)
