"""The peers on design tasks. Each spends a budget on a bench, and answers with the best seen."""

import math
import warnings
from typing import Any

import numpy as np
import optuna

import gpvoc
from experiments.problems.tasks import Bench, Design, Task

STALL = 200  # mutations without a gain, after which a climber starts anew


def random_search(bench: Bench, budget: int, seed: int) -> None:
    """Without repeats."""
    rng, seen = np.random.default_rng(seed), set()
    while bench.spent < budget:
        design = random_design(bench.task, rng)
        if tuple(design.values()) not in seen:
            seen.add(tuple(design.values()))
            bench.evaluate(design)


def hill_climbing(bench: Bench, budget: int, seed: int) -> None:
    """Change one choice at a time, and keep each change that is no worse."""
    task, rng = bench.task, np.random.default_rng(seed)
    sign, best, height, stalled = -1 if task.minimise else 1, Design(), -math.inf, 0
    while bench.spent < budget:
        design = random_design(task, rng)
        if stalled == STALL:
            best, height, stalled = {}, -math.inf, 0
        if best:
            name = list(best)[rng.integers(len(best))]
            design = best | {name: design[name]}
        if tuple(design.items()) not in bench.log:
            gain, stalled = sign * bench.evaluate(design), stalled + 1
            if gain >= height:
                best, height, stalled = design, gain, 0


def tpe(bench: Bench, budget: int, seed: int) -> None:
    run_study(bench, budget, optuna.samplers.TPESampler(seed=seed))


def optuna_gp(bench: Bench, budget: int, seed: int) -> None:
    with warnings.catch_warnings(action="ignore"):
        run_study(bench, budget, optuna.samplers.GPSampler(seed=seed))


PEERS = {peer.__name__: peer for peer in (random_search, hill_climbing, tpe, optuna_gp)}


def run_study(bench: Bench, budget: int, sampler: optuna.samplers.BaseSampler) -> None:
    """A design that does not exist is free. For it and for a failure, the worst so far is told."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    task, sign = bench.task, 1 if bench.task.minimise else -1
    study, worst = optuna.create_study(sampler=sampler), -math.inf
    for _ in range(5 * budget):
        trial = study.ask()
        design = suggested(task, trial)
        exists = task.allowed is None or task.allowed(design)
        loss = sign * bench.evaluate(design) if exists else math.nan
        worst = max(worst, loss)
        if worst == -math.inf:
            study.tell(trial, state=optuna.trial.TrialState.FAIL)
        else:
            study.tell(trial, worst if math.isnan(loss) else loss)
        if bench.spent == budget:
            return


def random_design(task: Task, rng: np.random.Generator) -> Design:
    while True:
        design: Design = {}
        for name, given in task.choices.items():
            if (options := _applying(given, design)) is None:
                continue
            if not isinstance(options, gpvoc.Interval):
                design[name] = options[rng.integers(len(options))]
            elif options.integer:
                design[name] = int(rng.integers(options.low, options.high + 1))
            elif options.log:
                design[name] = math.exp(rng.uniform(math.log(options.low), math.log(options.high)))
            else:
                design[name] = rng.uniform(options.low, options.high)
        if task.allowed is None or task.allowed(design):
            return design


def suggested(task: Task, trial: optuna.Trial) -> Design:
    """Numeric options are given as ordered integers, so that Optuna knows their order too."""
    design: Design = {}
    for name, given in task.choices.items():
        if (options := _applying(given, design)) is None:
            continue
        if isinstance(options, gpvoc.Interval):
            suggest: Any = trial.suggest_int if options.integer else trial.suggest_float
            design[name] = suggest(name, options.low, options.high, log=options.log)
        elif isinstance(options[0], str):
            design[name] = trial.suggest_categorical(name, options)
        else:
            design[name] = options[trial.suggest_int(name, 0, len(options) - 1)]
    return design


def _applying(options: Any, design: Design) -> Any:
    if not isinstance(options, gpvoc.envs.When):
        return options
    applies = all(design.get(name) in among for name, among in options.conditions.items())
    return options.options if applies else None
