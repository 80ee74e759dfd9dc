"""The knowledge gradient: VOC-φ in a tree that is a single choice.

For alternatives with the means μ and the covariance Σ, and one observation of alternative j with
the noise variance σ_j²,

    KG(j) = E max_i (μ_i + b_i z) - max_i μ_i,        b = Σ[j] / √(Σ[j, j] + σ_j²),

where z is standard normal. `lines.py` computes this exactly.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpvoc.arrays import Floats, Numbers, finite_array
from gpvoc.compiling import compiled
from gpvoc.core.voc import phi
from gpvoc.core.voc.lines import flat_lines, log_rises, log_rises_above, next_line
from gpvoc.core.voc.normal import cdf, pdf
from gpvoc.errors import DataError


def knowledge_gradient(
    mean: Numbers, covariance: Numbers, noise: Numbers, log: bool = False
) -> Tensor:
    """Return the exact expected rise of the best mean from one noisy look at each alternative.

    Args:
        mean: `[m]`.
        covariance: `[m, m]`.
        noise: The variance of a look: a number, or `[m]`.
        log: Return logarithms, which stay distinct where the values underflow.

    Returns:
        `[m]`, float64.
    """
    means = finite_array(mean, "mean")
    matrix = finite_array(covariance, "covariance")
    noises = finite_array(noise, "noise")
    m = means.size
    if means.ndim != 1 or not m or matrix.shape != (m, m) or noises.shape not in ((), (1,), (m,)):
        raise DataError(
            "expected mean [m], covariance [m, m] and noise [m] or a number; "
            f"got shapes {means.shape}, {matrix.shape} and {noises.shape}."
        )
    if noises.min() < 0 or matrix.diagonal().min() < -1e-8 * np.abs(matrix).max():
        raise DataError("noise and the diagonal of covariance are variances; none may be negative.")
    gain = phi.gains(matrix, noises + np.zeros(m), np.ones(m, np.bool_), 1)
    scores = log_rises(*flat_lines(means), matrix, gain)
    return torch.from_numpy(scores if log else np.exp(scores))


class ExpectedRise(torch.autograd.Function):
    """The differentiable E[max(means + slopes * z)] - max(means), `[k]` for `[k, m]` lines."""

    @staticmethod
    def forward(context: Any, means: Tensor, slopes: Tensor) -> Tensor:
        context.save_for_backward(means, slopes)
        a = finite_array(means, "the posterior mean")
        b = finite_array(slopes, "the covariance")
        return torch.from_numpy(log_rises_above(a.max(axis=1), a, b)).exp().to(means)

    @staticmethod
    def backward(context: Any, *upstream: Tensor) -> tuple[Tensor, Tensor]:
        a, b = (finite_array(saved, "") for saved in context.saved_tensors)
        by_mean, by_slope = _gradients(a.max(axis=1, keepdims=True) - a, b)
        weight = upstream[0][:, None]
        return weight * weight.new_tensor(by_mean), weight * weight.new_tensor(by_slope)


@compiled
def _gradients(gaps: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """Return the derivatives of the expected rise with respect to the means and the slopes.

    For a line's mean, that is the probability that the line is highest, less 1 for the line that is
    highest now. For its slope, it is the integral of z times the normal density where it is
    highest.
    """
    by_mean = np.zeros(slopes.shape)
    by_slope = np.zeros(slopes.shape)
    scratch = np.empty(gaps.shape[1])
    for k in range(len(slopes)):
        by_mean[k, gaps[k].argmin()] = -1
        for side in (1.0, -1.0):
            line = int(gaps[k].argmin())
            start = 0.0
            while line >= 0 and start < 40:
                after, stop = next_line(
                    gaps[k], slopes[k], line, side, scratch, scratch.view(np.int64)
                )
                by_mean[k, line] += cdf(-start) - cdf(-stop)
                by_slope[k, line] += side * (pdf(start) - pdf(stop))
                line = after
                start = stop
    return by_mean, by_slope
