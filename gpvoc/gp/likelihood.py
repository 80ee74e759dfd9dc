"""Gaussian noise, for training rows that are each the mean of several results."""

from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from gpvoc.gp.data import TrainingData
from gpvoc.gp.hyperparameters import Hyperparameters, LogNormal


class PooledNoise(Hyperparameters):
    """One result's noise variance, and what it comes to in each row of some pooled data."""

    def __init__(self, median: float, width: float) -> None:
        super().__init__(LogNormal(median, width, is_variance=True))
        self._shares = torch.zeros(0)
        self._known = torch.zeros(0)
        self._repeats = 0.0
        self._squares = 0.0

    @property
    def noise(self) -> Tensor:
        """`[..., 1]` the variance of one result."""
        return self.joined()

    def pool(self, data: TrainingData, scale: float) -> None:
        """Take in how noisy each row is, and how its results scatter."""
        noise = data.noise
        self._shares = torch.from_numpy(np.zeros(data.size) if data.exact else noise.shares)
        self._known = torch.from_numpy(noise.known / scale**2)
        self._repeats = 0.0 if data.exact else float(noise.freedom.sum())
        self._squares = float(noise.squares.sum()) / scale**2

    def of_rows(self) -> Tensor:
        """Return the `[..., n]` variances of the rows' means."""
        return torch.addcmul(self._known, self.noise, self._shares)

    def log_density_within(self) -> Tensor | float:
        """Return the log density of the results about their rows' means, up to a constant.

        Added to that of the means, it gives that of the single results.
        """
        if not self._repeats:
            return 0.0
        noise = self.noise[..., 0]
        return (self._squares / noise + self._repeats * noise.log()) / -2

    def forward(self, *_: Any, **__: Any) -> DiagLinearOperator:
        return DiagLinearOperator(self.of_rows())


def pooled_likelihood(median: float, width: float) -> GaussianLikelihood:
    """Return a likelihood whose noise has a log-normal prior."""
    likelihood = GaussianLikelihood()
    likelihood.noise_covar = PooledNoise(median, width)
    return likelihood
