"""The marginal likelihood of training data, which is all that the learner asks of a model."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gpvoc.gp.data import TrainingData, Units
from gpvoc.gp.model import Model, whiten

LEAST_VARIANCE = 1e-9  # on the diagonal, as a share of the prior's, so that factoring succeeds


def log_likelihood(model: Model, data: TrainingData, units: Units) -> Callable[[], Tensor]:
    """A function of what the model has selected: that of all single results, up to a constant.

    It is minus infinity where the covariance cannot be factored.
    """
    (counts, mean, squares), (location, scale) = data.targets, units
    covariance = model.between(data.inputs, data.inputs, scale)
    targets = torch.from_numpy((mean - data.inputs.offsets - location) / scale)
    shares = torch.from_numpy((not data.exact) / counts)
    repeats = 0.0 if data.exact else float(counts.sum()) - len(counts)
    within = float(squares.sum()) / scale**2

    def evaluate() -> Tensor:
        matrix, noise = covariance(), model.likelihood.noise
        matrix.diagonal(dim1=-2, dim2=-1).mul_(1 + LEAST_VARIANCE).add_(noise * shares)
        residuals = targets if model.mean_module is None else targets - model.mean(data.inputs)
        if matrix.requires_grad:
            density = _LogDensity.apply(matrix, residuals)
        else:
            density = _log_density(matrix, residuals)[0]
        if repeats:
            density = density - (repeats * noise.log() + within / noise)[..., 0] / 2
        return density

    return evaluate


def _log_density(covariance: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
    factor, failed = torch.linalg.cholesky_ex(covariance)
    white = whiten(factor, residuals[:, None])[..., 0]
    misfit = torch.addcmul(factor.diagonal(dim1=-2, dim2=-1).log(), white, white, value=0.5)
    return -misfit.sum(-1).masked_fill_(failed.bool(), torch.inf), factor


class _LogDensity(torch.autograd.Function):
    """Its gradient is a third of the work of differentiating the Cholesky factor."""

    @staticmethod
    def forward(context: Any, covariance: Tensor, residuals: Tensor) -> Tensor:
        density, factor = _log_density(covariance, residuals)
        context.save_for_backward(factor, residuals)
        return density

    @staticmethod
    def backward(context: Any, *upstream: Tensor) -> tuple[Tensor, Tensor]:
        factor, residuals = context.saved_tensors
        inverse = torch.cholesky_inverse(factor)
        weights = inverse @ residuals
        return upstream[0] / 2 * (weights.outer(weights) - inverse), -upstream[0] * weights
