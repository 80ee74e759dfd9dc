"""Cheap and costly evaluations: the answer for a sum, the cost of the best, and the time taken."""

import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import gpvoc
from experiments.peers.multi_fidelity import WAYS, Account, EntropySearch
from experiments.problems.priced import KEPT_ASIDE, TABLES, PricedBanditTree, PricedTable, load
from experiments.support.runner import Options, Rows, Study, compare

SEEDS = 24
SLOW_SEEDS = {"BoTorch": 4, "TPE with Hyperband": 12}
USELESS_SEEDS = 6
FEWER_SEEDS = 8  # for the problems kept aside, and for the cost of the best
TREE_SEEDS = 40
MOST_COST = 60  # of a search for the best design, which is counted at this if it has not found it
TIMED_RESULTS = 300
# Hyperparameters are sampled in bursts, so it takes many choices to time the search.
TIMED_CHOICES = {"gpvoc": 40, "last fidelity alone": 40, "BoTorch": 5, "BoTorch, fitted once": 5}


def answer(options: Options, seed: int) -> Rows:
    task = load(options["folder"], options["task"])
    if options["useless"]:
        assert isinstance(task, PricedTable)
        task = task.shuffled()
    account = Account(task, options["spend"])
    WAYS[options["way"]](account, seed)
    rank = task.rank(account.ranked(-1)[0])
    return [{"log rank": np.log(rank), "full results": len(account.results[-1])}]


def report_ranks(
    study: Study, name: str, ways: dict[str, int], tasks: list[str], **more: object
) -> None:
    """Report the geometric mean of the answer's rank, and the standard error of its logarithm."""
    tables = []
    for task in tasks:
        methods = {way: {"way": way, "task": task, "seeds": n, **more} for way, n in ways.items()}
        tables.append(study.run(f"{name}-{task}", answer, methods, SEEDS).assign(task=task))
    logs = pd.concat(tables).groupby(["method", "task"], sort=False)["log rank"]
    table = logs.mean().unstack().loc[list(ways)]
    table = np.exp(table.assign(all=table.mean(axis=1)))
    study.report(name, table.assign(se=(logs.sem().unstack() ** 2).sum(axis=1) ** 0.5 / len(tasks)))


def tables(study: Study, folder: str) -> None:
    ways = {way: SLOW_SEEDS.get(way, SEEDS) for way in WAYS}
    report_ranks(study, "priced", ways, list(TABLES), folder=folder, spend=10, useless=False)


def aside(study: Study, folder: str) -> None:
    ways = {way: SLOW_SEEDS.get(way, FEWER_SEEDS) for way in WAYS}
    report_ranks(study, "aside", ways, list(KEPT_ASIDE), folder=folder, spend=10, useless=False)


def useless(study: Study, folder: str) -> None:
    ways = dict.fromkeys(
        ("random search", "successive halving", "last fidelity alone"), USELESS_SEEDS * 2
    )
    ways["gpvoc"] = USELESS_SEEDS
    report_ranks(study, "useless", ways, list(TABLES), folder=folder, spend=30, useless=True)


def cost_of_best(options: Options, seed: int) -> Rows:
    """Search without a limit, until the best of the COFs has been measured in full."""
    task = load(options["folder"], "cofs")
    account = Account(task, np.inf)
    problem = task.problem(account.measure, options["priced"])
    search = gpvoc.Planner(problem, seed=seed).search(task.root)
    cost = 0.0
    while cost < MOST_COST and all(task.rank(design) > 1 for design in account.results[-1]):
        (trial,) = search.ask()
        fidelity = -1 if trial.fidelity is None else trial.fidelity
        search.tell(trial, account.measure(trial.state, fidelity))
        cost += task.costs[fidelity]
    return [{"cost": cost, "found": cost < MOST_COST}]


def best(study: Study, folder: str) -> None:
    methods = {way: {"folder": folder, "priced": way == "gpvoc"} for way in ("last alone", "gpvoc")}
    study.report(
        "best", compare(study.run("best", cost_of_best, methods, FEWER_SEEDS), "gpvoc", "cost")
    )


def tree_regret(options: Options, seed: int) -> Rows:
    tree = PricedBanditTree(5, seed=seed, bias=options["bias"])
    limit = {"spend": options["spend"]}
    if not options["priced"]:
        tree.fidelities = None
        limit = {"budget": options["spend"]}
    decision = gpvoc.Planner(tree, seed=seed).plan(tree.root, **limit)
    values = tree.optimal_values()
    return [{"regret": max(values.values()) - values[decision.action], "pulls": decision.rollouts}]


def trees(study: Study, _: str) -> None:
    methods: dict[str, Options] = {"last alone": {"priced": False, "bias": 0, "spend": 10}}
    for bias in (0.3, 10):
        methods[f"bias {bias}"] = {"priced": True, "bias": bias, "spend": 10}
    study.report(
        "trees", compare(study.run("trees", tree_regret, methods, TREE_SEEDS), "last alone")
    )


def seconds_to_choose(options: Options, seed: int) -> Rows:
    """Time some choices, with all learning, after results of which a tenth are in full."""
    task = load(options["folder"], options["task"])
    account = Account(task, np.inf)
    priced = options["way"] != "last fidelity alone"
    search = gpvoc.Planner(task.problem(account.measure, priced), seed=seed).search(task.root)
    designs = task.sample(np.random.default_rng(seed))
    tenth = TIMED_RESULTS // 10
    trials = [(design, -1) for design in designs[:TIMED_RESULTS]]
    if priced:
        trials = [(design, f) for design in designs[:tenth] for f in range(1, len(task.costs))]
        trials += [(design, 0) for design in designs[: TIMED_RESULTS - len(trials)]]
    for design, fidelity in trials:
        path = design if isinstance(design, tuple) else [design]
        search.add(path, account.measure(design, fidelity), fidelity=fidelity if priced else None)
    peer = EntropySearch(account, seed, 1.0 if options["way"] == "BoTorch" else np.inf)

    def choose() -> None:
        if options["way"].startswith("BoTorch"):
            with warnings.catch_warnings(action="ignore"):
                account.measure(*peer.choose())
        else:
            (trial,) = search.ask()
            search.tell(trial, account.measure(trial.state, trial.fidelity if priced else -1))

    times = []
    for _ in range(1 + TIMED_CHOICES[options["way"]]):
        start = time.process_time()
        choose()
        times.append(time.process_time() - start)
    return [{"seconds": np.mean(times[1:]), "first": times[0]}]


def speed(study: Study, folder: str) -> None:
    methods = {way: {"way": way, "task": "cofs", "folder": folder} for way in TIMED_CHOICES}
    table = study.run("speed", seconds_to_choose, methods, 2)
    study.report("speed", compare(table, "gpvoc", "seconds"))


PARTS: list[Callable[[Study, str], None]] = [tables, useless, best, aside, trees, speed]


def main() -> None:
    Study.run_parts_on_data(__doc__, PARTS)


if __name__ == "__main__":
    main()
