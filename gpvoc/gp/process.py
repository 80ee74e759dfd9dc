"""The model conditioned on training data. With several chains, arrays lead with an axis of them."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from gpvoc.arrays import Floats, Ints
from gpvoc.gp.data import Inputs, TrainingData, Units
from gpvoc.gp.model import JITTER, Model, cholesky, whiten


class Process:
    """An exact GP at `[P]` or `[chains, P]` hyperparameters. It answers in the targets' units.

    Args:
        earlier: A process whose factor is extended, if only new rows set this one apart.
        covariance: The prior's among the training rows, if it is at hand.

    Attributes:
        noise: `[..., 1]` the variance of one result.
    """

    def __init__(
        self,
        model: Model,
        values: Floats,
        units: Units,
        data: TrainingData,
        earlier: "Process | None" = None,
        covariance: Tensor | None = None,
    ) -> None:
        self.model, self.values, self.units, self.data = model, values, units, data
        model.select(values)
        noise = model.noise() * (not data.exact)
        self.noise: Floats = noise.numpy() * units.scale**2
        self._noises = noise / torch.from_numpy(data.targets.counts)
        self._factor: Tensor
        if covariance is not None:
            self._factor = cholesky(covariance, self._noises)
        elif earlier is not None and self._extends(earlier):
            self._factor = self._extended(earlier._factor)
        else:
            self._factor = cholesky(self.covariance(data.inputs, data.inputs), self._noises)
        residuals = (data.targets.mean - self.prior_mean(data.inputs)) / units.scale
        self._surprise = self.whiten(torch.from_numpy(residuals)[:, None])

    def at(self, inputs: Inputs) -> "Posterior":
        across = self.covariance(inputs, self.data.inputs).mT  # in LAPACK's order
        return Posterior(self, inputs, across)

    def shift(self, whitened: Tensor) -> Floats:
        """What the data add to the prior mean, given their whitened covariance with some inputs."""
        return (self._surprise.mT @ whitened)[..., 0, :].numpy() * self.units.scale

    def mean(self, inputs: Inputs) -> Floats:
        """The posterior mean alone, which is cheaper."""
        shift = self._weights.mT @ self.covariance(self.data.inputs, inputs)
        return self.prior_mean(inputs) + self.units.scale * shift[..., 0, :].numpy()

    def smoothed(self) -> Floats:
        """The posterior mean at the training inputs."""
        pull = self._noises * self._weights[..., 0]
        return self.data.targets.mean - self.units.scale * pull.numpy()

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """The mean and variance of each row's value, given only the other rows."""
        precision = torch.cholesky_inverse(self._factor).diagonal(dim1=-2, dim2=-1)
        error, variance = self._weights[..., 0] / precision, 1 / precision - self._noises
        scale = self.units.scale
        return self.data.targets.mean - scale * error.numpy(), scale**2 * variance.numpy()

    def prior_mean(self, inputs: Inputs) -> Floats:
        self.model.select(self.values)
        location, scale = self.units
        return location + scale * self.model.mean(inputs).numpy() + inputs.offsets

    def covariance(self, a: Inputs, b: Inputs, diag: bool = False) -> Tensor:
        """The prior's, in standard units."""
        self.model.select(self.values)
        return self.model.between(a, b, self.units.scale, diag)()

    def whiten(self, columns: Tensor) -> Tensor:
        return whiten(self._factor, columns)

    def whiten_array(self, columns: Floats) -> Floats:
        return self.whiten(torch.from_numpy(columns)).numpy()

    @cached_property
    def _weights(self) -> Tensor:
        return torch.linalg.solve_triangular(self._factor.mT, self._surprise, upper=True)

    def _extends(self, earlier: "Process") -> bool:
        count = earlier.data.size
        return (
            earlier.values is self.values
            and not self.data.inputs.loadings.size
            and torch.equal(earlier._noises, self._noises[..., :count])
            and all(map(np.array_equal, earlier.data.inputs, self.data.inputs.at(slice(count))))
        )

    def _extended(self, old: Tensor) -> Tensor:
        count, inputs = len(old), self.data.inputs
        if count == self.data.size:
            return old
        across = self.covariance(inputs.at(slice(count, None)), inputs)
        link, corner = whiten(old, across[:, :count].T).T, across[:, count:]
        noises = self._noises[count:].maximum(JITTER * corner.diagonal())
        factor = old.new_zeros(self.data.size, self.data.size).T  # in LAPACK's order
        factor[:count, :count], factor[count:, :count] = old, link
        factor[count:, count:] = cholesky(corner - link @ link.T, noises)
        return factor


class Posterior:
    """What a process says of `m` inputs: moments `[..., m]`, and covariances on request.

    Args:
        across: `[..., n, m]` their prior covariance with the training rows.
        among: `[..., m, m]` that with each other, if it is at hand.

    Attributes:
        noise: The variance of one more result at each.
    """

    def __init__(
        self, process: Process, inputs: Inputs, across: Tensor, among: Tensor | None = None
    ) -> None:
        self.process, self.inputs, self._across, self._among = process, inputs, across, among
        self._whitened, self._unit = process.whiten(across), process.units.scale**2
        self.mean = process.prior_mean(inputs) + process.shift(self._whitened)
        if among is None:
            self.prior_variance = self._unit * process.covariance(inputs, inputs, True).numpy()
        else:
            self.prior_variance = self._unit * among.numpy().diagonal(0, -2, -1)
        whitened = self._whitened.numpy()
        explained = self._unit * np.einsum("...nm,...nm->...m", whitened, whitened)
        self.variance = (self.prior_variance - explained).clip(min=0)
        self.noise = process.noise + np.zeros(self.mean.shape)

    def block(self, rows: Ints | slice, columns: Ints | slice = slice(None)) -> Floats:
        """The covariance between two sets of the inputs."""
        explained = self._whitened[..., rows].mT @ self._whitened[..., columns]
        return self._unit * (self._prior(rows, columns) - explained).contiguous().numpy()

    def _prior(self, rows: Ints | slice, columns: Ints | slice) -> Tensor:
        if self._among is not None:
            return self._among[..., rows, :][..., columns]
        some = self.inputs.at(rows)
        if (trained := some.among(self.process.data.inputs)) is not None:
            return self._across[..., trained, :][..., columns]
        return self.process.covariance(some, self.inputs.at(columns))
