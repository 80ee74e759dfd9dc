"""Gaussian noise, for training rows that are each the mean of several results.

If n results at one input have the noise variance σ², their density splits into two factors. Their
mean is normal about the input's value, with the variance σ² / n. Their squared deviations from that
mean add up to S, which depends on σ² alone and has the log density

    -(S / σ² + (n - 1) log σ²) / 2 + constant.

So a GP needs only one row for each input, and loses nothing by it. `RowNoise` generalises the 1 / n
and the n - 1 to results of unequal precision.
"""

from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from gpvoc.gp.data import TrainingData
from gpvoc.gp.hyperparameters import Hyperparameters, LogNormal


class PooledNoise(Hyperparameters):
    """The noise variance σ² of one result, and the noise that follows for each training row."""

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
        """Store the rows' noise and the scatter of their results, in units of `scale`."""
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
