"""The worlds that `gpvoc plan` plays in."""

from typing import Any

import numpy as np

from gpvoc import adapters, envs
from gpvoc.errors import ProblemError
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.mdp import MDP, Action, State
from gpvoc.problem.measurement import Measurement

CONTINUOUS_HORIZON = 25  # random play far ahead says little about a torque now


class Episode:
    """An episode in which the problem itself takes the real steps."""

    def __init__(self, problem: MDP, state: State, rng: np.random.Generator) -> None:
        self.problem = problem
        self.state = state
        self._rng = rng
        self.done = not problem.actions(state)

    def act(self, action: Action) -> float:
        """Take an action, and return what it earned."""
        self.state, reward = self.problem.step(self.state, action, self._rng)
        self.done = not self.problem.actions(self.state)
        if not self.done:
            return reward
        payoff = Dynamics(self.problem).payoff(self.state, self._rng)
        return reward + (payoff.value if isinstance(payoff, Measurement) else payoff)

    def board(self) -> str:
        return getattr(self.problem, "render", str)(self.state)

    def name(self, action: Action) -> str:
        return str(action)


class SpielEpisode(Episode):
    """An OpenSpiel game, in which the planner plays every side."""

    def name(self, action: Action) -> str:
        return self.state.state.action_to_string(action)


class GymEpisode(Episode):
    """An episode in which Gymnasium's own environment takes the real steps."""

    def __init__(self, name: str, seed: int, horizon: int | None) -> None:
        import gymnasium as gym

        try:
            self._env: Any = gym.make(name)
        except (gym.error.Error, ImportError) as error:
            raise ProblemError(f"Gymnasium cannot make {name!r}: {error}") from error
        if "ansi" in self._env.metadata.get("render_modes", ()):
            self._env = gym.make(name, render_mode="ansi")
        self.state, _ = self._env.reset(seed=seed)
        if isinstance(self._env.action_space, gym.spaces.Box):
            horizon = horizon or CONTINUOUS_HORIZON
        problem: Any = adapters.from_gymnasium(self._env, horizon)
        self.problem = problem
        self._native = problem.native_action
        self.done = False

    def act(self, action: Action) -> float:
        self.state, reward, terminated, truncated, _ = self._env.step(self._native(action))
        self.done = terminated or truncated
        return float(reward)

    def board(self) -> str:
        picture = self._env.render().strip("\n") + "\n" if self._env.render_mode else ""
        return f"{picture}observation: {self.state}"


def start(name: str, seed: int, board: str | None, horizon: int | None) -> Episode:
    """Return a new episode of the problem that the command line names."""
    kind, _, argument = name.partition(":")
    rng = np.random.default_rng([seed, 1])
    if horizon is not None and kind != "gym":
        raise ValueError("--horizon is only for gym:ID.")
    if name == "peg":
        pegs = envs.PegSolitaire(board, seed=seed)
        if not pegs.actions(pegs.root):
            raise ProblemError(f"no jump is possible on the board {board!r}.")
        return Episode(pegs, pegs.root, rng)
    if board is not None:
        raise ValueError("--board is only for peg.")
    if name == "bandit-tree":
        return Episode(envs.BanditTree(seed=seed), envs.BanditTree.root, rng)
    if kind == "gym" and argument:
        return GymEpisode(argument, seed, horizon)
    if kind == "spiel" and argument:
        game: Any = adapters.from_openspiel(argument)
        return SpielEpisode(game, game.start(rng), rng)
    raise ValueError(
        f"there is no problem {name!r}; expected peg, bandit-tree, gym:ID or spiel:NAME."
    )
