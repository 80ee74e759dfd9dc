"""The fast solver for a `Model`, which gives what `ExactGP` does in a fraction of its time.

These are the usual equations (Rasmussen and Williams, 2006, Algorithm 2.1). The n training rows
have the targets y, the prior means m, the prior covariance K and the diagonal noise N. For other
inputs, K* is their prior covariance with the training rows, and m* and K** are their own moments:

    L Lᵀ = K + N                 the Cholesky factor
    w = L⁻¹ (y - m)              the whitened residuals
    α = L⁻ᵀ w                    the weights
    V = L⁻¹ K*                   the whitened covariance

    posterior mean       = m* + Vᵀ w = m* + K*ᵀ α
    posterior covariance = K** - Vᵀ V

To *whiten* is to multiply by L⁻¹. The solver saves time in two ways: it extends L when rows are
added, and it computes only those entries of the posterior covariance that are asked for.

Tensors are in the model's standard units, and the NumPy arrays of moments are in the targets'
units. For a batch of models, with several sets of hyperparameters, both have a leading axis.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from gpvoc.arrays import Floats, Ints
from gpvoc.errors import DataError
from gpvoc.gp.data import Inputs, TrainingData
from gpvoc.gp.model import Encoded, Model

# The noise is at least this share of the prior variance, which keeps the factorisation stable.
JITTER = 1e-10


class Process:
    """A model conditioned on training data. It answers in the targets' units.

    Args:
        earlier: A process of the same model on fewer rows. Its Cholesky factor is extended, if the
            rows that it has are unchanged.
        covariance: K, the prior covariance among the training rows, if the caller has it already.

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
        self.model = model
        self.units = model.units
        self.data = data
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
        self._whitened_residuals = self.whiten(torch.from_numpy(residuals)[..., None])

    @property
    def row_noises(self) -> Floats:
        """`[..., n]` the variances of the training targets about their values."""
        return self._noises.numpy() * self.units.scale**2

    def at(self, inputs: Inputs) -> "Posterior":
        """Return the posterior at some inputs."""
        return Posterior(self, inputs)

    @torch.no_grad()
    def mean(self, inputs: Inputs) -> Floats:
        """Return the posterior mean alone, as m* + K*ᵀ α, which needs no solve for each input."""
        encoded = self.model.encode(self.data.alike(inputs))
        shift = self.model.covariance(encoded, self.rows) @ self._weights
        return self.prior_mean(encoded) + self.units.scale * shift[..., 0].numpy()

    def smoothed(self) -> Floats:
        """Return the posterior mean at the training inputs, which is m + K α = y - N α."""
        estimated_noise = self._noises * self._weights[..., 0]
        return self.data.targets.mean - self.units.scale * estimated_noise.numpy()

    def loaded_terms(self) -> Floats:
        """Return loadingsᵀ α, the posterior mean of the model's standard normal terms z."""
        return (self.rows.loadings.mT @ self._weights)[..., 0].numpy()

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Return the mean and the variance of each row's value, given only the other rows.

        With P = (K + N)⁻¹, these are y_i - α_i / P_ii and 1 / P_ii - N_ii (Rasmussen and Williams,
        2006, Equation 5.12).
        """
        precision = torch.cholesky_inverse(self._factor).diagonal(dim1=-2, dim2=-1)
        error = self._weights[..., 0] / precision
        variance = 1 / precision - self._noises
        scale = self.units.scale
        return self.data.targets.mean - scale * error.numpy(), scale**2 * variance.numpy()

    @torch.no_grad()
    def prior_mean(self, inputs: Encoded) -> Floats:
        mean = _checked(self.model.mean(inputs), len(inputs.points), "mean")
        return self.units.location + self.units.scale * mean

    def shift(self, whitened: Tensor) -> Floats:
        """Return Vᵀ w, which is what the data add to the prior mean, given V."""
        return (self._whitened_residuals.mT @ whitened)[..., 0, :].numpy() * self.units.scale

    def whiten(self, columns: Tensor) -> Tensor:
        """Return L⁻¹ times some `[n, k]` columns."""
        return whiten(self._factor, columns)

    def whiten_array(self, columns: Floats) -> Floats:
        return self.whiten(torch.from_numpy(columns)).numpy()

    @cached_property
    def _weights(self) -> Tensor:
        """`[..., n, 1]` α = (K + N)⁻¹ (y - m)."""
        return torch.linalg.solve_triangular(self._factor.mT, self._whitened_residuals, upper=True)

    def _extends(self, earlier: "Process") -> bool:
        """Return whether the earlier process's K + N is the top left block of this one's."""
        count = earlier.data.size
        return (
            earlier.model.scores is self.model.scores
            and not self.data.inputs.loadings.size
            and torch.equal(earlier._noises, self._noises[..., :count])
            and all(map(np.array_equal, earlier.data.inputs, self.data.inputs.at(slice(count))))
        )

    def _extended(self, old: Tensor) -> Tensor | None:
        """Return the factor with the new rows added, or None if rounding errors do not allow it.

        If B is the new rows' covariance with the old ones, and C their own with its noise, it is

            [ old    0                      ]
            [ lower  chol(C - lower lowerᵀ) ],        lower = (old⁻¹ Bᵀ)ᵀ.
        """
        count = len(old)
        if count == self.data.size:
            return old
        across = self.model.covariance(self.rows.at(slice(count, None)), self.rows)
        lower = whiten(old, across[:, :count].T).T
        corner = across[:, count:]
        noises = self._noises[count:].maximum(JITTER * corner.diagonal())
        factor = old.new_zeros(self.data.size, self.data.size).T  # LAPACK wants column order.
        factor[:count, :count] = old
        factor[count:, :count] = lower
        factor[count:, count:], failed = torch.linalg.cholesky_ex(
            corner - lower @ lower.T + noises.diag()
        )
        return None if failed else factor


class Posterior:
    """The posterior at `m` inputs: `[..., m]` means and variances, and covariances on request.

    Args:
        among: `[..., m, m]` K**, their prior covariance, if the caller has it already.
        across: `[..., n, m]` K*, their prior covariance with the training rows, likewise.

    Attributes:
        noise: The variance of one more result at each input.
        whitened: `[..., n, m]` V, in standard units. The data explain the covariance Vᵀ V.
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
        model = process.model
        encoded = process.model.encode(inputs)
        self.process = process
        self.inputs = inputs
        self._encoded = encoded
        self._among = among
        # Computing K* as a transpose leaves it in column order, which LAPACK need not copy.
        self._across = model.covariance(encoded, process.rows).mT if across is None else across
        self.whitened = process.whiten(self._across)
        self._unit_variance = process.units.scale**2
        self.prior_mean = process.prior_mean(encoded)
        self.mean = self.prior_mean + process.shift(self.whitened)
        diagonal = (
            model.covariance(encoded, encoded, True) if among is None else among.diagonal(0, -2, -1)
        )
        self.prior_variance = self._unit_variance * _checked(diagonal, len(inputs.points), "kernel")
        whitened = self.whitened.numpy()
        explained = self._unit_variance * np.einsum("...nm,...nm->...m", whitened, whitened)
        self.variance = (self.prior_variance - explained).clip(min=0)
        self.noise = process.noise + np.zeros(self.mean.shape)
        if process.data.uneven and process.data.size:
            shares, known = process.data.next_noise(inputs.labels[:, 0])
            self.noise = self.noise * shares + known

    @torch.no_grad()
    def block(self, rows: Ints | slice, columns: Ints | slice = slice(None)) -> Floats:
        """Return the covariance between two sets of the inputs."""
        explained = self.whitened[..., rows].mT @ self.whitened[..., columns]
        return self._unit_variance * (self._prior(rows, columns) - explained).contiguous().numpy()

    @torch.no_grad()
    def pairs(self, rows: slice, columns: slice) -> Floats:
        """Return the covariance of the k-th of `rows` with the k-th of `columns`, for each k."""
        encoded = self._encoded
        prior = self.process.model.covariance(encoded.at(rows), encoded.at(columns), True)
        explained = (self.whitened[..., rows] * self.whitened[..., columns]).sum(-2)
        return self._unit_variance * (prior - explained).numpy()

    def _prior(self, rows: Ints | slice, columns: Ints | slice) -> Tensor:
        """Return a block of K**, from covariances that have been computed already if possible."""
        if self._among is not None:
            return self._among[..., rows, :][..., columns]
        if (trained := self.inputs.at(rows).among(self.process.data.inputs)) is not None:
            return self._across[..., trained, :][..., columns]
        return self.process.model.covariance(self._encoded.at(rows), self._encoded.at(columns))


@torch.no_grad()
def log_likelihood(trained: Model) -> Floats:
    """Return the log density of a trained model's single results, up to a constant.

    It is -Σ (log L_ii + w_i² / 2) for the rows' means, plus the log density of the results about
    those means. In a batch of models, it is minus infinity for any whose K + N cannot be factored.
    """
    rows = trained.train_inputs
    noise = trained.likelihood.noise_covar
    covariance = trained.covariance(rows, rows)
    covariance.diagonal(0, -2, -1).mul_(1 + 10 * JITTER).add_(noise.of_rows())
    factor, failed = torch.linalg.cholesky_ex(covariance)
    whitened = whiten(factor, (trained.train_targets - trained.mean(rows))[..., None])[..., 0]
    terms = torch.addcmul(factor.diagonal(0, -2, -1).log(), whitened, whitened, value=0.5)
    density = (noise.log_density_within() - terms.sum(-1)).numpy()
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
    """Return L⁻¹ times some columns, for a lower triangular factor L."""
    return torch.linalg.solve_triangular(factor, columns, upper=False)


def _checked(values: Tensor, size: int, name: str) -> Floats:
    array = values.numpy()
    if array.shape[-1:] != (size,) or not np.isfinite(array).all():
        raise DataError(f"the prior's {name} must give one finite number for each leaf.")
    return array
