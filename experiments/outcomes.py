"""Several outcomes and constraints, beside random search, Optuna and BoTorch's acquisitions."""

import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import optuna
import pandas as pd
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import LinearMCObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood

import gpvoc
from experiments.peers import optimisers
from experiments.problems import datasets, measured, trade_offs
from experiments.problems.tasks import Bench, Design
from experiments.problems.trade_offs import TradeOff
from experiments.support.runner import Options, Rows, Study, compare

BUDGET, SEEDS, GP_SEEDS, BOTORCH_SEEDS = 50, 40, 14, 4
BOTORCH_START, RESTARTS, RAW_SAMPLES = 10, 8, 256
SHORT_WALK = {"n_burnin": 500, "n_thinning": 6}  # to its raw samples; the default takes seconds
OER_BUDGET, ELEMENTS = 60, ("ni", "fe", "co", "mn", "ce", "la")

Results = list[Sequence[float]]


def ours(task: TradeOff, budget: int, seed: int) -> Results:
    goals = ["max"] * task.objectives + [">=0"] * task.slacks
    names, results, allowed = list(map(str, range(len(goals)))), Results(), task.space.allowed

    def score(design: dict[str, object]) -> dict[str, float] | float:
        results.append(task.measure(design))
        return dict(zip(names, results[-1], strict=True)) if goals[1:] else results[-1][0]

    tree = gpvoc.envs.ChoiceTree(
        task.space.choices,
        score,
        forbidden=(lambda design: not allowed(design)) if allowed else (),
        constraints=task.constraints,
        outcomes=dict(zip(names, goals, strict=True)) if goals[1:] else None,
    )
    gpvoc.Planner(tree, seed=seed).plan(tree.root, budget)
    return results


def at_random(task: TradeOff, budget: int, seed: int) -> Results:
    rng, designs = np.random.default_rng(seed), dict[object, Design]()
    while len(designs) < budget:
        design = task.obeying(optimisers.random_design(task.space, rng))
        designs[tuple(design.values())] = design
    return list(map(task.measure, designs.values()))


def by_optuna(sampler: str, task: TradeOff, budget: int, seed: int) -> Results:
    """A design that does not exist is free, and is told the worst of each objective so far."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    chosen, results = getattr(optuna.samplers, sampler)(seed=seed), Results()
    study = optuna.create_study(directions=["maximize"] * task.objectives, sampler=chosen)
    while len(results) < budget and len(study.trials) < 5 * budget:
        design = task.obeying(optimisers.suggested(task.space, trial := study.ask()))
        if task.space.allowed is None or task.space.allowed(design):
            results.append(values := list(task.measure(design)))
        elif results:
            values = np.min(results, axis=0).tolist()
        else:
            study.tell(trial, state=optuna.trial.TrialState.FAIL)
            continue
        for number, slack in enumerate(values[task.objectives :]):
            trial.set_constraint(str(number), -slack)
        study.tell(trial, values[: task.objectives])
    return results


def by_botorch(task: TradeOff, budget: int, seed: int) -> Results:
    """A default `SingleTaskGP` and the acquisition that BoTorch's tutorials give for the task."""
    torch.manual_seed(seed)
    rng, names = np.random.default_rng(seed), list(task.space.choices)
    box = torch.tensor([(i.low, i.high) for i in task.space.choices.values()]).double().T
    starts = [task.obeying(optimisers.random_design(task.space, rng)) for _ in range(BOTORCH_START)]
    units = (torch.tensor([list(d.values()) for d in starts]).double() - box[0]) / box.diff(dim=0)
    results = list(map(task.measure, starts))
    while len(results) < budget:
        model = SingleTaskGP(units, torch.tensor(results, dtype=torch.float64))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        units = torch.cat([units, _next_point(task, model, units, results)])
        point = (box[0] + units[-1] * (box[1] - box[0])).tolist()
        results.append(task.measure(dict(zip(names, point, strict=True))))
    return results


def _next_point(
    task: TradeOff, model: SingleTaskGP, units: torch.Tensor, results: Results
) -> torch.Tensor:
    size, count = units.shape[1], task.objectives
    cube = torch.tensor([[0.0] * size, [1.0] * size], dtype=torch.float64)
    best = partial(optimize_acqf, bounds=cube, q=1, num_restarts=RESTARTS, raw_samples=RAW_SAMPLES)
    slacks: Any = [partial(_shortfall, count + i) for i in range(task.slacks)] or None
    if task.constraints:  # on the simplex, and then again with the smallest parts held at zero
        improvement = LogExpectedImprovement(model, max(result[0] for result in results))
        total = [(torch.arange(size), torch.ones(size, dtype=torch.float64), 1.0)]
        best = partial(best, improvement, equality_constraints=total, options=dict(SHORT_WALK))
        absent = best()[0][0].argsort()[: size - trade_offs.PRESENT].tolist()
        point = best(fixed_features=dict.fromkeys(absent, 0.0), num_restarts=2)[0]
        return point / point.sum()
    if count == 1:
        first = LinearMCObjective(torch.eye(1 + task.slacks, dtype=torch.float64)[0])
        return best(qLogNoisyExpectedImprovement(model, units, None, first, constraints=slacks))[0]
    gain = qLogNoisyExpectedHypervolumeImprovement(
        model,
        list(task.reference),
        units,
        objective=IdentityMCMultiOutputObjective(list(range(count))),
        constraints=slacks,
        prune_baseline=True,
    )
    return best(gain)[0]


def _shortfall(column: int, outcomes: torch.Tensor) -> torch.Tensor:
    return -outcomes[..., column]


METHODS: dict[str, Callable[[TradeOff, int, int], Results]] = {
    "gpvoc": ours,
    "random": at_random,
    "TPE": partial(by_optuna, "TPESampler"),
    "GPSampler": partial(by_optuna, "GPSampler"),
    "BoTorch": by_botorch,
}


def episode(options: Options, seed: int) -> Rows:
    if (name := options["task"]) in trade_offs.TABLES:
        task = trade_offs.table(options["folder"], name)
    else:
        task = trade_offs.blend(seed) if name == "blend" else trade_offs.function(name)
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        results = METHODS[options["method"]](task, options["budget"], seed)
    return [{"missed": task.missed(results), "seconds": time.process_time() - began}]


def catalysts(options: Options, seed: int) -> Rows:
    """Six elements in tenths that sum to 1, of which at most four are present."""
    table, budget = datasets.load(options["folder"], "oer"), options["budget"]
    bench, began = Bench(table, np.random.default_rng(seed)), time.process_time()
    if options["method"] == "random":
        designs = [dict(zip(ELEMENTS, path, strict=True)) for path in table.outcomes]
        ranks = [
            table.judge(designs[i])["rank"] for i in bench.rng.permutation(len(designs))[:budget]
        ]
        return [{"log rank": np.log(min(ranks)), "seconds": 0.0}]
    tree: gpvoc.envs.ChoiceTree
    if options["method"] == "listed":
        tree = gpvoc.envs.ChoiceTree.from_table(options["file"], "overpotential", minimise=True)
    elif options["method"] == "forbidden":
        tree = bench.tree()
    else:
        rules = [" + ".join(ELEMENTS) + " = 1", f"count({', '.join(ELEMENTS)}) <= 4"]
        tree = gpvoc.envs.ChoiceTree(
            table.choices, bench.evaluate, minimise=True, constraints=rules
        )
    path = gpvoc.Planner(tree, seed=seed).plan(tree.root, budget).path
    rank = table.judge(tree.design(path))["rank"]
    return [{"log rank": np.log(rank), "seconds": time.process_time() - began}]


def compared(study: Study, tasks: Sequence[str], common: Options, peers: Sequence[str]) -> None:
    seeds, summaries = {"GPSampler": GP_SEEDS, "BoTorch": BOTORCH_SEEDS}, {}
    for task in tasks:
        rivals = {
            name: common | {"task": task, "method": name, "seeds": seeds.get(name, SEEDS)}
            for name in ("gpvoc", *peers)
        }
        summaries[task] = compare(study.run(task, episode, rivals, SEEDS), "gpvoc", "missed")
    study.report(f"outcomes-{tasks[0]}", pd.concat(summaries))


def main() -> None:
    parts = ("tables", "catalysts", "functions")
    study, arguments = Study.from_command_line(
        __doc__,
        {
            "folder": {"help": "holds the tables"},
            "--only": {"nargs": "+", "choices": parts, "default": parts},
        },
    )
    common = {"folder": arguments.folder, "budget": 12 if study.quick else BUDGET}
    if "tables" in arguments.only:
        compared(study, list(trade_offs.TABLES), common, ["GPSampler", "TPE", "random"])
    if "catalysts" in arguments.only:
        file = study.out / "oer.csv"
        measured.read(arguments.folder, datasets.FILES["oer"][0]).to_csv(file, index=False)
        fixed = common | {"file": str(file)} | ({} if study.quick else {"budget": OER_BUDGET})
        rivals = {
            m: fixed | {"method": m} for m in ("listed", "constraints", "forbidden", "random")
        }
        summary = compare(study.run("catalysts", catalysts, rivals, SEEDS), "listed", "log rank")
        study.report("catalysts", summary.assign(rank=np.exp(summary["log rank"])))
    if "functions" in arguments.only:
        peers = ["BoTorch", "GPSampler", "TPE", "random"]
        compared(study, [*trade_offs.FUNCTIONS, "blend"], common, peers)


if __name__ == "__main__":
    main()
