"""Clark's moments of the larger of two normals, from a table.

With s² the variance of the difference and z the lead in units of s, the larger has the mean
max(means) + s loss(z). Its variance is that of a blend of the two, by their chances of being the
larger, plus s² rest(z). `core.voc.clark.extreme` has the formulas, and takes five times as long.
"""

import math

import numpy as np
from scipy.special import ndtr

from gpvoc.compiling import inner

STEPS = 64  # of the table, to a standard deviation
REACH = 8.0  # in standard deviations, past which the leader is the larger


def _table() -> np.ndarray:
    """Return the chance that the leader is the smaller, loss(z) and rest(z), in columns."""
    z = np.arange(REACH * STEPS + 2) / STEPS
    upset = ndtr(-z)
    density = np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    rest = (z * z + 1) * upset * (1 - upset) + z * density * (2 * upset - 1) - density**2
    return np.column_stack([upset, density - z * upset, rest]).clip(min=0)


TABLE = _table()


@inner
def larger(a: float, a_variance: float, b: float, b_variance: float) -> tuple[float, float, float]:
    """Return the mean and variance of the larger of two, and the chance that it is the first."""
    apart = a_variance + b_variance
    spread = math.sqrt(apart)
    place = STEPS * abs(a - b) / spread
    if not place < STEPS * REACH:
        if a > b:
            return a, a_variance, 1.0
        return b, b_variance, 0.0
    row = np.uint64(place)
    upset = _between(row, place, 0)
    first = 1 - upset if a > b else upset
    blend = first**2 * a_variance + (1 - first) ** 2 * b_variance
    mean = max(a, b) + spread * _between(row, place, 1)
    return mean, blend + apart * _between(row, place, 2), first


@inner
def _between(row: np.uint64, place: float, column: int) -> float:
    below = TABLE[row, column]
    return below + (place - row) * (TABLE[row + np.uint64(1), column] - below)
