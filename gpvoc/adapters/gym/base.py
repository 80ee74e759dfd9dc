"""What both ways of planning in an environment share."""

from typing import Any

import gymnasium as gym

from gpvoc.adapters.gym.actions import GymActions
from gpvoc.problem.mdp import MDP


class GymProblem(MDP):
    """A Gymnasium environment as a problem."""

    _copies_states = True

    def __init__(self, env: gym.Env) -> None:
        self._live, self._actions = env, GymActions(env)
        spec = env.unwrapped.spec
        self._name = spec.id if spec else type(env.unwrapped).__name__
        self.native_action = self._actions.native

    def __getstate__(self) -> dict[str, Any]:
        """Workers get the problem without the live environment and its windows."""
        return vars(self) | {"_live": None}

    def identity(self) -> Any:
        return self._name
