"""A belief as a GPyTorch exact GP that BoTorch accepts."""

import copy

import gpytorch
import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.settings import validate_input_scaling

from gpvoc.arrays import Floats, Ints
from gpvoc.gp.leaves import LeafPrior
from gpvoc.gp.prior import JITTER


def exact_gp(prior: LeafPrior, leaves: Ints, returns: Floats) -> SingleTaskGP:
    """The GP after seeing `returns[i]` at leaf `leaves[i]`, in the problem's own units."""
    noise = np.maximum(prior.noise, JITTER * prior.variance)[leaves]
    x, y, noise_variance = map(torch.from_numpy, (prior.inputs[leaves], returns, noise))
    mean, kernel = copy.deepcopy(prior.modules())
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
