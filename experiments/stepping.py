"""Rewards along the way: the default against tuned UCT, and what each part of it adds."""

import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd

import gpvoc
from experiments.problems.simulators import SIMULATORS, Blinded
from experiments.support import methods
from experiments.support.ablations import ABLATED
from experiments.support.runner import Options, Rows, Study, compare, compare_by_budget

BUDGETS, STARTS, ABLATED_STARTS, TUNING_STARTS = (50, 200), 200, 60, 40
# Features of noise: how many, and whether states never repeat either.
BLINDINGS = {"noise for features": (4, False), "200 noisy features, no repeats": (200, True)}


def episode(options: Options, seed: int) -> Rows:
    """One search from a random start, whose decision is read at each budget on the way."""
    simulator = SIMULATORS[options["problem"]]
    start = simulator.start(np.random.default_rng([seed, 1]))
    values = simulator.exact_values(start)
    problem = Blinded(simulator, *options["blind"]) if "blind" in options else simulator
    root = (start, 0) if "blind" in options else start
    began, rows = time.process_time(), []
    planner = methods.planner(problem, options, seed)
    search = planner.search(root)
    for budget in options.get("budgets", BUDGETS):
        decision = planner.plan(search, budget)
        regret = max(values.values()) - values[decision.action]
        rows.append(
            {
                "budget": budget,
                "regret": regret,
                "right": float(regret < 1e-9),
                "confidence": (decision.prob_best or {}).get(decision.action, np.nan),
                "calls": decision.model_calls,
                "seconds": time.process_time() - began,
            }
        )
    return rows


def _tuned_uct(study: Study, name: str) -> Options:
    grids = {"uct": methods.exploration_grid("uct", SIMULATORS[name].spread, problem=name)}
    return study.tune(name, episode, grids, TUNING_STARTS)["uct"]


def decisions(study: Study) -> None:
    for name in SIMULATORS:
        ours: Options = {"problem": name}
        rivals = {"uct": _tuned_uct(study, name), "default": ours}
        rivals["random"] = ours | {"policy": "uct", "budgets": [1]}
        table = study.run(name, episode, rivals, STARTS)
        study.report(name, compare_by_budget(table.query("budget > 1"), "uct"))
        study.report(
            f"{name}-at-random", table.query("budget == 1")[["regret"]].agg(["mean", "sem"])
        )


def ablations(study: Study) -> None:
    for name in SIMULATORS:
        ours: Options = {"problem": name, "seeds": ABLATED_STARTS}
        rivals = {"uct": _tuned_uct(study, name), "default": ours}
        rivals |= {label: ours | options for label, options in ABLATED.items()}
        rivals |= {label: ours | {"blind": blind} for label, blind in BLINDINGS.items()}
        summary = compare_by_budget(study.run(name, episode, rivals, STARTS), "uct")
        study.report(f"{name}-ablations", summary[["seeds", "regret", "ratio", "ratio se"]])


def gym_episode(options: Options, seed: int) -> Rows:
    """A whole episode. The search is carried from move to move."""
    env = gym.make(options["env"])
    observation, _ = env.reset(seed=seed)
    problem = gpvoc.adapters.from_gymnasium(env, horizon=options["horizon"])
    planner, total, calls = methods.planner(problem, options, seed), 0.0, []
    search = planner.search(observation)
    for _ in range(options["moves"]):
        decision = planner.plan(search, options["budget"])
        observation, reward, terminated, truncated, _ = env.step(decision.action)
        total += float(reward)
        calls.append(decision.model_calls)
        if terminated or truncated:
            break
        search.advance(observation)
    return [{"return": total, "calls": np.mean(calls)}]


def spiel_episode(options: Options, seed: int) -> Rows:
    """A whole game. A second player is our UCT, at the same budget."""
    game: Any = gpvoc.adapters.from_openspiel(options["env"])
    rng, side = np.random.default_rng([seed, 1]), seed % game.game.num_players()
    total, calls = 0.0, []
    state = game.start(rng)
    planners = [gpvoc.Planner(game, "uct", seed=seed)] * 2
    planners[side] = methods.planner(game, options, seed)
    searches = [planner.search(state) for planner in planners]
    for _ in range(options["moves"]):
        if not game.actions(state):
            break
        mover = game.player(state)
        searches[mover].advance(state)
        decision = planners[mover].plan(
            searches[mover], options["budget" if mover == side else "rival"]
        )
        state, reward = game.step(state, decision.action, rng)
        total += (-1) ** side * reward
        calls += [decision.model_calls] * (mover == side)
    return [{"return": total, "calls": np.mean(calls or 0)}]


# Each world's kind of episode, its options, its seeds, and UCT's rollouts for as many calls.
# The default gets fewer seeds where its episodes are dear.
WORLDS: dict[str, tuple[Callable[[Options, int], Rows], Options, int, int]] = {
    "pig(winscore=30)": (spiel_episode, {"budget": 16, "moves": 1000, "rival": 32}, 100, 46),
    "2048": (spiel_episode, {"budget": 8, "moves": 10_000, "rival": 0, "seeds": 10}, 50, 34),
    "Acrobot-v1": (gym_episode, {"budget": 8, "horizon": 150, "moves": 200}, 10, 9),
    "MountainCar-v0": (gym_episode, {"budget": 8, "horizon": 150, "moves": 200}, 10, 14),
    "MountainCarContinuous-v0": (gym_episode, {"budget": 8, "horizon": 150, "moves": 300}, 7, 9),
}


def episodes(study: Study) -> None:
    summaries = {}
    for name, (play, options, seeds, uct_budget) in WORLDS.items():
        common = options | {"env": name} | ({"moves": 3} if study.quick else {})
        rivals = {
            "uct": common | {"policy": "uct", "budget": uct_budget, "seeds": seeds},
            "default": common,
        }
        summaries[name] = compare(study.run(name, play, rivals, seeds), "uct", "return")
        study.report(name, summaries[name])
    study.report("episodes", pd.concat(summaries)[["seeds", "return", "se", "calls"]])


if __name__ == "__main__":
    Study.run_parts(__doc__, {part.__name__: part for part in (decisions, ablations, episodes)})
