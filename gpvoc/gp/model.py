"""A belief as a GPyTorch exact GP that BoTorch accepts."""

import copy

import gpytorch
import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.settings import validate_input_scaling
from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from gpvoc.arrays import Floats
from gpvoc.gp.leaves import LeafPrior
from gpvoc.gp.prior import JITTER


def exact_gp(
    modules: tuple[Mean, Kernel],
    inputs: Floats,
    returns: Floats,
    noise: Floats | float,
    variances: Floats,
) -> SingleTaskGP:
    """The GP after seeing returns at inputs of some prior variances, in the problem's own units."""
    noise = np.maximum(noise, JITTER * variances)
    x, y, noise_variance = map(torch.from_numpy, (inputs, returns, noise))
    mean, kernel = copy.deepcopy(modules)
    with validate_input_scaling(False), gpytorch.settings.min_fixed_noise(double_value=0.0):
        model = SingleTaskGP(
            x,
            y[:, None],
            noise_variance[:, None],
            covar_module=kernel,
            mean_module=mean,
            outcome_transform=None,
        )
    return model.requires_grad_(False).eval()


def gp_of(prior: LeafPrior) -> SingleTaskGP:
    """A prior that has taken the results in already, as a GP with nothing more to go on."""
    none = np.zeros(0)
    return exact_gp(prior.modules(), prior.inputs[:0], none, none, none)
