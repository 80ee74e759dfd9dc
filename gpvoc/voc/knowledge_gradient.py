"""The knowledge gradient: VOC-φ in a tree that is a single choice."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpvoc.arrays import Floats, Numbers, compiled, finite_array
from gpvoc.errors import DataError
from gpvoc.tree import Tree, flat_tree
from gpvoc.voc import phi
from gpvoc.voc.envelope import INTERCEPT, SLOPE, START, envelope, workspace
from gpvoc.voc.normal import cdf, pdf


def knowledge_gradient(
    mean: Numbers, covariance: Numbers, noise: Numbers, log: bool = False
) -> Tensor:
    """The exact expected rise of the largest mean from one more noisy look at each alternative.

    Args:
        mean: `[m]`.
        covariance: `[m, m]`.
        noise: The variance of a look: a number, or `[m]`.
        log: Return logarithms, which stay distinct where the values underflow.

    Returns:
        `[m]`, float64.
    """
    means, matrix = finite_array(mean, "mean"), finite_array(covariance, "covariance")
    noises, m = finite_array(noise, "noise"), means.size
    if means.ndim != 1 or not m or matrix.shape != (m, m) or noises.shape not in ((), (1,), (m,)):
        raise DataError(
            "expected mean [m], covariance [m, m] and noise [m] or a number; "
            f"got shapes {means.shape}, {matrix.shape} and {noises.shape}."
        )
    if noises.min() < 0 or matrix.diagonal().min() < -1e-8 * np.abs(matrix).max():
        raise DataError("noise and the diagonal of covariance are variances; none may be negative.")
    gain = phi.gains(matrix, noises + np.zeros(m), np.ones(m, np.bool_), 1)
    scores = phi.log_voc(flat_tree(m), means, matrix, gain)
    return torch.from_numpy(scores if log else np.exp(scores))


class ExpectedRise(torch.autograd.Function):
    """E[max(means + slopes * z)] - max(means), for means `[m]` and slopes `[k, m]`."""

    @staticmethod
    def forward(context: Any, means: Tensor, slopes: Tensor) -> Tensor:
        context.save_for_backward(means, slopes)
        a, b = finite_array(means, "the posterior mean"), finite_array(slopes, "the covariance")
        return (
            torch.from_numpy(phi.log_voc(flat_tree(len(a)), a, b, np.ones(len(b)))).exp().to(means)
        )

    @staticmethod
    def backward(context: Any, *upstream: Tensor) -> tuple[Tensor, Tensor]:
        a, b = (finite_array(saved, "") for saved in context.saved_tensors)
        by_mean, by_slope = _gradients(flat_tree(len(a)), a, b)
        weight = upstream[0][:, None]
        return (weight * weight.new_tensor(by_mean)).sum(0), weight * weight.new_tensor(by_slope)


@compiled
def _gradients(tree: Tree, means: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """A line's intercept counts by how often it is on top, and its slope by E[z] while it is."""
    by_mean, by_slope = np.zeros(slopes.shape), np.zeros(slopes.shape)
    by_mean[:, means.argmax()] = -1
    pool, runs = workspace(tree)
    for k in range(len(slopes)):
        pieces, pool = envelope(tree, means, slopes[k], phi.FAR, pool, runs)
        for p in range(len(pieces)):
            left, right = pieces[p, START], pieces[p + 1, START] if p + 1 < len(pieces) else phi.FAR
            line = np.argmax((means == pieces[p, INTERCEPT]) & (slopes[k] == pieces[p, SLOPE]))
            by_mean[k, line] += cdf(right) - cdf(left)
            by_slope[k, line] += pdf(left) - pdf(right)
    return by_mean, by_slope
