"""The time to take in earlier results and choose ten more designs, by each way of calling gpvoc."""

import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import optuna
import pandas as pd
from optuna.distributions import BaseDistribution, FloatDistribution
from typer.testing import CliRunner

import gpvoc
from experiments.support.runner import Options, Rows, Study
from gpvoc.cli import app

MORE = 10
SEEDS = 3
SIZES = {"small": {"settings": 3, "results": 30}, "large": {"settings": 20, "results": 500}}
UNIT = gpvoc.Interval(0, 1)


def score(design: dict[str, float]) -> float:
    numbers = np.array(list(design.values()))
    return float(np.sin(5 * numbers).sum() + numbers[0] * numbers[1])


def started(history: pd.DataFrame) -> tuple[gpvoc.Planner, gpvoc.Search]:
    tree = gpvoc.envs.ChoiceTree(dict.fromkeys(history, UNIT), score)
    planner = gpvoc.Planner(tree)
    search = planner.search(())
    for design in history.to_dict("records"):
        search.add(tree.path(design), score(design))
    return planner, search


def by_plan(history: pd.DataFrame) -> None:
    planner, search = started(history)
    planner.plan(search, MORE)


def by_ask_and_tell(history: pd.DataFrame) -> None:
    _, search = started(history)
    for _ in range(MORE):
        (trial,) = search.ask()
        search.tell(trial, score(dict(zip(history, trial.state, strict=True))))


def by_suggest(history: pd.DataFrame) -> None:
    """One batch, since a sheet is not filled in between its proposals."""
    results = list(map(score, history.to_dict("records")))
    with tempfile.TemporaryDirectory() as folder:
        sheet = Path(folder, "runs.csv")
        history.assign(result=results).to_csv(sheet, index=False)
        command = ["suggest", str(sheet), "--target=result", f"-n{MORE}"]
        CliRunner().invoke(app, command, catch_exceptions=False)


def by_optuna(sampler: Callable[..., optuna.samplers.BaseSampler], history: pd.DataFrame) -> None:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(direction="maximize", sampler=sampler(seed=0))
    ranges: dict[str, BaseDistribution] = {name: FloatDistribution(0, 1) for name in history}
    for design in history.to_dict("records"):
        study.add_trial(
            optuna.create_trial(params=design, distributions=ranges, value=score(design))
        )
    study.optimize(lambda trial: score({n: trial.suggest_float(n, 0, 1) for n in history}), MORE)


WAYS: dict[str, Callable[[pd.DataFrame], None]] = {
    "plan": by_plan,
    "ask and tell": by_ask_and_tell,
    "suggest": by_suggest,
    "OptunaSampler": partial(by_optuna, gpvoc.adapters.OptunaSampler),
    "TPESampler": partial(by_optuna, optuna.samplers.TPESampler),
    "GPSampler": partial(by_optuna, optuna.samplers.GPSampler),
}


def episode(options: Options, seed: int) -> Rows:
    numbers = np.random.default_rng(seed).random((options["results"], options["settings"]))
    history = pd.DataFrame(numbers.round(4)).add_prefix("x")
    way = WAYS[options["way"]]
    with warnings.catch_warnings(action="ignore"):
        way(history.iloc[:12, :2])  # which imports and compiles
        began = time.process_time()
        way(history)
    return [{"seconds": time.process_time() - began}]


def main() -> None:
    study, _ = Study.from_command_line(__doc__)
    columns = {}
    for name, size in SIZES.items():
        table = study.run(name, episode, {way: size | {"way": way} for way in WAYS}, SEEDS)
        seconds = table.groupby("method", sort=False)["seconds"].median()
        columns[name, "seconds"] = seconds
        columns[name, "over GPSampler"] = seconds / seconds["GPSampler"]
    study.report("interfaces", pd.DataFrame(columns))


if __name__ == "__main__":
    main()
