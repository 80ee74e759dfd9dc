"""The exact knowledge gradient as a BoTorch acquisition function."""

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from gpvoc.arrays import Numbers, finite_array
from gpvoc.errors import DataError
from gpvoc.voc.knowledge_gradient import ExpectedRise

CHUNK = 512  # candidates in one joint posterior


class DiscreteKnowledgeGradient(AcquisitionFunction):
    """The expected rise of the best posterior mean among `points` from an observation at X.

    It is exact and differentiable (Frazier, Powell and Dayanik, 2009). Build a batch one point at a
    time, as `optimize_acqf_discrete` and `optimize_acqf(sequential=True)` do: pending points count
    as observed, with their results unknown.

    Args:
        model: A single-output GP. The members of an ensemble are averaged.
        points: `m x d` alternatives, one of which will be chosen in the end.
        noise: An observation's variance; by default the model's own.
    """

    points: Tensor

    def __init__(self, model: Model, points: Numbers, noise: float | Tensor | None = None) -> None:
        super().__init__(model)
        if model.num_outputs != 1:
            raise UnsupportedError(f"expected a model with one output, got {model.num_outputs}.")
        array = finite_array(points, "points")
        if array.ndim != 2 or not array.size:
            raise DataError(f"points has shape {array.shape}; expected m x d.")
        if noise is not None and not float(noise) >= 0:
            raise DataError(f"noise is {noise}; expected a variance, not negative.")
        self.register_buffer("points", torch.from_numpy(array))
        self.noise = None if noise is None else float(noise)
        self.set_X_pending(None)

    @t_batch_mode_transform(expected_q=1, assert_output_shape=False)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """`batch_shape` values for `batch_shape x 1 x d` candidates."""
        chunks = X.reshape(-1, X.shape[-1]).split(CHUNK)
        return torch.cat([self._values(chunk) for chunk in chunks]).view(X.shape[:-2])

    def _values(self, candidates: Tensor) -> Tensor:
        pending = candidates[:0] if self.X_pending is None else self.X_pending.to(candidates)
        m, p = len(self.points), len(pending)
        joint = torch.cat([self.points.to(candidates), pending, candidates])
        posterior = self.model.posterior(joint).distribution  # type: ignore[attr-defined]
        means = posterior.mean.reshape(-1, len(joint))
        covariances = posterior.covariance_matrix.reshape(-1, len(joint), len(joint))
        variances = covariances.diagonal(dim1=-2, dim2=-1)[:, m:]
        if self.noise is None:
            noisy = self.model.posterior(joint[m:], observation_noise=True).distribution  # type: ignore[attr-defined]
            noises = noisy.lazy_covariance_matrix.diagonal().reshape(variances.shape) - variances
        else:
            noises = torch.full_like(variances, self.noise)
        noises = noises.maximum(1e-10 * variances.detach().amax() + torch.finfo(noises.dtype).tiny)

        values = []
        for mean, covariance, noise in zip(means, covariances, noises, strict=True):
            for i in range(p):
                row = covariance[m + i]
                covariance = covariance - row.outer(row) / (row[m + i] + noise[i])
            spread = (covariance.diagonal()[m + p :].clamp(min=0) + noise[p:]).sqrt()
            values.append(ExpectedRise.apply(mean[:m], covariance[m + p :, :m] / spread[:, None]))
        return torch.stack(values).mean(0)
