"""The covariance between designs, and the likelihood of results under it.

In one choice, two designs lie 0 or 1 apart if it is a category. Else they lie the square of their
coordinates' difference apart, plus a jump if they differ at all. A payoff is the sum of a constant,
a Matérn-5/2 function of all choices together, a function of each choice alone, and a part of its
own. A search evaluates this thousands of times, so it is compiled; `module.py` has the same kernel
for GPyTorch.
"""

import math
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Mask, in_place, inlined

LEAST_VARIANCE = 1e-9  # on the diagonal, as a share of the prior's, so that factoring succeeds
ROUNDING = 1e-18  # a squared difference below this is none


class Shape(NamedTuple):
    """The kernel's hyperparameters. The arrays have an entry for each column.

    Attributes:
        level: The variance of the constant.
        joint: That of the Matérn part, in which `weights` multiply the distances.
        alone: That of each choice's own function, in which `sharpness` multiplies the distance.
        own: That of a design's own part.
        jumps: What any difference adds to the distance, since a size of 128 may be unlike 112.
    """

    level: float
    joint: float
    own: float
    weights: Floats
    alone: Floats
    sharpness: Floats
    jumps: Floats
    categorical: Mask

    @property
    def variance(self) -> float:
        return self.level + self.joint + self.own + float(self.alone.sum())

    def between(self, a: Floats, b: Floats) -> Floats:
        """`[len(a), len(b)]` covariances, taking all these designs for different ones."""
        out = np.empty((len(a), len(b)))
        fill(self, np.ascontiguousarray(a), b.T.copy(), False, out, np.empty(len(b)))
        return out


@in_place
def fill(
    shape: Shape,
    a: Floats,
    across: Floats,
    lower: bool,
    out: Floats,
    squared: Floats,
) -> None:
    """Covariances between the rows of `a` and the columns of `across`, or their lower triangle."""
    level, joint, _, weights, alone, sharpness, jumps, categorical = shape
    for i in range(len(a)):
        row, count = out[i], i + 1 if lower else len(squared)
        for k in range(count):
            row[k], squared[k] = level, 0.0
        for j in range(len(weights)):
            here, there = a[i, j], across[j]
            weight, part, sharp, jump = weights[j], alone[j], sharpness[j], jumps[j]
            if categorical[j]:
                for k in range(count):
                    apart = 0.0 if there[k] == here else 1.0
                    squared[k] += weight * apart
                    row[k] += part - part * apart
            else:
                for k in range(count):
                    apart = (there[k] - here) * (there[k] - here)
                    apart += jump if apart > ROUNDING else 0.0
                    squared[k] += weight * apart
                    row[k] += part / ((1 + sharp * apart) * (1 + sharp * apart))
        for k in range(count):
            r = math.sqrt(5 * squared[k])
            row[k] += joint * (1 + r + r * r / 3) * _decay(r)


@inlined
def _decay(r: float) -> float:
    """exp(-r) to 1e-13, from products alone, so that the loop around it vectorises."""
    t = (r if r < 48.0 else 48.0) * (-1 / 256)
    x = 1 / 720 + t * (1 / 5040 + t * (1 / 40320 + t / 362880))
    x = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * x)))))
    for _ in range(8):
        x *= x
    return x


@in_place
def log_density(matrix: Floats, y: Floats, white: Floats) -> float:
    """Of y under a covariance, up to a constant.

    It factors the lower triangle in place, which at these sizes is sooner than LAPACK.
    """
    total = 0.0
    for i in range(len(y)):
        row = matrix[i]
        for j in range(i):
            other, dot = matrix[j], 0.0
            for k in range(j):
                dot += row[k] * other[k]
            row[j] = (row[j] - dot) * other[j]  # the diagonal holds reciprocals
        variance, surprise = row[i] * (1 + LEAST_VARIANCE), y[i]
        for k in range(i):
            variance -= row[k] * row[k]
            surprise -= row[k] * white[k]
        if not variance > 0:
            return -math.inf
        row[i] = 1 / math.sqrt(variance)
        white[i] = surprise * row[i]
        total -= (math.log(variance) + white[i] * white[i]) / 2
    return total
