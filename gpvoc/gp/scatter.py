"""Each leaf's noise variance, from the scatter of its repeats and of all the others'.

    squares_i ~ v_i χ²(freedom_i)        v_i ~ typical ν / χ²(ν)

The estimate of v_i is (ν typical + squares_i) / (ν + freedom_i), as if the leaf had ν further
results of the typical variance (Smyth, 2004). A few values of ν are weighed by their likelihood, so
that leaves whose noise looks even all get about the same variance.
"""

from typing import NamedTuple

import numpy as np
import scipy  # whose parts load on first use

from gpvoc.arrays import Floats

# The values of ν, from noise that differs widely to noise that is even.
PRIOR_FREEDOMS = np.array([[1.5], [6.0], [24.0], [96.0]])
# The likeliest typical variance is found by this many fixed-point steps.
STEPS = 4
# For the tails of its mean, a leaf borrows only this many degrees of freedom from the others.
# However even their noise is, this leaf may be the exception.
TAIL_FREEDOM = 2.0


class Variances(NamedTuple):
    """The noise variance of each of `n` leaves, and that of a leaf without repeats."""

    each: Floats
    typical: float


def shrunk_variances(squares: Floats, freedom: Floats) -> Variances:
    """Return the variances, given sums of squares that are positive wherever there is freedom."""
    repeated = freedom > 0
    sums = squares[repeated]
    degrees = freedom[repeated]
    nu = PRIOR_FREEDOMS
    # For each ν, the likeliest typical variance is a weighted mean of the leaves' sample variances,
    # in which one that is far above it has little weight. The weights depend on it in turn.
    samples = sums / degrees
    typical = np.full(nu.shape, np.exp(np.log(samples).mean()))
    for _ in range(STEPS):
        weights = degrees / (nu * typical + sums)
        typical = (weights @ samples / weights.sum(axis=1))[:, None]
    gammas = scipy.special.gammaln((nu + degrees) / 2) - scipy.special.gammaln(nu / 2)
    borrowed = nu * typical
    log_likelihoods = (
        gammas - degrees / 2 * np.log(borrowed) - (nu + degrees) / 2 * np.log1p(sums / borrowed)
    )
    posterior = scipy.special.softmax(log_likelihoods.sum(axis=1))
    each = posterior @ ((borrowed + squares) / (nu + freedom))
    return Variances(each, float(posterior @ typical[:, 0]))


def tail_variances(distances: Floats, variances: Floats, freedom: Floats) -> Floats:
    """Return the variance to add to each leaf's mean, because its noise is only estimated.

    A mean whose variance is only estimated follows Student's t, whose tails are heavy, but the GP
    takes it to be normal. So the normal is widened until it has fallen as far as the t has, at the
    distance where a decision would change:

        d² / widened = k log(1 + d² / (k variance)),    for k degrees of freedom.
    """
    ratio = (distances**2 / ((TAIL_FREEDOM + freedom) * variances)).clip(1e-9, 1e100)
    return variances * (ratio / np.log1p(ratio) - 1).clip(min=0)
