"""The searches behind the stored fixtures. Run it at a release to write that release's files."""

import json
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pyspiel
from gpytorch.kernels import PeriodicKernel, RQKernel

import gpvoc
from experiments.control import LinearQuadratic
from experiments.problems.layered import Layered
from experiments.problems.simulators import Inventory
from tests.problems import Deep


def design_score(design):
    return sum(design[f"x{i}"] * (i % 3 - 1) for i in range(10)) + (design["kind"] == "b") / 2


def designs():
    choices = {"kind": ["a", "b", "c"], **{f"x{i}": range(5) for i in range(10)}}
    return gpvoc.envs.ChoiceTree(choices, design_score), ()


def cartpole():
    env = gym.make("CartPole-v1")
    observation, _ = env.reset(seed=0)
    return gpvoc.adapters.from_gymnasium(env), observation


def connect_four():
    game = pyspiel.load_game("connect_four")
    return gpvoc.adapters.from_openspiel(game), game.new_initial_state().child(3)


def inventory():
    return Inventory(), 3


def control():
    return LinearQuadratic(1), (1.0,)


def bandit_tree():
    return gpvoc.envs.BanditTree(4), (0, 0)


def blend_scores(design):
    return {"strength": design["a"] * design["b"], "cost": design["a"] + 2 * design["b"]}


def outcomes():
    choices = {"a": gpvoc.Interval(0, 1), "b": range(20)}
    goals = {"strength": "max", "cost": "min, <=30"}
    return gpvoc.envs.ChoiceTree(choices, blend_scores, outcomes=goals), ()


def mixture_score(design):
    return -np.exp(9 * design["c"] - 4 * design["a"] * design["b"])


def constraints():
    choices = {name: gpvoc.Interval(0, 1) for name in "abc"}
    tree = gpvoc.envs.ChoiceTree(choices, mixture_score, constraints=["a + b + c = 1"])
    return tree, ()


class Corridor(gpvoc.MDP):
    """Only the far end pays, and there is no chance, so the answer is a plan."""

    horizon = 30

    def actions(self, cell):
        return (-1, 0, 1) if cell < 8 else ()

    def step(self, cell, action, rng):
        return cell + action, -1.0

    def features(self, cell):
        return [cell]


def plan():
    return Corridor(), 0


def evaluator():
    return Layered(40, 4, 6, 0.5, 2, 0), (0, 0)


def base_policy():
    return Inventory(), 3


def paired():
    return Layered(40, 4, 6, 0.5, 1, 0), (0, 0)


CONE_ANGLES = {"PPh3": 145, "PCy3": 170, "PMe3": 118, "PtBu3": 182, "PEt3": 132}


def reaction_yield(design):
    return 80 - abs(CONE_ANGLES[design["ligand"]] - 165) - abs(design["heat"] - 70) / 2


def descriptors():
    choices = {"ligand": list(CONE_ANGLES), "heat": range(20, 120, 5)}
    angles = {ligand: [angle] for ligand, angle in CONE_ANGLES.items()}
    return gpvoc.envs.ChoiceTree(choices, reaction_yield, descriptors={"ligand": angles}), ()


def planner_for(name, problem, policy=None):
    """Return a planner with the options that a journal was written under."""
    options = {
        "evaluator": {"rollout": lambda state, _: problem.estimates[state]},
        "paired": {"rollout": lambda state, rng: problem.estimates[state] + rng.normal()},
        "base_policy": {"base_policy": lambda stock, _: problem.actions(stock)[-1]},
    }
    return gpvoc.Planner(problem, policy, **options.get(name, {}))


PROBLEMS = {
    make.__name__: make
    for make in (
        *(designs, cartpole, connect_four, inventory, control, bandit_tree),
        *(outcomes, constraints, plan, evaluator, base_policy, paired, descriptors),
    )
}
# For each kind of prior that only a search learns, the problem that it is learnt on.
LEARNT = {"warped": "constraints", "steps": "inventory", "evaluations": "evaluator"}
TOLD, PENDING, FAILED = 24, 2, 1
KERNELS = {
    "default": None,
    "rq": RQKernel(ard_num_dims=6),
    "periodic": PeriodicKernel(),
    "deep": Deep(6),
}


def measurements():
    """Categories, sizes with jumps, a rate on a log scale, and a plain number. Each comes twice."""
    rng = np.random.default_rng(0)
    sizes, rates = 2.0 ** rng.integers(8, size=90), 10 ** rng.uniform(-5, 0, 90)
    x = np.c_[np.eye(3)[rng.integers(3, size=90)], sizes, rates, rng.random(90)].repeat(2, axis=0)
    y = x[:, 0] + np.log2(x[:, 3]) % 3 + np.sin(np.log(x[:, 4])) * x[:, 5]
    return x, y + rng.normal(0, 0.1, len(y))


def predictions(prior):
    x, y = measurements()
    return np.array([part.tolist() for part in prior.predict(x[:160], y[:160], x[150::2])])


def predictions_of_learnt(prior):
    rng = np.random.default_rng(0)
    x, y = rng.random((12, prior.num_features or 1)), rng.normal(size=8)
    return np.array([part.tolist() for part in prior.predict(x[:8], y, x[8:])])


if __name__ == "__main__":
    for name, make in PROBLEMS.items():
        problem, root = make()
        planner = planner_for(name, problem)
        with planner.search(root, journal=f"{sys.argv[1]}-{name}.jsonl") as search:
            planner.plan(search, TOLD)
            search.fail(search.ask(PENDING + FAILED)[0])
    for name, kernel in KERNELS.items():
        prior = gpvoc.fit_prior(*measurements(), kernel=kernel)
        prior.save(f"{sys.argv[1]}-{name}.prior")
        Path(f"{sys.argv[1]}-{name}.predicted").write_text(json.dumps(predictions(prior).tolist()))
    for kind, name in LEARNT.items():
        problem, root = PROBLEMS[name]()
        planner = planner_for(name, problem)
        planner.plan(search := planner.search(root), TOLD)
        search.prior.save(f"{sys.argv[1]}-{kind}.learnt")
        predicted = predictions_of_learnt(search.prior).tolist()
        Path(f"{sys.argv[1]}-{kind}.predicted").write_text(json.dumps(predicted))
