"""Hyperparameters as logarithms with normal priors, which is the form that the learner moves."""

import copy
import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from gpytorch import Module
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, LinearKernel, PeriodicKernel, ScaleKernel
from gpytorch.priors import NormalPrior
from numpy.typing import ArrayLike
from torch import Tensor

from gpvoc.arrays import Floats
from gpvoc.errors import DataError

FIXED = 1e-9  # the width of the hyperprior of a hyperparameter that is not learnt
SUFFIX = "_hyperprior"
TRUSTED = 1 / 3  # of the usual width, about a value that the user has set
TYPICAL_LENGTH = 0.8  # times the spread of the features


@cache
def logarithmic() -> Positive:
    return Positive(torch.exp, torch.log)


def register(module: Module, name: str, centre: ArrayLike, width: ArrayLike) -> None:
    """Set a raw parameter to `centre`, under a normal hyperprior about it unless `width` is 0."""
    loc = np.array(centre, np.float64)
    setattr(module, name, torch.nn.Parameter(torch.from_numpy(loc.copy()), requires_grad=False))
    if not np.any(width):
        return
    scale = torch.from_numpy(np.broadcast_to(np.array(width, np.float64), loc.shape).copy())
    prior = NormalPrior(torch.from_numpy(loc), scale, validate_args=False)
    module.register_prior(name + SUFFIX, prior, _Raw(name).of)


def learnable(kernel: Kernel, features: Floats, width: float, length: float = 1.0) -> ScaleKernel:
    """A copy of a user's kernel, with variance 1 on `features` and a hyperprior about its values.

    What is frozen stays so. Lengthscales and slopes that were never set follow the features.

    Args:
        length: A factor on the lengthscales that are so taken.
    """
    if kernel.batch_shape:
        raise DataError(
            f"the kernel has a batch_shape of {list(kernel.batch_shape)}; expected none."
        )
    kernel = copy.deepcopy(kernel)
    scaled = (kernel if isinstance(kernel, ScaleKernel) else ScaleKernel(kernel)).double()
    x, chosen = torch.from_numpy(features), [p for p in scaled.base_kernel.parameters() if p.any()]
    with torch.no_grad():
        for part in scaled.modules():
            _suit(part, x, length)
        try:
            variance = scaled(x[:256], diag=True).mean()
        except (IndexError, RuntimeError) as error:
            raise DataError(f"the kernel cannot take {x.shape[1]} features: {error}") from error
        if variance > 0:
            scaled.outputscale = scaled.outputscale / variance
    for part in list(scaled.modules()):
        for name, parameter in list(part.named_parameters(recurse=False)):
            if not (parameter.requires_grad and isinstance(part, Module)):
                continue
            value, constraint = parameter.detach(), getattr(part, f"{name}_constraint", None)
            if constraint is not None and type(constraint) is Positive:
                value = constraint.transform(value).log()
                part.register_constraint(name, logarithmic())
            trusted = any(parameter is other for other in chosen)
            register(part, name, value.numpy(), width * (TRUSTED if trusted else 1))
    return scaled.requires_grad_(False).eval()


def without_hyperpriors(kernel: Kernel) -> Kernel:
    """A copy whose learnt hyperparameters are plain ones again, as users expect to find them."""
    kernel = copy.deepcopy(kernel)
    for part in list(kernel.modules()):
        for name in [name for name in getattr(part, "_priors", ()) if name.endswith(SUFFIX)]:
            del part._priors[name]
            delattr(part, name)
            parameter = getattr(part, name.removesuffix(SUFFIX))
            parameter.data, parameter.requires_grad = parameter.data.clone(), True
    return kernel


def _suit(part: torch.nn.Module, x: Tensor, length: float) -> None:
    def untouched(raw: Tensor) -> bool:
        return raw.requires_grad and not raw.any()

    if not isinstance(part, Kernel) or isinstance(part, PeriodicKernel):  # its length has no unit
        return
    if part.active_dims is not None and part.active_dims.max() < x.shape[1]:
        x = x[:, part.active_dims]
    if part.has_lengthscale and untouched(part.raw_lengthscale):
        count = part.lengthscale.numel()
        if count not in (1, x.shape[1]):
            raise DataError(f"the kernel has {count} lengthscales, but got {x.shape[1]} features.")
        spread = x.std(0, correction=0).where(x.amax(0) > x.amin(0), 1.0)
        spread = spread if count > 1 else spread.square().mean().sqrt()
        limits = part.raw_lengthscale_constraint
        wanted = length * TYPICAL_LENGTH * spread * math.sqrt(x.shape[1])
        part.lengthscale = wanted.clamp(limits.lower_bound * 1.01, limits.upper_bound * 0.99)
    if isinstance(part, LinearKernel) and untouched(part.raw_variance):
        part.variance = 1 / x.square().sum(1).mean().clamp(min=1e-300).expand_as(part.variance)


class _Raw(NamedTuple):
    """A closure that can be pickled."""

    name: str

    def of(self, module: Module) -> Tensor:
        return getattr(module, self.name)
