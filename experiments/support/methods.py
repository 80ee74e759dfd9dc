"""From a method's options, which are plain data, to a planner."""

from itertools import product
from typing import Any

import numpy as np
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.means import Mean

import gpvoc
from experiments.support.runner import Options

GRID_SIZE = 12
ROOT_BANDITS = ("uct", "voi", "halving")
INDEPENDENT = ("bayes-uct", "thompson")  # as in the paper, these take no correlations
VOC_AND_UNIFORM = ("phi", "psi", "psi-ross", "uniform")
PLANNER_OPTIONS = ("policy", "depth", "exploration", "lookahead")


def planner(
    problem: gpvoc.MDP, options: Options, seed: int, prior: gpvoc.Prior | None = None
) -> gpvoc.Planner:
    chosen = {name: options[name] for name in PLANNER_OPTIONS if name in options}
    return gpvoc.Planner(problem, prior=prior, seed=seed, **chosen)


def normal_prior(
    mean: Mean | float, variance: float, noise: float, lengthscale: float | None
) -> gpvoc.Prior:
    """An RBF prior, or an independent one without a lengthscale."""
    if lengthscale is None:
        return gpvoc.Prior.independent(mean, variance, noise)
    kernel = ScaleKernel(RBFKernel())
    kernel.outputscale, kernel.base_kernel.lengthscale = variance, lengthscale
    return gpvoc.Prior(mean, kernel, noise)


def grid(fixed: Options, **axes: Any) -> list[Options]:
    return [fixed | dict(zip(axes, point, strict=True)) for point in product(*axes.values())]


def exploration_grid(policy: str, spread: float, **fixed: Any) -> list[Options]:
    """UCT constants from 1/16 to 4 standard deviations of a return."""
    constants = [float(f"{c:.3g}") for c in spread * np.geomspace(1 / 16, 4, GRID_SIZE)]
    return grid({"policy": policy, **fixed}, exploration=constants)
