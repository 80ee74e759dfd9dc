"""A belief as a GPyTorch exact GP that BoTorch accepts."""

import copy

import gpytorch
import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.settings import validate_input_scaling
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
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
    likelihood = None if len(returns) else _likelihood(float(np.mean(noise)))
    noise = np.maximum(noise, JITTER * variances) if len(returns) else returns
    x, y, noise_variance = map(torch.from_numpy, (inputs, returns, noise))
    mean, kernel = copy.deepcopy(modules)
    with validate_input_scaling(False), gpytorch.settings.min_fixed_noise(double_value=0.0):
        model = SingleTaskGP(
            x,
            y[:, None],
            None if likelihood else noise_variance[:, None],
            likelihood=likelihood,
            covar_module=kernel,
            mean_module=mean,
            outcome_transform=None,
        )
    return model.requires_grad_(False).eval()


def gp_of(prior: LeafPrior) -> SingleTaskGP:
    """A prior that has taken the results in already, as a GP with nothing more to go on."""
    none = np.zeros(0)
    return exact_gp(
        prior.modules(),
        prior.inputs[:0],
        none,
        float(prior.noise.sum()) / max(len(prior.noise), 1),
        none,
    )


def _likelihood(noise: float) -> GaussianLikelihood:
    """BoTorch takes a new result's noise for the mean of the old ones', and there may be none."""
    likelihood = GaussianLikelihood(noise_constraint=GreaterThan(0.0, transform=None)).double()
    likelihood.noise = torch.tensor(noise, dtype=torch.float64)
    return likelihood
