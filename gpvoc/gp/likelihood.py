"""The marginal likelihood of training data, which is all that the learner asks of a model."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpvoc.arrays import Ints
from gpvoc.gp.data import Inputs, TrainingData, Units
from gpvoc.gp.kernels import Covariance
from gpvoc.gp.model import Model, whiten

INFLATION = torch.tensor(1 + 1e-9, dtype=torch.float64)  # of the diagonal, so that it factors


def log_likelihood(model: Model, data: TrainingData, units: Units) -> Callable[[], Tensor]:
    """A function of what the model has selected: that of all single results, up to a constant.

    It is minus infinity where the covariance cannot be factored.
    """
    (counts, mean, squares), (location, scale) = data.targets, units
    covariance = _symmetric(model, data.inputs, scale)
    targets = torch.from_numpy((mean - data.inputs.offsets - location)[:, None] / scale)
    shares = torch.from_numpy((not data.exact) / counts)
    spare = [0.0 if data.exact else counts.sum() - len(counts), squares.sum() / scale**2]
    repeats, within = torch.tensor(spare, dtype=torch.float64) / 2
    repeated, noise_module = bool(repeats), model.likelihood.noise_covar

    def evaluate() -> Tensor:
        matrix, noise = covariance(), noise_module.noise
        matrix.diagonal(0, -2, -1).mul_(INFLATION).addcmul_(noise, shares)
        residuals = (
            targets if model.mean_module is None else targets - model.mean(data.inputs)[:, None]
        )
        if matrix.requires_grad:
            density = _LogDensity.apply(matrix, residuals)
        else:
            density = _log_density(matrix, residuals)[0]
        if repeated:
            density = density - torch.addcmul(within / noise, repeats, noise.log())[..., 0]
        return density

    return evaluate


def _symmetric(model: Model, inputs: Inputs, scale: float) -> Covariance:
    """The covariance among some inputs, from one triangle if the kernel can take pairs."""
    if not model.staged or inputs.loadings.size:
        return model.between(inputs, inputs, scale)
    size = len(inputs.points)
    rows, columns, places = _triangle(size)
    pairs = model.between(inputs.at(rows), inputs.at(columns), scale, diag=True)

    def covariance() -> Tensor:
        entries = pairs()
        chains = entries.shape[:-1]
        return entries.gather(-1, places.expand(*chains, -1)).view(*chains, size, size)

    return covariance


@lru_cache(maxsize=64)
def _triangle(size: int) -> tuple[Ints, Ints, Tensor]:
    """The row and column of each entry of a lower triangle, and which is at each place."""
    rows, columns = np.tril_indices(size)
    places = np.empty((size, size), np.int64)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return rows, columns, torch.from_numpy(places.ravel())


def _log_density(covariance: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
    factor, failed = torch.linalg.cholesky_ex(covariance)
    white, diagonal = whiten(factor, residuals).numpy()[..., 0], factor.numpy().diagonal(0, -2, -1)
    with np.errstate(all="ignore"):
        density = -(np.log(diagonal) + white * white / 2).sum(-1)
    return torch.from_numpy(np.where(failed.numpy() | np.isnan(density), -np.inf, density)), factor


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
        return upstream[0] / 2 * (weights @ weights.T - inverse), -upstream[0] * weights
