"""Design tasks, measured and made up, beside random search and Optuna's TPE and GP samplers."""

import math
import resource
import time
from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
import pandas as pd
from scipy.stats import norm

import gpvoc
from experiments.peers import optimisers
from experiments.problems import datasets, functions
from experiments.problems.tasks import Bench, Task
from experiments.support import methods
from experiments.support.runner import Options, Rows, Study, compare

SEEDS, UCT_SEEDS, TUNING_SEEDS = 60, 200, 100
GP_SEEDS, GP_RANK_SEEDS = 12, 30  # GPSampler is slow, but ranks are too noisy for the fewer
COVERAGE_SPLITS, TIMED_STEPS, FITS, FITTED_DESIGNS = 4, 40, 4, 200
PEERS: dict[str, Options] = {
    "random": {"peer": "random_search"},
    "TPE": {"peer": "tpe"},
    "GPSampler": {"peer": "optuna_gp", "seeds": GP_SEEDS},
}
OURS: dict[str, Options] = {"gpvoc": {}}


def task_of(options: Options, seed: int) -> Task:
    if options["set"] in functions.TASKS:
        return functions.TASKS[options["set"]](seed)
    return datasets.load(options["folder"], options["set"])


def episode(options: Options, seed: int) -> Rows:
    task, budget = task_of(options, seed), options["budget"]
    bench, start, row = Bench(task, np.random.default_rng([seed, 1])), time.process_time(), {}
    if "peer" in options:
        optimisers.PEERS[options["peer"]](bench, budget, seed)
        design = bench.best_seen()
    else:
        tree = bench.tree()
        decision = plan(bench, tree, options, seed)
        # UCT's tree is too shallow to name a whole design.
        design = bench.best_seen() if decision.prob_best is None else tree.design(decision.path)
        if decision.prob_best and isinstance(task, datasets.Table):
            right = decision.action in task.best_firsts
            row = {"confidence": decision.prob_best[decision.action], "right": float(right)}
    return [{"seconds": time.process_time() - start, **task.judge(design), **row}]


def plan(bench: Bench, tree: gpvoc.envs.ChoiceTree, options: Options, seed: int) -> gpvoc.Decision:
    prior = _fitted(options["folder"], options["set"], seed % FITS) if "fitted" in options else None
    planner, budget = methods.planner(tree, options, seed, prior), options["budget"]
    if options.get("policy") == "uct":
        return planner.plan(tree.root, budget)
    search = planner.search(tree.root)
    while trials := search.ask(min(options.get("batch", 1), budget - bench.spent)):
        for trial in trials:
            value = bench.evaluate(tree.design(trial.state))
            search.fail(trial) if math.isnan(value) else search.tell(trial, value)
    return search.decision()


@cache
def _fitted(folder: str, name: str, seed: int) -> gpvoc.Prior:
    """To random designs. A search gets only the hyperparameters, not these results."""
    bench = Bench(datasets.load(folder, name), np.random.default_rng([seed, 2]))
    optimisers.random_search(bench, FITTED_DESIGNS, seed + 2**32)
    tree = bench.tree()
    features = [tree.features(tree.path(dict(design))) for design in bench.log]
    return gpvoc.fit_prior(features, [values[0] for values in bench.log.values()])


def held_out(options: Options, seed: int) -> Rows:
    """Fit to some designs, and predict every measurement of up to 2,000 others."""
    table = datasets.load(options["folder"], options["set"])
    tree = Bench(table, np.random.default_rng()).tree()
    # Several encodings of one network share its trainings, and only one of them may stay.
    shared = options["set"] == "nas-macro"
    designs = list({(*v,) if shared else d: d for d, v in table.outcomes.items()}.values())
    order = np.random.default_rng(seed).permutation(len(designs))[: options["training"] + 2000]
    (x, y), (new_x, new_y) = (
        zip(
            *((tree.features(designs[i]), v) for i in part for v in table.outcomes[designs[i]]),
            strict=True,
        )
        for part in np.split(order, [options["training"]])
    )
    mean, variance = gpvoc.fit_prior(x, y).predict(x, y, new_x)
    errors = np.array(new_y) - mean.numpy()
    covered = np.abs(errors) <= norm.ppf(0.95) * variance.sqrt().numpy()
    return [{"coverage": covered.mean(), "rmse": np.sqrt(np.mean(errors**2)), "std": np.std(new_y)}]


def on_tasks(
    study: Study, names: Iterable[str], common: Options, rivals: dict[str, Options], seeds: int
) -> pd.DataFrame:
    common = common | ({"budget": 12} if study.quick else {})
    tables = {
        name: study.run(
            name, episode, {m: common | {"set": name} | o for m, o in rivals.items()}, seeds
        )
        for name in names
    }
    return pd.concat(tables, names=["set"]).reset_index("set")


def large(study: Study, folder: str) -> None:
    ablations: dict[str, Options] = {p: {"policy": p, "seeds": 6} for p in ("uniform", "thompson")}
    rivals = PEERS | OURS | ablations
    rivals["GPSampler"] = PEERS["GPSampler"] | {"seeds": GP_RANK_SEEDS}
    table = on_tasks(study, datasets.LARGE, {"folder": folder, "budget": 100}, rivals, SEEDS)
    logs = np.log(table["rank"]).groupby([table["method"], table["set"]], sort=False)
    ranks, errors = logs.mean().unstack(), logs.sem().unstack()
    ranks["all"], errors["all"] = ranks.mean(axis=1), (errors**2).mean(axis=1) ** 0.5 / 5**0.5
    study.report("ranks", pd.concat({"rank": np.exp(ranks), "good to": np.exp(errors)}))
    study.report("seconds", table.pivot_table("seconds", "method", "set", "median"))
    ours = table[table["method"] == "gpvoc"].reset_index()
    ours = ours.groupby(pd.cut(ours["confidence"], [0, 0.5, 0.7, 0.85, 0.95, 1]), observed=True)
    study.report("table-calibration", ours[["confidence", "right"]].agg(["size", "mean"]))


def small(study: Study, folder: str) -> None:
    summaries = {}
    for name in datasets.SMALL:
        common = {"folder": folder, "set": name, "budget": 12 if study.quick else 50}
        spread = float(np.std(list(datasets.load(folder, name).gains.values())))
        grids = {"uct": methods.exploration_grid("uct", spread, **common)}
        rivals = study.tune(name, episode, grids, TUNING_SEEDS) | PEERS | OURS
        summaries[name] = compare(
            on_tasks(study, [name], common, rivals, UCT_SEEDS).drop(columns="set"), "uct"
        )
    summary = pd.concat(summaries, names=["set"])
    study.report("small", summary[["seeds", "regret", "se", "ratio", "ratio se", "seconds"]])
    study.report("small-overall", np.exp(np.log(summary[["ratio"]]).groupby("method").mean()))


def batches(study: Study, folder: str) -> None:
    """GB1 in five batches of 96. The peers see each result at once, which only helps them."""
    rivals = {name: PEERS[name] for name in ("random", "TPE")} | {"gpvoc": {"batch": 96}}
    table = on_tasks(study, ["gb1"], {"folder": folder, "budget": 480}, rivals, 30)
    study.report("gb1-batches", table.groupby("method")["share"].agg(["size", "mean", "sem"]))


def continuous(study: Study, folder: str) -> None:
    names = ("branin", "hartmann", "digits")
    table = on_tasks(study, names, {"budget": 60}, PEERS | OURS, 30)
    summary = table.groupby(["set", "method"], sort=False)["regret"].agg(["median", "mean", "sem"])
    study.report("continuous", summary)


def sequences(study: Study, folder: str) -> None:
    rivals = {name: PEERS[name] for name in ("random", "TPE")}
    rivals |= {"hill climbing": {"peer": "hill_climbing"}, "gpvoc": {"seeds": 12}}
    table = on_tasks(study, ["sequences"], {"budget": 500}, rivals, 30)
    study.report("sequences", compare(table.drop(columns="set"), "gpvoc"))


def growth(study: Study, folder: str) -> None:
    """The processor time of steps early and late in one search, and the most memory used."""
    sizes, seconds = (20, 40) if study.quick else (100, 1000), {}
    tree = Bench(functions.sequences(0), np.random.default_rng(0)).tree()
    planner = gpvoc.Planner(tree)
    search = planner.search(tree.root)
    for size in sizes:
        planner.plan(search, size - TIMED_STEPS // 2, batch=16)
        start = time.process_time()
        for _ in range(TIMED_STEPS):
            (trial,) = search.ask()
            search.tell(trial, tree.payoff(trial.state, trial.rng()))
        seconds[f"seconds a step at {size}"] = (time.process_time() - start) / TIMED_STEPS
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    study.report("growth", pd.DataFrame([seconds | {"GB": peak}]))


def fitted(study: Study, folder: str) -> None:
    names, rivals = (*datasets.SMALL, "fcnet-naval"), OURS | {"fitted": {"fitted": True}}
    table = on_tasks(study, names, {"folder": folder, "budget": 50}, rivals, 40)
    logs = np.log(table["rank"]).groupby([table["set"], table["method"]], sort=False)
    study.report("fitted", np.exp(logs.agg(["mean", "sem"])).set_axis(["rank", "good to"], axis=1))


def coverage(study: Study, folder: str) -> None:
    fits = {
        f"{name}, {size}": {"folder": folder, "set": name, "training": size}
        for name in datasets.SMALL
        for size in ((50,) if study.quick else (50, 400))
    }
    table = study.run("coverage", held_out, fits, COVERAGE_SPLITS)
    study.report("coverage", table.drop(columns="seed").groupby("method").mean())


PARTS: list[Callable[[Study, str], None]] = [
    large,
    small,
    batches,
    continuous,
    sequences,
    growth,
    fitted,
    coverage,
]


def main() -> None:
    Study.run_parts_on_data(__doc__, PARTS)


if __name__ == "__main__":
    main()
