"""The standard normal distribution, for compiled code."""

import math

from gpvoc.compiling import compiled

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


@compiled
def pdf(z: float) -> float:
    return math.exp(-0.5 * z * z - LOG_SQRT_2PI)


@compiled
def cdf(z: float) -> float:
    return 0.5 * math.erfc(-z / math.sqrt(2))


@compiled
def loss(z: float) -> float:
    """Return the normal loss function E[(Z - z)⁺], for a standard normal Z.

    It is what a function's expected value gains if its slope grows by 1 at z.
    """
    return pdf(z) - z * cdf(-z)


@compiled
def log_loss(z: float) -> float:
    """Return the log of `loss`, by its asymptotic series where that underflows."""
    if z < 30:
        return math.log(loss(z))
    u = 1 / (z * z)
    series = u * (1 - 3 * u * (1 - 5 * u * (1 - 7 * u * (1 - 9 * u))))
    return -0.5 * z * z - LOG_SQRT_2PI + math.log(series)


@compiled
def log_add(a: float, b: float) -> float:
    """Return log(exp(a) + exp(b)), without underflow."""
    high = max(a, b)
    low = min(a, b)
    return high if low == -math.inf else high + math.log1p(math.exp(low - high))
