"""What both ways of planning in an environment share."""

from typing import Any

import gymnasium as gym

from gpvoc.adapters.gym.actions import GymActions
from gpvoc.problem.mdp import MDP


class GymProblem(MDP):
    """A Gymnasium environment as a problem."""

    _copies_states = True
    actions_type = GymActions

    def __init__(self, env: gym.Env) -> None:
        self._live = env
        self._actions = self.actions_type(env)
        spec = env.unwrapped.spec
        self._name = spec.id if spec else type(env.unwrapped).__name__

    def __getstate__(self) -> dict[str, Any]:
        """Return the state for workers, without the live environment and its windows."""
        return vars(self) | {"_live": None}

    def native_action(self, action: Any) -> Any:
        """Return an action in the form that the environment takes."""
        return self._actions.native(action)

    def identity(self) -> Any:
        return self._name
