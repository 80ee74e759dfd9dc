"""Choosing among noisy systems: the regret for a budget, and stopping at a confidence."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import gpvoc
from experiments.support.runner import Options, Rows, Study, compare

SYSTEMS = 8
BUDGET = 160
SEEDS = 60
CONFIDENCE = 0.9
KINDS = ("even", "uneven", "shared luck", "pass or fail", "one ahead", "skewed")


class Systems(NamedTuple):
    """The true means, a run of one system, and the shortfall that a user would tolerate."""

    means: np.ndarray
    run: Callable[[int, np.random.Generator], float]
    tolerance: float


def systems_of(kind: str, seed: int) -> Systems:
    """Return a problem. Its runs draw their luck from `rng`, and their own noise from elsewhere."""
    own = np.random.default_rng([seed, 1])
    means = own.normal(size=SYSTEMS)
    noises = np.full(SYSTEMS, 2.0)
    loadings = np.zeros(SYSTEMS)
    if kind == "pass or fail":
        odds = 1 / (1 + np.exp(-1 - 0.7 * means))
        # Half of the runs put the round's question, and the others one of their own.
        return Systems(
            odds,
            lambda i, rng: float((rng if own.random() < 0.5 else own).random() < odds[i]),
            0.05,
        )
    if kind == "skewed":
        return Systems(means, lambda i, _: means[i] + 2 * (1 - own.exponential()), 0.25)
    if kind == "uneven":
        noises = 1.5 * own.lognormal(size=SYSTEMS)
    elif kind == "shared luck":
        noises = np.ones(SYSTEMS)
        loadings = own.uniform(2, 5, SYSTEMS)
    elif kind == "one ahead":
        means = np.eye(SYSTEMS)[own.integers(SYSTEMS)]

    def run(i: int, rng: np.random.Generator) -> float:
        return float(means[i] + loadings[i] * rng.normal() + noises[i] * own.normal())

    return Systems(means, run, 0.25)


class Runs:
    """The results of each system so far. All systems' k-th runs share a seed."""

    def __init__(self, systems: Systems, seed: int) -> None:
        self._systems = systems
        self._seed = seed
        self.results: list[list[float]] = [[] for _ in systems.means]

    def add(self, system: int, count: int) -> None:
        results = self.results[system]
        for _ in range(count):
            rng = np.random.default_rng([self._seed, 2, len(results)])
            results.append(self._systems.run(system, rng))

    @property
    def means(self) -> np.ndarray:
        return np.array([np.mean(results) for results in self.results])


def at_random(runs: Runs, rng: np.random.Generator) -> int:
    for system in rng.permutation(np.r_[:SYSTEMS, rng.integers(SYSTEMS, size=BUDGET - SYSTEMS)]):
        runs.add(system, 1)
    return int(runs.means.argmax())


def halving(runs: Runs, _: np.random.Generator) -> int:
    """Successive halving (Karnin et al., 2013)."""
    left = np.arange(SYSTEMS)
    while len(left) > 1:
        unspent = BUDGET - sum(map(len, runs.results))
        for system in left:
            runs.add(int(system), unspent // int(math.log2(len(left))) // len(left))
        left = left[np.argsort(-runs.means[left])[: len(left) // 2]]
    return int(left[0])


def ocba(runs: Runs, _: np.random.Generator) -> int:
    """Optimal computing budget allocation (Chen et al., 2000), after a third spent evenly."""
    first = BUDGET // 3 // SYSTEMS
    for system in range(SYSTEMS):
        runs.add(system, first)
    for spent in range(first * SYSTEMS, BUDGET):
        means = runs.means
        variances = np.array([np.var(results, ddof=1) for results in runs.results]) + 1e-2
        leader = means.argmax()
        wanted = variances / ((means[leader] - means) ** 2 + 1e-4)
        wanted[leader] = 0
        wanted[leader] = math.sqrt(variances[leader] * (wanted**2 / variances).sum())
        lacking = (spent + 1) * wanted / wanted.sum() - [len(results) for results in runs.results]
        runs.add(int(lacking.argmax()), 1)
    return int(runs.means.argmax())


PEERS = {"random": at_random, "halving": halving, "ocba": ocba}


def planned(systems: Systems, seed: int, **limits: Any) -> gpvoc.Decision:
    names = [str(number) for number in range(SYSTEMS)]
    tree = gpvoc.envs.ChoiceTree(
        {"system": names},
        lambda design, rng: systems.run(int(design["system"]), rng),
        noisy=True,
        paired=True,
    )
    return gpvoc.Planner(tree, seed=seed).plan((), **limits)


def chosen(options: Options, seed: int) -> Rows:
    systems = systems_of(options["kind"], seed)
    if peer := PEERS.get(options["way"]):
        answer = peer(Runs(systems, seed), np.random.default_rng(seed))
    else:
        answer = int(planned(systems, seed, budget=BUDGET).action)
    losses = systems.means.max() - systems.means
    return [{"regret": losses[answer] / losses.mean()}]


def stopped(options: Options, seed: int) -> Rows:
    systems = systems_of(options["kind"], seed)
    limits = {"budget": 2000, "confidence": CONFIDENCE, "tolerance": systems.tolerance}
    decision = planned(systems, seed, **limits)
    right = systems.means[int(decision.action)] >= systems.means.max() - systems.tolerance
    sure = decision.stopped == "confidence"
    return [{"stopped": sure, "right": float(right) if sure else np.nan, "runs": decision.rollouts}]


def regret(study: Study) -> None:
    tables = {}
    for kind in KINDS:
        ways = {way: {"kind": kind, "way": way} for way in (*PEERS, "default")}
        tables[kind] = compare(study.run(f"systems-{kind}", chosen, ways, SEEDS), "halving")
    study.report("systems", pd.concat(tables))


def confidence(study: Study) -> None:
    table = study.run("sure", stopped, {kind: {"kind": kind} for kind in KINDS}, SEEDS)
    study.report("sure", table.groupby("method", sort=False)[["stopped", "right", "runs"]].mean())


if __name__ == "__main__":
    Study.run_parts(__doc__, {"regret": regret, "confidence": confidence})
