"""The kinks of the best among plain lines, which is all that a tree without chance or min has."""

import math

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.compiling import compiled, in_place
from gpvoc.core.voc.normal import log_add, log_loss, loss

INDEX_BITS = 2**20 - 1  # a float's lowest bits make room for a line's number
PARALLEL = 1e-13  # slopes closer than this, relatively, differ by rounding alone


@compiled
def flat_lines(means: Floats) -> tuple[Floats, Floats]:
    """Return the gaps and weights of a single choice among `means`."""
    return np.append(means.max() - means, np.inf), np.ones(len(means))


@compiled
def log_rises(gaps: Floats, weights: Floats, directions: Floats, gain: Floats) -> Floats:
    """Return `[k]` log E[max(slopes * z - gaps)], for slopes `weights * directions[k] * gain[k]`.

    Args:
        gaps: `[m + 1]` how far each line starts below the best. The last line is flat.
    """
    result = np.empty(len(gain))
    slopes = np.zeros(len(gaps))
    scratch = np.empty(len(gaps))
    best, keys = int(gaps.argmin()), scratch.view(np.int64)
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
    scaled, scratch = np.empty(size), np.empty(size)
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
    """Return the line that first overtakes the current one on a side of 0, or -1, and how far out.

    Args:
        keys: An integer view of `scratch`. Positive floats order as their bits do, which turns the
            argmax into a maximum that vectorises.
    """
    gap, slope = gaps[current], slopes[current]
    least = PARALLEL * abs(slope)
    for i in range(len(gaps)):
        rise, distance = side * (slopes[i] - slope), gaps[i] - gap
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
    """Walk outward from the best line, kink by kink, until the rest cannot matter."""
    total_slope = 0.0
    for i in range(len(direction)):
        slopes[i] = weights[i] * direction[i] * gain
        total_slope += abs(slopes[i])
    near, log_far, reach = 0.0, -math.inf, math.inf
    for side in (1.0, -1.0):
        current = best
        while True:
            line, z = next_line(gaps, slopes, current, side, scratch, keys)
            if line < 0 or z > reach:
                break
            bend, current = side * (slopes[line] - slopes[current]), line
            if z < 30:
                near += bend * loss(z)
            else:
                log_far = log_add(log_far, math.log(bend) + log_loss(z))
            if reach == math.inf:  # past it, all kinks together add under 1e-13 of this one
                reach = math.sqrt(z * z + 60 + 2 * math.log(2 * total_slope / bend))
    return log_add(math.log(near), log_far)
