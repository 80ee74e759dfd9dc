"""The posterior over an interval of actions, from results that share their luck in rounds."""

from itertools import product

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from gpvoc.arrays import Floats, Ints
from gpvoc.gp.prior import noisy_cholesky

LENGTHS = (0.08, 0.25, 0.7)  # as shares of the cube's diagonal
ROUGHNESS = (0.02, 0.5)  # the variance of the RBF part, beside a quadratic one of about 1
NOISES = (1e-4, 3e-3, 0.05, 0.5, 5.0, 50.0, 1e5)
OCCAM = 4.0  # the log likelihood that a doubted signal has to gain over none
FIT_POINTS, MOST_POINTS = 96, 512


class Surface:
    """A GP over the unit cube, plus the luck of each round. A small grid gives the kernel.

    Args:
        least_noise: As a multiple of the kernel's variance. A high one heeds only a clear signal.
    """

    def __init__(self, x: Floats, y: Floats, rounds: Ints, least_noise: float = 0.0) -> None:
        x, y, rounds = x[-MOST_POINTS:], y[-MOST_POINTS:], rounds[-MOST_POINTS:]
        self._x, self._level = x, float(y.mean())
        y, together = y - self._level, rounds[:, None] == rounds
        noises = [noise for noise in NOISES if noise >= least_noise]
        some = (
            np.r_[: len(y)]
            if len(y) <= FIT_POINTS
            else np.r_[: FIT_POINTS // 2, -FIT_POINTS // 2 : 0]
        )
        best = -np.inf
        for length, roughness in product(LENGTHS, ROUGHNESS):
            kernel = _kernel(x[some], x[some], length, roughness)
            luck = 4.0 * together[np.ix_(some, some)] + np.eye(len(some))
            factors = np.linalg.cholesky(
                kernel + np.multiply.outer(noises, luck) + 0.05 * together[np.ix_(some, some)]
            )
            for noise, factor in zip(noises, factors, strict=True):
                white = solve_triangular(factor, y[some], lower=True, check_finite=False)
                fit = (
                    -len(some) / 2 * np.log(white @ white + 1e-300)
                    - np.log(factor.diagonal()).sum()
                )
                fit += OCCAM * (noise == NOISES[-1] and least_noise > 0)
                if fit > best:
                    best, self._shape, chosen = fit, (length, roughness), noise
        covariance = _kernel(x, x, *self._shape) + (4 * chosen + 0.05) * together
        self._factor = noisy_cholesky(covariance, np.full(len(y), chosen))
        self._white = solve_triangular(self._factor, y, lower=True)
        self._variance = float(self._white @ self._white) / len(y) + 1e-200
        self.noise = chosen * self._variance

    def mean(self, points: Floats) -> Floats:
        weights = solve_triangular(self._factor.T, self._white)
        return self._level + _kernel(points, self._x, *self._shape) @ weights

    def covariance(self, points: Floats) -> Floats:
        link = solve_triangular(self._factor, _kernel(self._x, points, *self._shape), lower=True)
        return self._variance * (_kernel(points, points, *self._shape) - link.T @ link)


def _kernel(a: Floats, b: Floats, length: float, roughness: float) -> Floats:
    size = a.shape[1]
    quadratic = (1 + 4 * (a - 0.5) @ (b - 0.5).T / size) ** 2
    return quadratic + roughness * np.exp(cdist(a, b, "sqeuclidean") / (-2 * size * length**2))
