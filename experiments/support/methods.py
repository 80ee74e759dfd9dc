"""From a method's options, which are plain data, to a planner."""

import hashlib
import importlib
import inspect
from argparse import ArgumentTypeError
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.means import Mean

import gpvoc
from experiments.support.ablations import without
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
    if ":" in (chosen.get("policy") or ""):
        chosen["policy"] = policy_class(chosen["policy"])()
    made = gpvoc.Planner(problem, prior=prior, seed=seed, **chosen)
    return without(made, options["without"]) if "without" in options else made


def policy_class(name: str) -> Any:
    """Return the class that `module:Class` names."""
    module, _, attribute = name.partition(":")
    try:
        found = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise ArgumentTypeError(f"cannot load {name!r} as module:Class: {error}") from None
    if not (isinstance(found, type) and issubclass(found, gpvoc.Policy)):
        raise ArgumentTypeError(f"{name} is {found!r}; expected a subclass of gpvoc.Policy.")
    return found


def _checked_name(name: str) -> str:
    policy_class(name)
    return name


POLICY_FLAG: dict[str, Options] = {
    "--policy": {
        "type": _checked_name,
        "action": "append",
        "default": [],
        "metavar": "MODULE:CLASS",
        "help": "a gpvoc.Policy of your own, to tune and draw beside the others",
    }
}


def fingerprint(policy: str) -> Options:
    """Return an option that changes with a policy's file, so that old results are not reused."""
    if ":" not in policy:
        return {}
    source = Path(inspect.getfile(policy_class(policy))).read_bytes()
    return {"source": hashlib.sha1(source).hexdigest()[:8]}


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
