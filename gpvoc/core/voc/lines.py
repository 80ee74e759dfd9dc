"""The expected maximum of lines in one standard normal variable z (Frazier et al., 2009).

In a tree without chance or min nodes, the root's value after a rollout is such a maximum. Line i
starts `gap_i` below the best one, and the expected *rise* of the maximum is

    E max_i (slope_i z - gap_i) = Σ_k Δ_k loss(|z_k|).

The sum is over the kinks z_k, at which a new line takes the lead and the slope grows by Δ_k. The
usual method sorts all lines by slope. Only the few kinks nearest to 0 matter, so it is quicker to
walk outward from 0 on each side, from one kink to the next.
"""

import math

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.compiling import compiled, in_place
from gpvoc.core.voc.normal import log_add, log_loss, loss

# `next_line` overwrites these lowest bits of a float with the index of a line.
INDEX_BITS = 2**20 - 1
# Two slopes whose relative difference is below this differ by rounding alone.
PARALLEL = 1e-13


@compiled
def flat_lines(means: Floats) -> tuple[Floats, Floats]:
    """Return the gaps and weights of a single choice among `means`."""
    return np.append(means.max() - means, np.inf), np.ones(len(means))


@compiled
def log_rises(gaps: Floats, weights: Floats, directions: Floats, gain: Floats) -> Floats:
    """Return `[k]` log E[max(slopes * z - gaps)], for slopes `weights * directions[k] * gain[k]`.

    Args:
        gaps: `[m + 1]` how far each line starts below the best. The last has the slope 0.
    """
    result = np.empty(len(gain))
    slopes = np.zeros(len(gaps))
    scratch = np.empty(len(gaps))
    best = int(gaps.argmin())
    keys = scratch.view(np.int64)
    for k in range(len(gain)):
        result[k] = _log_rise(gaps, weights, directions[k], gain[k], best, slopes, scratch, keys)
    return result


@compiled
def log_rises_above(now: Floats, means: Floats, slopes: Floats) -> Floats:
    """Return `[k]` log E[max(means + slopes * z) - now], for `[k, m]` lines.

    It is the knowledge gradient when each result also adds a line of its own to choose from.
    """
    size = means.shape[1]
    result = np.empty(len(now))
    gaps = np.empty(size)
    ones = np.ones(size)
    scaled = np.empty(size)
    scratch = np.empty(size)
    keys = scratch.view(np.int64)
    for k in range(len(now)):
        best = int(means[k].argmax())
        for line in range(size):
            gaps[line] = means[k, best] - means[k, line]
        result[k] = _log_rise(gaps, ones, slopes[k], 1.0, best, scaled, scratch, keys)
        if means[k, best] > now[k]:
            result[k] = log_add(result[k], math.log(means[k, best] - now[k]))
    return result


@in_place
def next_line(
    gaps: Floats, slopes: Floats, current: int, side: float, scratch: Floats, keys: Ints
) -> tuple[int, float]:
    """Return the line that first overtakes the current one on a side of 0, and |z| at that kink.

    If none ever does, the line is -1 and the distance is infinite. In plain form, among the lines
    that are steeper on this side,

        line = argmin_i (gap_i - gap) / (side (slope_i - slope)).

    The code takes the argmax of the reciprocal. An argmax does not vectorise, but an integer
    maximum does. Positive floats are ordered as their bits are, so each float's lowest bits are
    replaced by its index, and the largest of those integers holds the answer.

    Args:
        side: 1 for positive z, and -1 for negative z.
        scratch: Space for a float for each line.
        keys: An integer view of `scratch`.
    """
    gap = gaps[current]
    slope = slopes[current]
    least = PARALLEL * abs(slope)
    for i in range(len(gaps)):
        rise = side * (slopes[i] - slope)
        distance = gaps[i] - gap
        scratch[i] = (rise if rise > least else 0.0) / (distance if distance > 1e-150 else 1e-150)
    top = 0
    for i in range(len(gaps)):
        top = max(top, keys[i] & ~INDEX_BITS | i)
    line = top & INDEX_BITS
    return (line, 1 / scratch[line]) if top > INDEX_BITS else (-1, math.inf)


@in_place
def _log_rise(
    gaps: Floats,
    weights: Floats,
    direction: Floats,
    gain: float,
    best: int,
    slopes: Floats,
    scratch: Floats,
    keys: Ints,
) -> float:
    """Return log Σ_k Δ_k loss(|z_k|), for the slopes `weights * direction * gain`.

    Near kinks are summed as they are, and far ones in logarithms, since their loss underflows.

    Args:
        best: The line that is highest at z = 0.
        slopes: Scratch space, like `scratch` and `keys`.
    """
    total_slope = 0.0
    for i in range(len(direction)):
        slopes[i] = weights[i] * direction[i] * gain
        total_slope += abs(slopes[i])
    near = 0.0
    log_far = -math.inf
    reach = math.inf
    for side in (1.0, -1.0):
        current = best
        while True:
            line, z = next_line(gaps, slopes, current, side, scratch, keys)
            if line < 0 or z > reach:
                break
            slope_change = side * (slopes[line] - slopes[current])
            current = line
            if z < 30:
                near += slope_change * loss(z)
            else:
                log_far = log_add(log_far, math.log(slope_change) + log_loss(z))
            if reach == math.inf:
                # All kinks beyond this reach together add less than 1e-13 of this first one.
                reach = math.sqrt(z * z + 60 + 2 * math.log(2 * total_slope / slope_change))
    return log_add(math.log(near), log_far)
