"""Continuous actions: a noisy linear-quadratic problem, and swinging a pendulum up."""

from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd

import gpvoc
from experiments.peers.widening import widening_uct
from experiments.stepping import gym_episode
from experiments.support import methods
from experiments.support.runner import Options, Rows, Study, compare

STARTS, BUDGET, EPISODES = 100, 200, 6
PENDULUM: Options = {"env": "Pendulum-v1", "horizon": 25, "moves": 100, "budget": 48}
ELITE = 0.2


class LinearQuadratic(gpvoc.MDP):
    """x' = Ax + u + noise, at a cost of |x'|² + |u|² / 2. The bounds on u seldom bind."""

    horizon = 8

    def __init__(self, size: int) -> None:
        self.size, self.drift = size, 0.9 * np.eye(size) + 0.3 * np.eye(size, k=1)
        self._bounds = (
            gpvoc.Interval([-2] * size, [2] * size) if size > 1 else gpvoc.Interval(-2, 2)
        )

    def actions(self, state: tuple[float, ...]) -> gpvoc.Interval:
        return self._bounds

    def step(self, state: Any, action: Any, rng: np.random.Generator) -> tuple[Any, float]:
        push = np.atleast_1d(action)
        after = self.drift @ state + push + 0.3 * rng.standard_normal(self.size)
        return tuple(after.tolist()), -float(after @ after + push @ push / 2)

    def features(self, state: tuple[float, ...]) -> tuple[float, ...]:
        return state

    def regret(self, state: Any, action: Any) -> float:
        gain, curvature = self._riccati
        miss = np.atleast_1d(action) + gain @ state
        return float(miss @ curvature @ miss)

    @cached_property
    def _riccati(self) -> tuple[Any, Any]:
        identity, cost = np.eye(self.size), np.zeros((self.size, self.size))
        for _ in range(self.horizon):
            curvature = identity * 1.5 + cost
            gain = np.linalg.solve(curvature, (identity + cost) @ self.drift)
            cost = self.drift.T @ (identity + cost) @ (self.drift - gain)
        return gain, curvature


def started(options: Options, seed: int) -> tuple[LinearQuadratic, Any]:
    problem = LinearQuadratic(options["size"])
    rng = np.random.default_rng([seed, 1])
    return problem, tuple(rng.uniform(-1.5, 1.5, problem.size).tolist())


def decided(options: Options, seed: int) -> tuple[LinearQuadratic, Any, gpvoc.Decision]:
    problem, state = started(options, seed)
    found = methods.planner(problem, options, seed).plan(state, options.get("budget", BUDGET))
    return problem, state, found


def decision(options: Options, seed: int) -> Rows:
    problem, state, found = decided(options, seed)
    return [{"regret": problem.regret(state, found.action), "calls": found.model_calls}]


def widening(options: Options, seed: int) -> Rows:
    problem, state = started(options, seed)
    budget = options.get("budget", BUDGET)
    action = widening_uct(
        problem, state, budget, options["exploration"], np.random.default_rng(seed)
    )
    return [{"regret": problem.regret(state, action)}]


def linear_quadratic(study: Study) -> None:
    for size in (1, 3):
        name, ours = f"linear-quadratic-{size}", {"size": size}
        grids = {"uct": methods.exploration_grid("uct", 25.0 * size, **ours)}
        rivals = study.tune(name, decision, grids, 30) | {"default": ours}
        peers = study.tune(f"{name}-widening", widening, {"widening": grids["uct"]}, 30)
        peers["random"] = ours | {"exploration": 0.0, "budget": 1}
        tables = [
            study.run(name, decision, rivals, STARTS),
            study.run(f"{name}-widening", widening, peers, STARTS),
        ]
        study.report(name, compare(pd.concat(tables), "widening"))


def cross_entropy_episode(options: Options, seed: int) -> Rows:
    """Refit a normal distribution over sequences of torques to the best, and keep it for later."""
    env, rng = gym.make(options["env"]), np.random.default_rng([seed, 1])
    observation, _ = env.reset(seed=seed)
    problem, total, calls = gpvoc.adapters.from_gymnasium(env), 0.0, 0
    mean, size = np.zeros(options["horizon"]), options["budget"] // options["generations"]
    for _ in range(options["moves"]):
        root, spread = problem.snapshot(observation), np.full(len(mean), options["spread"])
        for _ in range(options["generations"]):
            plans, returns = rng.normal(mean, spread, (size, len(mean))).clip(-2, 2), np.zeros(size)
            for i, plan in enumerate(plans):
                state = root
                for torque in plan:
                    if problem.actions(state):
                        state, reward = problem.step(state, (torque,), rng)
                        returns[i], calls = returns[i] + reward, calls + 1
            elite = plans[np.argsort(-returns)[: max(round(ELITE * size), 2)]]
            mean, spread = elite.mean(axis=0), elite.std(axis=0) + 0.05
        observation, earned, *_ = env.step(mean[:1])
        total, mean = total + float(earned), np.append(mean[1:], 0)
    return [{"return": total, "regret": -total, "calls": calls}]


def pendulum(study: Study) -> None:
    common = PENDULUM | ({"moves": 2} if study.quick else {})
    grid = methods.grid(common, spread=(0.7, 1.5), generations=(2, 4))
    best = study.tune("pendulum", cross_entropy_episode, {"cem": grid}, 2)
    tables = [
        study.run("pendulum-cem", cross_entropy_episode, best, EPISODES),
        study.run("pendulum", gym_episode, {"default": common}, EPISODES),
    ]
    study.report(
        "pendulum",
        compare(tables[0].drop(columns="regret").merge(tables[1], "outer"), "cem", "return"),
    )


if __name__ == "__main__":
    Study.run_parts(__doc__, {"linear-quadratic": linear_quadratic, "pendulum": pendulum})
