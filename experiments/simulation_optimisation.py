"""Four of SimOpt's problems beside SimOpt's own solvers, at 1,000 replications each.

It needs `pip install simoptlib`, which no extra of gpvoc brings, since it holds NumPy back.
"""

import time
from collections.abc import Sequence

import numpy as np
import pandas as pd
from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.directory import problem_directory, solver_directory
from simopt.problem import Problem
from simopt_solvers.solution import Solution
from simopt_solvers.solver import solve

import gpvoc
from experiments.support.runner import Options, Rows, Study, compare

BUDGET = 1000
SEEDS = 10
JUDGING_RUNS = 1000
JUDGING_STREAM = 0  # which SimOpt keeps from its solvers
SOLVERS = {"random": "RNDSRCH", "ASTRO-DF": "ASTRODF", "Nelder-Mead": "NELDMD"}
# The range of every variable. Where a problem has no upper bound, it holds 95% of the draws of
# SimOpt's random search.
RANGES = {
    "SSCONT-1": gpvoc.Interval(0, 1300),
    "CNTNEWS-1": gpvoc.Interval(0, 3),
    "PARAMESTI-1": gpvoc.Interval(0.1, 10),
    "IRONORECONT-1": gpvoc.Interval(10, 1000, log=True),
}


def mean_loss(problem: Problem, x: Sequence[float], stream: int, first: int, runs: int) -> float:
    """Return the mean of some replications, with the sign that makes less better."""
    model = problem.optimization_problem
    generators = [MRG32k3a(s_ss_sss_index=[stream, i, first]) for i in range(model.n_rngs)]
    solution = Solution(tuple(x), generators)
    solution.simulate(model, runs)
    return -problem.minmax[0] * float(solution.objectives.mean())


def ours(problem: Problem, interval: gpvoc.Interval, budget: int, seed: int) -> Sequence[float]:
    def score(design: dict[str, float], rng: np.random.Generator) -> float:
        return mean_loss(problem, list(design.values()), seed + 3, int(rng.integers(2**31)), 1)

    choices = {f"x{i}": interval for i in range(problem.dim)}
    tree = gpvoc.envs.ChoiceTree(choices, score, minimise=True, paired=True)
    planner = gpvoc.Planner(tree, seed=seed)
    search = planner.search(())
    start = tuple(problem.factors["initial_solution"])  # at which SimOpt's solvers start too
    search.add(start, mean_loss(problem, start, seed + 3, 0, 1))
    return planner.plan(search, budget).path


def episode(options: Options, seed: int) -> Rows:
    problem = problem_directory[options["problem"]]()
    began = time.process_time()
    if options["method"] in SOLVERS:
        solver = solver_directory[SOLVERS[options["method"]]]()
        x = solve(problem.optimization_problem, solver, options["budget"], seed).x
    else:
        x = ours(problem, RANGES[options["problem"]], options["budget"], seed)
    seconds = time.process_time() - began
    return [{"loss": mean_loss(problem, x, JUDGING_STREAM, 0, JUDGING_RUNS), "seconds": seconds}]


def main() -> None:
    study, _ = Study.from_command_line(__doc__)
    summaries = {}
    for name in RANGES:
        common = {"problem": name, "budget": 60 if study.quick else BUDGET}
        methods = {method: common | {"method": method} for method in ("gpvoc", *SOLVERS)}
        summaries[name] = compare(study.run(name, episode, methods, SEEDS), "gpvoc", "loss")
    study.report("simopt", pd.concat(summaries)[["loss", "se", "difference se", "seconds"]])


if __name__ == "__main__":
    main()
