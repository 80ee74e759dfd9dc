"""The fast solver for a `Model`, which gives what `ExactGP` does in a fraction of its time.

It factors the covariance with `torch.linalg`, extends that factor by new rows, and gives marginals
without the full covariance. With several chains of hyperparameters, arrays lead with their axis.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from gpvoc.arrays import Floats, Ints
from gpvoc.errors import DataError
from gpvoc.gp.data import Inputs, TrainingData
from gpvoc.gp.model import Encoded, Model

JITTER = 1e-10  # the least noise, as a share of the prior variance, that keeps a solve stable


class Process:
    """A model conditioned on training data. It answers in the targets' units.

    Args:
        earlier: A process whose factor is extended, if only new rows set this one apart.
        covariance: The prior covariance among the training rows, if it is at hand.

    Attributes:
        rows: The training inputs, encoded.
        noise: `[..., 1]` the learnt variance of one result, σ².
    """

    @torch.no_grad()
    def __init__(
        self,
        model: Model,
        data: TrainingData,
        earlier: "Process | None" = None,
        covariance: Tensor | None = None,
    ) -> None:
        self.model, self.units, self.data = model, model.units, data
        self.rows = model.encode(data.inputs)
        noise = model.likelihood.noise
        if data.exact:
            noise = torch.zeros_like(noise)
        self.noise: Floats = noise.numpy() * self.units.scale**2
        shares, known, *_ = data.noise
        self._noises = torch.from_numpy(noise.numpy() * shares + known / self.units.scale**2)
        factor = None
        if covariance is None and earlier is not None and self._extends(earlier):
            factor = self._extended(earlier._factor)
        if factor is None:
            if covariance is None:
                covariance = model.covariance(self.rows, self.rows)
            factor = cholesky(covariance, self._noises)
        self._factor: Tensor = factor
        residuals = (data.targets.mean - self.prior_mean(self.rows)) / self.units.scale
        self._surprise = self.whiten(torch.from_numpy(residuals)[..., None])

    @property
    def row_noises(self) -> Floats:
        """`[..., n]` the variances of the training targets about their values."""
        return self._noises.numpy() * self.units.scale**2

    def at(self, inputs: Inputs) -> "Posterior":
        """Return the posterior at some inputs."""
        return Posterior(self, inputs)

    @torch.no_grad()
    def mean(self, inputs: Inputs) -> Floats:
        """Return the posterior mean alone, which is cheaper."""
        encoded = self.model.encode(self.data.alike(inputs))
        shift = self.model.covariance(encoded, self.rows) @ self._weights
        return self.prior_mean(encoded) + self.units.scale * shift[..., 0].numpy()

    def smoothed(self) -> Floats:
        """Return the posterior mean at the training inputs."""
        pull = self._noises * self._weights[..., 0]
        return self.data.targets.mean - self.units.scale * pull.numpy()

    def loaded_terms(self) -> Floats:
        """Return the posterior means of the standard normal terms that the inputs load on."""
        return (self.rows.loadings.mT @ self._weights)[..., 0].numpy()

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Return the mean and the variance of each row's value, given only the other rows."""
        precision = torch.cholesky_inverse(self._factor).diagonal(dim1=-2, dim2=-1)
        error, variance = self._weights[..., 0] / precision, 1 / precision - self._noises
        scale = self.units.scale
        return self.data.targets.mean - scale * error.numpy(), scale**2 * variance.numpy()

    @torch.no_grad()
    def prior_mean(self, inputs: Encoded) -> Floats:
        mean = _checked(self.model.mean(inputs), len(inputs.points), "mean")
        return self.units.location + self.units.scale * mean

    def shift(self, whitened: Tensor) -> Floats:
        """Return what the data add to the prior mean, given their whitened covariance with it."""
        return (self._surprise.mT @ whitened)[..., 0, :].numpy() * self.units.scale

    def whiten(self, columns: Tensor) -> Tensor:
        """Divide `[n, k]` columns by the Cholesky factor of the training covariance."""
        return whiten(self._factor, columns)

    def whiten_array(self, columns: Floats) -> Floats:
        return self.whiten(torch.from_numpy(columns)).numpy()

    @cached_property
    def _weights(self) -> Tensor:
        return torch.linalg.solve_triangular(self._factor.mT, self._surprise, upper=True)

    def _extends(self, earlier: "Process") -> bool:
        count = earlier.data.size
        return (
            earlier.model.scores is self.model.scores
            and not self.data.inputs.loadings.size
            and torch.equal(earlier._noises, self._noises[..., :count])
            and all(map(np.array_equal, earlier.data.inputs, self.data.inputs.at(slice(count))))
        )

    def _extended(self, old: Tensor) -> Tensor | None:
        """Return a factor with the new rows added, or None if rounding errors do not allow it."""
        count = len(old)
        if count == self.data.size:
            return old
        across = self.model.covariance(self.rows.at(slice(count, None)), self.rows)
        link, corner = whiten(old, across[:, :count].T).T, across[:, count:]
        noises = self._noises[count:].maximum(JITTER * corner.diagonal())
        factor = old.new_zeros(self.data.size, self.data.size).T  # in LAPACK's order
        factor[:count, :count], factor[count:, :count] = old, link
        factor[count:, count:], failed = torch.linalg.cholesky_ex(
            corner - link @ link.T + noises.diag()
        )
        return None if failed else factor


class Posterior:
    """What a process says of `m` inputs: moments `[..., m]`, and covariances on request.

    Args:
        among: `[..., m, m]` their prior covariance with each other, if it is at hand.
        across: `[..., n, m]` that with the training rows, if it is at hand.

    Attributes:
        noise: The variance of one more result at each.
        whitened: `[..., n, m]` loadings of the covariance that the data explain, in standard units.
    """

    @torch.no_grad()
    def __init__(
        self,
        process: Process,
        inputs: Inputs,
        among: Tensor | None = None,
        across: Tensor | None = None,
    ) -> None:
        inputs = process.data.alike(inputs)
        model, encoded = process.model, process.model.encode(inputs)
        self.process, self.inputs, self._encoded, self._among = process, inputs, encoded, among
        # The transpose is in LAPACK's order.
        self._across = model.covariance(encoded, process.rows).mT if across is None else across
        self.whitened = process.whiten(self._across)
        self._unit = process.units.scale**2
        self.prior_mean = process.prior_mean(encoded)
        self.mean = self.prior_mean + process.shift(self.whitened)
        own = (
            model.covariance(encoded, encoded, True) if among is None else among.diagonal(0, -2, -1)
        )
        self.prior_variance = self._unit * _checked(own, len(inputs.points), "kernel")
        whitened = self.whitened.numpy()
        explained = self._unit * np.einsum("...nm,...nm->...m", whitened, whitened)
        self.variance = (self.prior_variance - explained).clip(min=0)
        self.noise = process.noise + np.zeros(self.mean.shape)
        if process.data.uneven and process.data.size:
            shares, known = process.data.next_noise(inputs.labels[:, 0])
            self.noise = self.noise * shares + known

    @torch.no_grad()
    def block(self, rows: Ints | slice, columns: Ints | slice = slice(None)) -> Floats:
        """Return the covariance between two sets of the inputs."""
        explained = self.whitened[..., rows].mT @ self.whitened[..., columns]
        return self._unit * (self._prior(rows, columns) - explained).contiguous().numpy()

    @torch.no_grad()
    def pairs(self, rows: slice, columns: slice) -> Floats:
        """Return the covariances between counterparts in two sets of the inputs."""
        encoded = self._encoded
        prior = self.process.model.covariance(encoded.at(rows), encoded.at(columns), True)
        explained = (self.whitened[..., rows] * self.whitened[..., columns]).sum(-2)
        return self._unit * (prior - explained).numpy()

    def _prior(self, rows: Ints | slice, columns: Ints | slice) -> Tensor:
        if self._among is not None:
            return self._among[..., rows, :][..., columns]
        if (trained := self.inputs.at(rows).among(self.process.data.inputs)) is not None:
            return self._across[..., trained, :][..., columns]
        return self.process.model.covariance(self._encoded.at(rows), self._encoded.at(columns))


@torch.no_grad()
def log_likelihood(trained: Model) -> Floats:
    """Return the log density of a trained model's single results, up to a constant.

    It is minus infinity for a chain whose covariance cannot be factored.
    """
    rows, noise = trained.train_inputs, trained.likelihood.noise_covar
    covariance = trained.covariance(rows, rows)
    covariance.diagonal(0, -2, -1).mul_(1 + 10 * JITTER).add_(noise.of_rows())
    factor, failed = torch.linalg.cholesky_ex(covariance)
    white = whiten(factor, (trained.train_targets - trained.mean(rows))[..., None])[..., 0]
    each = torch.addcmul(factor.diagonal(0, -2, -1).log(), white, white, value=0.5)
    density = (noise.log_density_within() - each.sum(-1)).numpy()
    return np.where(failed.numpy() | np.isnan(density), -np.inf, density)


def cholesky(covariance: Tensor, noise: Tensor) -> Tensor:
    """Return the lower factor of `covariance + diag(noise)`, with as little jitter as it takes."""
    scale = covariance.diagonal(dim1=-2, dim2=-1) + 1e-300
    for jitter in (JITTER, 1e-8, 1e-6, 1e-4, 1e-2):
        factor, failed = torch.linalg.cholesky_ex(
            covariance + noise.maximum(jitter * scale).diag_embed()
        )
        if not failed.any():
            return factor
    raise DataError("the kernel is not positive definite on these features.")


def whiten(factor: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, columns, upper=False)


def _checked(values: Tensor, size: int, name: str) -> Floats:
    array = values.numpy()
    if array.shape[-1:] != (size,) or not np.isfinite(array).all():
        raise DataError(f"the prior's {name} must give one finite number for each leaf.")
    return array
