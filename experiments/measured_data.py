"""Three measured data sets at 50 evaluations, beside random search, tuned UCT and BoTorch."""

import time
import warnings

import numpy as np
import pandas as pd
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf_discrete
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import gmean, norm

import gpvoc
from experiments import datasets, methods
from experiments.datasets import Design, Measured
from experiments.runner import Options, Rows, Study, compare

BUDGET, SEEDS, TUNING_SEEDS, BOTORCH_SEEDS, BOTORCH_RANDOM_STARTS = 50, 200, 100, 20, 5
COVERAGE_SPLITS, TRAINING_DESIGNS = 4, 400


def episode(options: Options, seed: int) -> Rows:
    problem, budget = datasets.load(options["folder"], options["set"]), options["budget"]
    problem.log.clear()
    rng, start = np.random.default_rng([seed, 1]), time.process_time()
    if options.get("rival") == "random":
        _random_search(problem, budget, rng)
        design = problem.best_seen()
    elif options.get("rival") == "botorch":
        design = _botorch_loop(problem, budget, rng)
    else:
        design = methods.planner(problem, options, seed).plan((), budget).path
        if options.get("policy") == "uct":  # its tree is too shallow to name a whole design
            design = problem.best_seen()
    return [{"regret": problem.regret(design), "seconds": time.process_time() - start}]


def _random_search(problem: Measured, budget: int, rng: np.random.Generator) -> None:
    designs = list(problem.outcomes)
    for index in rng.choice(len(designs), budget, replace=False):
        problem.payoff(designs[index], rng)


def _botorch_loop(problem: Measured, budget: int, rng: np.random.Generator) -> Design:
    """The standard loop on the same features. It recommends the best mean among designs tried."""
    designs = list(problem.outcomes)
    points = torch.tensor(np.array([problem.features(design) for design in designs]))
    points = (points - points.amin(0)) / (points.amax(0) - points.amin(0))
    torch.manual_seed(int(rng.integers(2**32)))
    tried = rng.choice(len(designs), BOTORCH_RANDOM_STARTS, replace=False).tolist()
    results = [problem.payoff(designs[index], rng) for index in tried]
    with warnings.catch_warnings(action="ignore"):
        while True:
            model = SingleTaskGP(points[tried], torch.tensor(results, dtype=torch.float64)[:, None])
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            if len(tried) >= budget:
                return designs[tried[int(model.posterior(points[tried]).mean.argmax())]]
            acquisition = qLogNoisyExpectedImprovement(model, points[tried], prune_baseline=True)
            best, _ = optimize_acqf_discrete(acquisition, q=1, choices=points)
            tried.append(int((points - best).abs().sum(1).argmin()))
            results.append(problem.payoff(designs[tried[-1]], rng))


def held_out(options: Options, seed: int) -> Rows:
    """Fit to some designs, and predict every measurement of the others."""
    problem = datasets.load(options["folder"], options["set"])
    order = np.random.default_rng(seed).permutation(len(problem.distinct))
    (x, y), (new_x, new_y) = (
        zip(
            *(
                (problem.features(d), v)
                for d in (problem.distinct[i] for i in part)
                for v in problem.outcomes[d]
            ),
            strict=True,
        )
        for part in np.split(order, [options["training"]])
    )
    mean, variance = gpvoc.fit_prior(x, y).predict(x, y, new_x)
    errors = np.array(new_y) - mean.numpy()
    covered = np.abs(errors) <= norm.ppf(0.95) * variance.sqrt().numpy()
    return [{"coverage": covered.mean(), "rmse": np.sqrt(np.mean(errors**2)), "std": np.std(new_y)}]


def main() -> None:
    study, arguments = Study.from_command_line(
        __doc__, {"folder": {"help": "holds the three files"}}
    )
    summaries, coverage = {}, {}
    for name in datasets.NAMES:
        common = {"folder": arguments.folder, "set": name, "budget": 7 if study.quick else BUDGET}
        spread = float(np.std(list(datasets.load(arguments.folder, name).means.values())))
        grids = {"uct": methods.exploration_grid("uct", spread, **common)}
        rivals = study.tune(name, episode, grids, TUNING_SEEDS) | {
            "random": common | {"rival": "random"},
            "botorch": common | {"rival": "botorch", "seeds": BOTORCH_SEEDS},
        }
        table = study.run(name, episode, rivals | {"gpvoc": common}, SEEDS)
        summaries[name] = compare(table, "uct")
        coverage[name] = common | {"training": 50 if study.quick else TRAINING_DESIGNS}
    summary = pd.concat(summaries, names=["set"])
    study.report("measured", summary)
    study.report("measured-overall", summary.groupby("method")[["ratio"]].agg(gmean))
    table = study.run("coverage", held_out, coverage, COVERAGE_SPLITS)
    study.report("coverage", table.drop(columns="seed").groupby("method").mean())


if __name__ == "__main__":
    main()
