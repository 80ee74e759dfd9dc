"""Learning from a related task: `past=` beside no past, its best three first, and MultiTaskGP."""

import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import gpvoc
from experiments.peers import multi_task
from experiments.problems import datasets
from experiments.problems.tasks import Bench, Design
from experiments.support.runner import Options, Rows, Study, absolute, compare_by_budget

PAST_RESULTS, BUDGETS, SEEDS, TREES = 100, (5, 10, 25), 16, 200
# Each pair is a past and a new task: a table, or the part of it in which a column has one value.
TUNED: dict[str, Any] = {
    "protein to naval": (["fcnet-protein"], ["fcnet-naval"]),
    "arylation": (["arylation", ("Temp_C", 90)], ["arylation", ("Temp_C", 120)]),
    "gpu-kernel": (["gpu-kernel", ("read_only", 0)], ["gpu-kernel", ("read_only", 1)]),
    "nas-201": (["nas-201", ("op0", "none")], ["nas-201", ("op0", "nor_conv_3x3")]),
}
KEPT_ASIDE: dict[str, Any] = {
    "naval to protein": (["fcnet-naval"], ["fcnet-protein"]),
    "tfbind": (["tfbind", ("site 0", "A")], ["tfbind", ("site 0", "C")]),
    "dedispersion": (["dedispersion", ("block_size_x", 2)], ["dedispersion", ("block_size_x", 8)]),
    "storm": (["storm", ("spouts", 1)], ["storm", ("spouts", 3)]),
}
METHODS: dict[str, Options] = {
    "none": {"way": "none"},
    "past": {"way": "past"},
    "shuffled": {"way": "past", "spoil": "shuffled"},
    "reversed": {"way": "past", "spoil": "reversed"},
    "unrelated": {"way": "past", "spoil": "unrelated"},
    "best three": {"way": "best three"},
    "random": {"way": "random"},
    "MultiTaskGP": {"way": "MultiTaskGP", "seeds": SEEDS // 2},
}


def past_results(table: datasets.Table, spoil: str | None, seed: int) -> tuple[list[Design], Any]:
    """Random designs that gave a result, and those results."""
    rng, keys = np.random.default_rng([seed, 2]), list(table.outcomes)
    drawn = (dict(zip(table.choices, keys[i], strict=True)) for i in rng.permutation(len(keys)))
    designs, values = list[Design](), list[float]()
    while len(designs) < PAST_RESULTS:
        if not math.isnan(value := table.measure(design := next(drawn), rng)):
            designs.append(design)
            values.append(value)
    if spoil == "unrelated":  # a smooth function that has nothing to do with the table
        tree = Bench(table, rng).tree()
        features = np.array([tree.features(tree.path(design)) for design in designs])
        ranks = pd.DataFrame(features).rank(pct=True).to_numpy()
        return designs, np.sin(3 * ranks + rng.uniform(0, 7, ranks.shape[1])) @ rng.normal(
            size=ranks.shape[1]
        )
    spoilt = {None: values, "shuffled": rng.permutation(values), "reversed": np.negative(values)}
    return designs, np.array(spoilt[spoil])


def our_answers(
    bench: Bench, past: list[gpvoc.Search], first: list[Design], seed: int
) -> Iterator[Design]:
    """The answer at each budget, after trying some designs `first`."""
    tree = bench.tree()
    search = gpvoc.Planner(tree, seed=seed, past=past).search(tree.root)
    for design in first:
        if not math.isnan(value := bench.evaluate(design)):
            search.add(tree.path(design), value)
    for budget in BUDGETS:
        while bench.spent < budget:
            (trial,) = search.ask()
            value = bench.evaluate(tree.design(trial.state))
            search.fail(trial) if math.isnan(value) else search.tell(trial, value)
        yield tree.design(search.decision().path)


def random_answers(bench: Bench, table: datasets.Table, seed: int) -> Iterator[Design]:
    keys = list(table.outcomes)
    for row in np.random.default_rng(seed).permutation(len(keys))[: BUDGETS[-1]]:
        bench.evaluate(dict(zip(table.choices, keys[row], strict=True)))
        if bench.spent in BUDGETS:
            yield bench.best_seen()


def episode(options: Options, seed: int) -> Rows:
    before, table = (
        datasets.load(options["folder"], *t) for t in (TUNED | KEPT_ASIDE)[options["pair"]]
    )
    designs, values = past_results(before, options.get("spoil"), seed)
    bench, way, start = Bench(table, np.random.default_rng([seed, 1])), options["way"], time.time()
    ranked = [designs[i] for i in np.argsort(values if table.minimise else -values)]
    best = [design for design in ranked if tuple(design.values()) in table.outcomes][:3]
    if way == "MultiTaskGP":
        answers = multi_task.answers(bench, table, designs, values, best[0], BUDGETS, seed)
    elif way == "random":
        answers = random_answers(bench, table, seed)
    elif way == "past":
        tree = Bench(before, bench.rng).tree()
        earlier = gpvoc.Planner(tree).search(tree.root)
        for design, value in zip(designs, values, strict=True):
            earlier.add(tree.path(design), value)
        answers = our_answers(bench, [earlier], [], seed)
    else:
        answers = our_answers(bench, [], best if way == "best three" else [], seed)
    return [
        {"budget": n, "log rank": math.log(table.judge(d)["rank"]), "seconds": time.time() - start}
        for n, d in zip(BUDGETS, answers, strict=True)
    ]


def sister_trees(options: Options, seed: int) -> Rows:
    """The past is 100 random pulls of a tree whose arms have a correlation of 0.8 with these."""
    tree, other, sister = (gpvoc.envs.BanditTree(seed=s) for s in (seed, seed + 2**30, 0))
    sister.means, rng = 0.8 * tree.means + 0.6 * other.means, np.random.default_rng([seed, 2])
    arms = [(tree.height, int(arm)) for arm in rng.integers(len(tree.means), size=PAST_RESULTS)]
    payoffs = [options.get("factor", 0) * sister.payoff(arm, rng) for arm in arms]
    past = [([sister.features(arm) for arm in arms], payoffs)] if "factor" in options else None
    planner, truth = gpvoc.Planner(tree, seed=seed, past=past), tree.optimal_values()
    search = planner.search(tree.root)
    return [
        {"budget": n, "regret": max(truth.values()) - truth[planner.plan(search, n).action]}
        for n in (8, 32)
    ]


def rank_ratios(table: pd.DataFrame) -> pd.DataFrame:
    """Geometric means of each method's rank over that without a past, paired by seed."""
    ranks = table.pivot(index=["pair", "budget", "seed"], columns="method", values="log rank")
    logs = ranks.sub(ranks["none"], axis=0).drop(columns="none")
    errors = logs.groupby(["pair", "budget"]).sem().pow(2).groupby("budget").mean() / len(TUNED)
    parts = {"ratio": logs.groupby("budget").mean().map(math.exp), "se of log": errors.pow(0.5)}
    return pd.concat(parts).unstack("budget").stack(0).swaplevel().sort_index()


def main() -> None:
    study, arguments = Study.from_command_line(
        __doc__,
        {
            "data": {"type": absolute, "help": "the folder of the tables"},
            "--only": {"nargs": "+", "choices": list(METHODS), "default": list(METHODS)},
        },
    )
    for group, pairs in (("tuned", TUNED), ("kept-aside", KEPT_ASIDE)):
        tables = {}
        for pair in pairs:
            common = {"folder": arguments.data, "pair": pair}
            rivals = {name: METHODS[name] | common for name in {"none", *arguments.only}}
            tables[pair] = study.run(f"transfer-{pair}", episode, rivals, SEEDS)
        table = pd.concat(tables, names=["pair"]).reset_index("pair")
        study.report(f"transfer-{group}", rank_ratios(table))
    rivals = {"none": {}, "past": {"factor": 1000}, "reversed": {"factor": -1000}}
    trees = study.run("transfer-trees", sister_trees, rivals, TREES)
    study.report("transfer-trees", compare_by_budget(trees, "none"))


if __name__ == "__main__":
    main()
