"""From a model whose hyperparameters have been learnt, to a prior for later searches."""

import copy

import torch
from gpytorch.kernels import Kernel, ScaleKernel

from gpvoc.arrays import on_cpu
from gpvoc.gp.data import Units
from gpvoc.gp.default_kernel import DefaultKernel
from gpvoc.gp.design_kernel import DesignKernel
from gpvoc.gp.model import Model
from gpvoc.gp.prior import Prior


@torch.no_grad()
def prior_of(model: Model, repeats: bool = True, units: Units | None = None) -> Prior:
    """Return a prior with a model's hyperparameters, in the targets' units.

    A later search has other labels, so the variance of the random effects is counted as noise, or
    as an independent term of each leaf where repeats can tell those apart.

    Args:
        repeats: Whether any input has two results.
        units: The units of other targets, if the prior is to be rescaled for those.
    """
    location, scale = units or model.units
    variance = scale**2
    effects = model.effects.variance
    kernel = model.covar_module
    mean = model.mean_module or location
    noise = model.likelihood.noise.item()
    if kernel is None:
        prior = Prior.independent(mean, variance * effects, variance * noise)
    elif isinstance(kernel, DefaultKernel):
        own = effects if repeats else 0.0
        joint, *factors = kernel.factors()
        variances = [model.level, joint.item(), own]
        fixed = DesignKernel(model.columns.columns, variances, torch.cat(factors).tolist())
        prior = Prior(mean, scaled(fixed, variance), variance * (noise + effects - own))
    else:
        stretched = scaled(kernel, variance / model.units.scale**2) if units else kernel
        prior = Prior(mean, stretched, variance * (noise + effects))
    prior.num_features = None if kernel is None else model.columns.starts[-1]
    prior.targets = "returns"
    return prior


@on_cpu()
def scaled(kernel: Kernel, factor: float) -> ScaleKernel:
    """Return a copy of a kernel with `factor` times its variance, under one output scale."""
    active_dims = kernel.active_dims
    if isinstance(kernel, ScaleKernel):
        factor = factor * kernel.outputscale.item()
        kernel = kernel.base_kernel
    result = ScaleKernel(copy.deepcopy(kernel)).double()
    result.active_dims = active_dims
    result.outputscale = torch.tensor(factor, dtype=torch.float64)
    return result
