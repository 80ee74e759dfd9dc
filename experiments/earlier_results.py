"""Starting from what people have: earlier results, a sheet, an Optuna study."""

import csv
import math
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from typer.testing import CliRunner

import gpvoc
from experiments.measured_data import episode
from experiments.peers import optimisers
from experiments.problems import datasets
from experiments.problems.tasks import Bench
from experiments.support.runner import Episode, Options, Rows, Study
from gpvoc.cli import app

SEEDS, ROUNDS, BATCH = 20, 5, 10


def warm_start(options: Options, seed: int) -> Rows:
    task = datasets.load(options["folder"], options["set"])
    bench = Bench(task, np.random.default_rng([seed, 1]))
    optimisers.random_search(bench, options["earlier"], seed)
    tree = bench.tree()
    planner = gpvoc.Planner(tree, seed=seed)
    search = planner.search(tree.root)
    for design, (value,) in list(bench.log.items()):
        search.add(tree.path(dict(design)), value)
    return [task.judge(tree.design(planner.plan(search, options["budget"]).path))]


def through_optuna(options: Options, seed: int) -> Rows:
    task = datasets.load(options["folder"], options["set"])
    bench = Bench(task, np.random.default_rng([seed, 1]))
    optimisers.run_study(bench, options["budget"], gpvoc.adapters.OptunaSampler(seed))
    return [task.judge(bench.best_seen())]


def through_a_sheet(options: Options, seed: int) -> Rows:
    """Rounds of `gpvoc suggest`, from a sheet that has only its header."""
    task = datasets.load(options["folder"], options["set"])
    bench = Bench(task, np.random.default_rng([seed, 1]))
    spelt = {name: {str(o): o for o in among} for name, among in task.choices.items()}
    values = [f"--values={name}={';'.join(among)}" for name, among in spelt.items()]
    with tempfile.TemporaryDirectory() as folder:
        sheet, batch = Path(folder, "runs.csv"), Path(folder, "next.csv")
        rows: list[list[object]] = [[*spelt, "yield"]]
        for _ in range(ROUNDS):
            with sheet.open("w", newline="") as file:
                csv.writer(file).writerows(rows)
            command = ["suggest", str(sheet), "--target=yield", f"-n{BATCH}", f"-o{batch}"]
            CliRunner().invoke(app, [*command, f"--seed={seed}", *values], catch_exceptions=False)
            for row in csv.DictReader(batch.read_text().splitlines()):
                design = {name: among[row[name]] for name, among in spelt.items()}
                rows.append([*design.values(), bench.evaluate(design)])
    return [task.judge(bench.best_seen())]


def main() -> None:
    study, arguments = Study.from_command_line(__doc__, {"folder": {"help": "holds the tables"}})
    found = {}

    def run(name: str, label: str, play: Episode, **options: object) -> None:
        common: Options = {"folder": arguments.folder, "set": name, "way": play.__name__}
        table = study.run("earlier", play, {label: common | options}, SEEDS)
        logs = np.log(table["rank"])
        found[name, label] = {
            "rank": math.exp(logs.mean()),
            "good to": math.exp(logs.sem()),
            "regret": table["regret"].mean(),
            "se": table["regret"].sem(),
        }

    run("arylation", "sheet, 5 rounds of 10", through_a_sheet)
    run("arylation", "random search, 50", episode, budget=50, peer="random_search")
    for name in ("fcnet-naval", "fcnet-protein"):
        run(name, "100 earlier, 20 new", warm_start, earlier=100, budget=20)
        run(name, "40 new", episode, budget=40)
    for name in ("arylation", "nas-201"):
        run(name, "sampler, 50", through_optuna, budget=50)
        run(name, "direct, 50", episode, budget=50)
    study.report("earlier", pd.DataFrame.from_dict(found, orient="index"))


if __name__ == "__main__":
    main()
