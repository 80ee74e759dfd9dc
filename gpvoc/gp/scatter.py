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
# The steps towards the likeliest typical variance.
STEPS = 4
# The freedom that a leaf borrows from the others where the tail of its mean is concerned. However
# even the others' noise, this leaf may be the exception.
TAIL_FREEDOM = 2.0


class Variances(NamedTuple):
    """The noise variance of each of `n` leaves, and that of a leaf without repeats."""

    each: Floats
    typical: float


def shrunk_variances(squares: Floats, freedom: Floats) -> Variances:
    """Return the variances, given sums of squares that are positive wherever there is freedom."""
    repeated = freedom > 0
    own, free, prior = squares[repeated], freedom[repeated], PRIOR_FREEDOMS
    # For each ν, the likeliest typical variance is a weighted mean of the leaves' sample variances,
    # in which one that is far above it has little weight. The weights depend on it in turn.
    samples = own / free
    typical = np.full(prior.shape, np.exp(np.log(samples).mean()))
    for _ in range(STEPS):
        weights = free / (prior * typical + own)
        typical = (weights @ samples / weights.sum(axis=1))[:, None]
    gammas = scipy.special.gammaln((prior + free) / 2) - scipy.special.gammaln(prior / 2)
    borrowed = prior * typical
    logs = gammas - free / 2 * np.log(borrowed) - (prior + free) / 2 * np.log1p(own / borrowed)
    chances = scipy.special.softmax(logs.sum(axis=1))
    each = chances @ ((borrowed + squares) / (prior + freedom))
    return Variances(each, float(chances @ typical[:, 0]))


def tail_variances(distances: Floats, variances: Floats, freedom: Floats) -> Floats:
    """Return what doubt about its noise adds to the variance of each leaf's mean.

    A mean whose variance is only estimated follows Student's t, whose tails are heavy, but the GP
    takes it to be normal. So the normal is widened until it has fallen as far as the t has, at the
    distance where a decision would change:

        d² / widened = k log(1 + d² / (k variance)),    for k degrees of freedom.
    """
    reach = (distances**2 / ((TAIL_FREEDOM + freedom) * variances)).clip(1e-9, 1e100)
    return variances * (reach / np.log1p(reach) - 1).clip(min=0)
