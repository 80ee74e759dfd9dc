"""Gymnasium environments: by their table `P` where it tells the whole story, and else by copies."""

import gymnasium as gym

from gpvoc.adapters.gym.copied import CopiedGym
from gpvoc.adapters.gym.rddl import RddlGym, is_rddl
from gpvoc.adapters.gym.tabular import TabularGym, is_tabular
from gpvoc.errors import ProblemError
from gpvoc.problem.mdp import MDP


def adapt(env: gym.Env, horizon: int | None) -> MDP:
    """Return an environment as a problem."""
    if not isinstance(env, gym.Env):
        raise ProblemError(f"env is {env!r}; expected one Gymnasium environment, as from gym.make.")
    if getattr(env.unwrapped, "fickle_passenger", False):
        raise ProblemError(
            "cannot plan with a fickle passenger: P leaves out the change of destination, and "
            "a copy would reveal whether it is coming. Use fickle_passenger=False."
        )
    if is_rddl(env):
        return RddlGym(env, horizon)
    return TabularGym(env, horizon) if is_tabular(env) else CopiedGym(env, horizon)
