"""The exact knowledge gradient as a BoTorch acquisition function."""

from collections.abc import Iterator

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.utils.sampling import draw_sobol_normal_samples
from botorch.utils.transforms import t_batch_mode_transform
from gpytorch.distributions import MultivariateNormal
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from gpvoc.arrays import Numbers, finite_array
from gpvoc.core.voc.knowledge_gradient import ExpectedRise
from gpvoc.errors import DataError

# The value of several points together is averaged over this many quasi-random sets of results.
FANTASIES = 512
# One joint posterior covers at most this many candidates, since its covariance is dense.
CHUNK = 512


class DiscreteKnowledgeGradient(AcquisitionFunction):
    """The expected rise of the best posterior mean among `points` from an observation at X.

    It is exact and differentiable (Frazier, Powell and Dayanik, 2009). Build a batch one point at a
    time, as `optimize_acqf_discrete` and `optimize_acqf(sequential=True)` do: pending points count
    as observed, with their results unknown. The value of q > 1 points together is sampled.

    Args:
        model: A single-output GP. The members of an ensemble are averaged.
        points: `m x d` alternatives, one of which will be chosen in the end.
        noise: An observation's variance; by default the model's own.
        include_candidates: Whether a point that is observed may then be chosen too. With the best
            measured design as `points`, this is how a search of designs values its candidates.
    """

    points: Tensor

    def __init__(
        self,
        model: Model,
        points: Numbers,
        noise: float | Tensor | None = None,
        *,
        include_candidates: bool = False,
    ) -> None:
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
        self.include_candidates = include_candidates
        self.set_X_pending(None)

    @t_batch_mode_transform(assert_output_shape=False)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Return `batch_shape` values for `batch_shape x q x d` candidates."""
        if X.shape[-2] > 1:
            batches = X.reshape(-1, *X.shape[-2:])
            return torch.stack(list(map(self._joint_value, batches))).view(X.shape[:-2])
        chunks = X.reshape(-1, X.shape[-1]).split(CHUNK)
        return torch.cat([self._values(chunk) for chunk in chunks]).view(X.shape[:-2])

    def _values(self, candidates: Tensor) -> Tensor:
        values = []
        m = len(self.points)
        for mean, across, among in self._members(candidates):
            means = mean[:m].expand(len(among), m)
            slopes = across[:, :m]
            if self.include_candidates:
                means = torch.cat([means, mean[m:, None]], dim=1)
                slopes = torch.cat([slopes, across[:, m:].diagonal()[:, None]], dim=1)
            rise = ExpectedRise.apply(means, slopes / among.diagonal().sqrt()[:, None])
            values.append(rise + (means.amax(1) - mean[:m].amax()))
        return torch.stack(values).mean(0)

    def _joint_value(self, batch: Tensor) -> Tensor:
        half = draw_sobol_normal_samples(len(batch), FANTASIES // 2, batch.device, batch.dtype, 0)
        values = []
        for mean, across, among in self._members(batch):
            slopes = torch.linalg.solve_triangular(psd_safe_cholesky(among), across, upper=False)
            after = mean + torch.cat([half, -half]) @ slopes
            m = len(self.points)
            chosen = after if self.include_candidates else after[:, :m]
            values.append(chosen.amax(-1).mean() - mean[:m].max())
        return torch.stack(values).mean(0)

    def _members(self, candidates: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield the moments under each member of an ensemble, conditioned on the pending points.

        For `m` points and `k` candidates, they are the `[m + k]` means of both, the `[k, m + k]`
        covariance of the candidates' results with those, and the `[k, k]` covariance among the
        results, with their noise.
        """
        pending = candidates[:0] if self.X_pending is None else self.X_pending.to(candidates)
        m = len(self.points)
        p = len(pending)
        joint = torch.cat([self.points.to(candidates), pending, candidates])
        posterior = self._normal(joint)
        means = posterior.mean.reshape(-1, len(joint))
        covariances = posterior.covariance_matrix.reshape(-1, len(joint), len(joint))
        variances = covariances.diagonal(dim1=-2, dim2=-1)[:, m:]
        if self.noise is None:
            noisy = self._normal(joint[m:], noisy=True)
            noises = noisy.lazy_covariance_matrix.diagonal().reshape(variances.shape) - variances
        else:
            noises = torch.full_like(variances, self.noise)
        noises = noises.maximum(1e-10 * variances.detach().amax() + torch.finfo(noises.dtype).tiny)

        for mean, covariance, noise in zip(means, covariances, noises, strict=True):
            for i in range(p):
                row = covariance[m + i]
                covariance = covariance - row.outer(row) / (row[m + i] + noise[i])
            among = covariance[m + p :, m + p :]
            among = among + (noise[p:] - among.diagonal().clamp(max=0)).diag()
            kept = [*range(m), *range(m + p, len(joint))]
            yield mean[kept], covariance[m + p :, kept], among

    def _normal(self, points: Tensor, noisy: bool = False) -> MultivariateNormal:
        found = getattr(self.model.posterior(points, observation_noise=noisy), "distribution", None)
        if not isinstance(found, MultivariateNormal) or found.event_shape != points.shape[:1]:
            raise UnsupportedError(
                "the knowledge gradient needs a normal posterior with one value for each point, "
                "which this model or one of its transforms does not give."
            )
        return found
