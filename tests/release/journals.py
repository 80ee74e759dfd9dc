"""The searches behind the journal fixtures. Run it at a release to write that release's files."""

import sys

import gymnasium as gym
import pyspiel

import gpvoc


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


PROBLEMS = {make.__name__: make for make in (designs, cartpole, connect_four)}
TOLD, PENDING, FAILED = 24, 2, 1

if __name__ == "__main__":
    for name, make in PROBLEMS.items():
        problem, root = make()
        planner = gpvoc.Planner(problem)
        with planner.search(root, journal=f"{sys.argv[1]}-{name}.jsonl") as search:
            planner.plan(search, TOLD)
            search.fail(search.ask(PENDING + FAILED)[0])
