"""What users of expensive simulators rely on: batches, stopping, confidence, crashes, CartPole."""

import math
import multiprocessing
import os
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd

import gpvoc
from experiments import bandit_tree
from experiments.support.runner import Options, Rows, Study, compare_by_budget

TREES = 500
BUDGETS = (0, 4, 8, 16, 24, 32, 48, 64, 96, 128, 192)
COSTS = (1e-2, 1e-3, 3e-4, 1e-4, 3e-5)
KILLS, LIVES = 200, 4
CARTPOLE_STEPS, CARTPOLE_BUDGET = 200, 64


def confident_episode(options: Options, seed: int) -> Rows:
    tree, planner = bandit_tree.make(options, seed)
    search, rows = planner.search(tree.root), []
    for budget in options["budgets"]:
        decision = planner.plan(search, budget, batch=options.get("batch"))
        confidence = max((decision.prob_best or {}).values())
        rows.append(
            {
                "budget": budget,
                "regret": bandit_tree.regret(tree, decision),
                "confidence": confidence,
            }
        )
    return rows


def costly_episode(options: Options, seed: int) -> Rows:
    tree, planner = bandit_tree.make({}, seed)
    decision = planner.plan(tree.root, cost=options["cost"])
    total = bandit_tree.regret(tree, decision) + options["cost"] * decision.rollouts
    return [{"cost": options["cost"], "total": total, "rollouts": decision.rollouts}]


def _space() -> gpvoc.envs.ChoiceTree:
    choices = {"x": gpvoc.Interval(0, 1), "y": range(20), "z": list("abc")}
    return gpvoc.envs.ChoiceTree(choices, lambda design: math.sin(5 * design["x"] + design["y"]))


def _work_until_killed(path: Path, seed: int, receipts: int) -> None:
    """Add results and tell batches, and write each value to a pipe once it has been accepted."""
    tree, rng = _space(), np.random.default_rng(seed)
    search = gpvoc.Planner(tree, seed=seed).search(tree.root, journal=path)
    while True:
        design = rng.random(), int(rng.integers(20)), "a"
        search.add(design, value := tree.payoff(design, rng))
        os.write(receipts, np.float64(value).tobytes())
        for trial in reversed(search.ask(4)):
            search.tell(trial, value := tree.payoff(trial.state, rng))
            os.write(receipts, np.float64(value).tobytes())


def killed_episode(options: Options, seed: int) -> Rows:
    """Kill a search several times at random moments. It resumes from its journal each time."""
    tree, rng, accepted, rows = _space(), np.random.default_rng(seed), Counter[float](), []
    gpvoc.Planner(tree).plan(tree.root, 8)  # loads the compiled code before the fork
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "journal.jsonl")
        for life in range(LIVES):
            heard, receipts = os.pipe()
            victim = multiprocessing.get_context("fork").Process(
                target=_work_until_killed, args=(path, seed * LIVES + life, receipts)
            )
            victim.start()
            os.close(receipts)
            with open(heard, "rb") as pipe:
                first = pipe.read(8)
                time.sleep(rng.uniform(0, 0.15))
                victim.kill()
                victim.join()
                values = np.frombuffer(first + pipe.read()).tolist()
            accepted.update(values)
            with gpvoc.Planner(tree).search(tree.root, journal=path) as resumed:
                found = Counter(resumed.observations()[1].tolist())
            rows.append({"accepted": len(values), "lost": (accepted - found).total()})
    return rows


def cartpole_episode(options: Options, seed: int) -> Rows:
    env = gym.make("CartPole-v1")
    observation, _ = env.reset(seed=seed)
    planner = gpvoc.Planner(gpvoc.adapters.from_gymnasium(env), seed=seed)
    for step in range(options["steps"]):
        observation, _, fell, _, _ = env.step(planner.plan(observation, CARTPOLE_BUDGET).action)
        if fell:
            return [{"steps": step}]
    return [{"steps": options["steps"]}]


def _sequential(study: Study) -> pd.DataFrame:
    return study.run("sequential", confident_episode, {"sequential": {"budgets": BUDGETS}}, TREES)


def batches(study: Study) -> None:
    options = {"batch": 8, "budgets": [32, 64, 128]}
    batched = study.run("batches", confident_episode, {"batches of 8": options}, TREES)
    sequential = _sequential(study)
    table = pd.concat([sequential[sequential["budget"].isin(batched["budget"])], batched])
    study.report("batches", compare_by_budget(table, "sequential"))


def calibration(study: Study) -> None:
    table = _sequential(study).query("budget in (16, 32, 64, 128)")
    table = table.assign(
        right=table["regret"] == 0, given=pd.cut(table["confidence"], [0, 0.7, 0.85, 0.95, 1])
    )
    summary = table.groupby(["budget", "given"], observed=True).agg(
        decisions=("right", "size"),
        confidence=("confidence", "mean"),
        right=("right", "mean"),
        se=("right", "sem"),
    )
    study.report("calibration", summary)


def stopping(study: Study) -> None:
    table = study.run(
        "stopping", costly_episode, {str(cost): {"cost": cost} for cost in COSTS}, TREES
    )
    sequential = _sequential(study).query("seed in @table.seed")
    regrets = sequential.pivot(index="seed", columns="budget", values="regret")
    rows = {}
    for cost, runs in table.set_index("seed").groupby("cost"):
        fixed = regrets + cost * regrets.columns.to_numpy()
        best = fixed.mean().idxmin()
        rows[cost] = {
            "rollouts": runs["rollouts"].mean(),
            "total": runs["total"].mean(),
            "best budget": best,
            "its total": fixed[best].mean(),
            "difference se": (runs["total"] - fixed[best]).sem(),
        }
    study.report("stopping", pd.DataFrame.from_dict(rows, orient="index").rename_axis("cost"))


def kills(study: Study) -> None:
    table = study.run("kills", killed_episode, {"default": {}}, KILLS // LIVES)
    study.report("kills", table[["accepted", "lost"]].agg(["count", "min", "max", "sum"]))


def cartpole(study: Study) -> None:
    options = {"steps": 5 if study.quick else CARTPOLE_STEPS}
    study.report("cartpole", study.run("cartpole", cartpole_episode, {"default": options}, 3))


PARTS: dict[str, Callable[[Study], None]] = {
    part.__name__: part for part in (batches, calibration, stopping, kills, cartpole)
}

if __name__ == "__main__":
    Study.run_parts(__doc__, PARTS)
