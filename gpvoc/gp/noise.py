"""Whether payoffs have noise, from what the user has said and from what their repeats show.

One repeat that differs proves that there is noise. Repeats that agree do not prove the opposite,
since noisy payoffs such as passes and failures often tie. So payoffs count as exact only once

    Π (probability of a tie at the point)^(repeats there) < SIGNIFICANCE.
"""

import math
from typing import NamedTuple

import numpy as np

from gpvoc.gp.data import Pooled
from gpvoc.gp.prior import Prior

# The probability that a noisy payoff repeats its value is taken to lie within these bounds.
TIE_CHANCES = (0.12, 0.9)
# Ties that noise would make less likely than this show that there is none.
SIGNIFICANCE = 0.02


class Noise(NamedTuple):
    """Whether payoffs are known to have noise, or known to have none. Neither may hold yet."""

    noisy: bool
    exact: bool


def noise_of(
    declared: bool | None, given: Prior | None, results: Pooled, errors: bool = False
) -> Noise:
    """Return what is known of the noise, given the problem's `noisy` and each point's results.

    Args:
        errors: Whether some result has stated an error above 0.
    """
    if errors:
        return Noise(True, False)
    if declared is not None:
        return Noise(bool(declared), not declared)
    varied = bool((np.sqrt(results.squares) > 1e-12 * np.abs(results.mean)).any())
    noisy = varied or bool(given and given.noise and not given.targets)
    given_exact = given is not None and not given.noise
    return Noise(noisy, given_exact or (not noisy and _too_many_ties(results)))


def _too_many_ties(results: Pooled) -> bool:
    """Return whether repeats have agreed more often than noise explains.

    A value that many points share, as among zeros and ones, recurs by chance more easily.
    """
    if not (results.counts > 1).any():
        return False
    values, which, sharing = np.unique(results.mean, return_inverse=True, return_counts=True)
    # Results that have shown only a few values may have no others to give.
    shares = np.maximum(sharing[which] / len(which), 1 / len(values))
    chances = (1.8 * shares).clip(*TIE_CHANCES)
    return len(values) > 1 and (results.counts - 1) @ np.log(chances) < math.log(SIGNIFICANCE)
