"""Single decisions in Gymnasium's tabular environments, judged by value iteration."""

from functools import cache

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

import gpvoc
from experiments.support import methods
from experiments.support.runner import Options, Rows

BUDGET = 200


def episode(options: Options, seed: int) -> Rows:
    """One decision, at a state some random steps into an episode, with all its time left."""
    problem, values = _solved(options["env"])
    rng = np.random.default_rng([seed, 1])
    state = gym.make(options["env"]).reset(seed=seed)[0]
    for _ in range(rng.integers(40)):
        after = problem.step(state, rng.choice(problem.actions(state)), rng)[0]
        state = after if problem.actions(after) else state
    decision = methods.planner(problem, options, seed).plan(state, BUDGET)
    regret = values[state].max() - values[state, decision.action]
    return [{"regret": regret, "rollouts": decision.rollouts, "calls": decision.model_calls}]


@cache
def _solved(name: str) -> tuple[gpvoc.MDP, NDArray[np.float64]]:
    """The problem, and its `[states, actions]` values straight from Gymnasium's own table."""
    env = gym.make(name)
    table = env.get_wrapper_attr("P")
    values = np.zeros((len(table), len(table[0])))
    for _ in range(env.get_wrapper_attr("_max_episode_steps")):
        best = values.max(axis=1)
        for state, action in np.ndindex(*values.shape):
            rows = table[state][action]
            values[state, action] = sum(p * (r + best[s] * (not ended)) for p, s, r, ended in rows)
    return gpvoc.adapters.from_gymnasium(env), values
