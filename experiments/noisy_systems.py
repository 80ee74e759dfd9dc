"""Choosing among noisy systems: the regret for a budget, and stopping at a confidence."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

import gpvoc
from experiments.peers.allocation import PEERS, Runs
from experiments.problems.selection import KINDS, TABLES, Systems, systems_of, tabled
from experiments.support.runner import Options, Rows, Study, absolute, compare

SEEDS = 60
TABLE_SEEDS = 200
CONFIDENCE = 0.9


def planned(systems: Systems, seed: int, **limits: Any) -> gpvoc.Decision:
    names = [str(number) for number in range(len(systems.means))]
    tree = gpvoc.envs.ChoiceTree(
        {"system": names},
        lambda design, rng: systems.run(int(design["system"]), rng),
        noisy=True,
        paired=True,
    )
    return gpvoc.Planner(tree, seed=seed).plan((), **limits)


def chosen(options: Options, seed: int) -> Rows:
    if options["kind"] in TABLES:
        systems = tabled(options["kind"], seed, options.get("folder"))
    else:
        systems = systems_of(options["kind"], seed)
    if peer := PEERS.get(options["way"]):
        answer = peer(Runs(systems, seed), np.random.default_rng(seed))
    else:
        answer = int(planned(systems, seed, budget=systems.budget).action)
    losses = systems.means.max() - systems.means
    return [{"regret": losses[answer] / losses.mean()}]


def stopped(options: Options, seed: int) -> Rows:
    systems = systems_of(options["kind"], seed)
    limits = {"budget": 2000, "confidence": CONFIDENCE, "tolerance": systems.tolerance}
    decision = planned(systems, seed, **limits)
    right = systems.means[int(decision.action)] >= systems.means.max() - systems.tolerance
    sure = decision.stopped == "confidence"
    return [{"stopped": sure, "right": float(right) if sure else np.nan, "runs": decision.rollouts}]


def regrets(study: Study, kinds: Iterable[str], seeds: int, **common: Any) -> pd.DataFrame:
    """Return each method's regret on each kind of problem, as a share of a blind pick's."""
    tables = {}
    for kind in kinds:
        ways = {way: {"kind": kind, "way": way} | common for way in (*PEERS, "default")}
        tables[kind] = compare(study.run(f"systems-{kind}", chosen, ways, seeds), "halving")
    return pd.concat(tables)


def confidence(study: Study) -> None:
    table = study.run("sure", stopped, {kind: {"kind": kind} for kind in KINDS}, SEEDS)
    study.report("sure", table.groupby("method", sort=False)[["stopped", "right", "runs"]].mean())


def main() -> None:
    parts = ("regret", "tables", "confidence")
    study, arguments = Study.from_command_line(
        __doc__,
        {
            "--only": {"nargs": "+", "choices": parts, "default": parts},
            "--data": {"type": absolute, "help": "the folder of docs/data.md, to add the prompts"},
        },
    )
    if "regret" in arguments.only:
        study.report("systems", regrets(study, KINDS, SEEDS))
    if "tables" in arguments.only:
        simulated = [kind for kind in TABLES if kind != "prompts"]
        study.report("tables", regrets(study, simulated, TABLE_SEEDS))
        if arguments.data:
            study.report("prompts", regrets(study, ["prompts"], TABLE_SEEDS, folder=arguments.data))
    if "confidence" in arguments.only:
        confidence(study)


if __name__ == "__main__":
    main()
