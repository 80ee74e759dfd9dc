"""Planning in an environment by its table `P`."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.wrappers import TimeLimit

from gpvoc.adapters.gym.actions import mask_of
from gpvoc.adapters.gym.base import GymProblem
from gpvoc.adapters.gym.copying import PASSIVE_WRAPPERS, clone, detach, layers
from gpvoc.errors import ProblemError
from gpvoc.problem.mdp import Transition

TABLE_PROBES = 2000  # random steps on a copy, each of which P must list


class Ended(NamedTuple):
    """An episode that ended in a state where others carry on."""

    state: int


class TabularGym(GymProblem):
    """An environment as an exact problem, whose transitions are its table `P`."""

    def __init__(self, env: gym.Env, horizon: int | None) -> None:
        super().__init__(env)
        self._most_steps = horizon
        self._listed = tuple(self._actions.all)  # type: ignore[arg-type]
        if horizon is None:
            self.horizon_value = _time_is_up  # type: ignore[method-assign]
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
        """Return the states that an episode can be in and carry on from."""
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


def _time_is_up(state: int) -> float:
    return 0.0


def is_tabular(env: gym.Env) -> bool:
    """Return whether an environment publishes a table `P` that tells the whole story."""
    plain = all(
        isinstance(layer, (TimeLimit, *PASSIVE_WRAPPERS)) for layer in list(layers(env))[:-1]
    )
    discrete = all(
        isinstance(space, Discrete) for space in (env.observation_space, env.action_space)
    )
    published = isinstance(getattr(env.unwrapped, "P", None), (dict, list))
    return plain and discrete and published and mask_of(env) is None and _follows_table(env)


def _follows_table(env: gym.Env) -> bool:
    """Return whether random play on a copy stays within `P`. Without a copy, `P` stands."""
    table, rng = getattr(env.unwrapped, "P"), np.random.default_rng(0)  # noqa: B009
    try:
        twin = clone(detach(env.unwrapped), rng, {"P"}, True)
        ended = True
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
