"""The posterior over a few actions' values, from results that share their luck in rounds."""

from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints

SCORES = np.linspace(-3, 4.5, 11)  # of the log variance among actions, under a normal hyperprior
WIDTH = 2.0
MOST_SHARED = 0.995


class Normal(NamedTuple):
    """Values `[m]` and their covariance, and the variance of one more result against the others."""

    mean: Floats
    covariance: Floats
    noise: float | Floats

    def plus(self, other: "Normal") -> "Normal":
        return Normal(
            self.mean + other.mean, self.covariance + other.covariance, self.noise + other.noise
        )


def effects(
    results: Floats,
    actions: Ints,
    rounds: Ints,
    mean: Floats,
    covariance: Floats,
    share: float,
    biased: bool = False,
) -> Normal:
    """A result is its action's value, plus the luck of its round, plus noise of its own.

    The values depart from `mean` by a common amount, by `covariance`, and independently by a
    variance that is averaged over. It is expected to be `share` of that of a result.

    Args:
        biased: The common and the independent part are errors of the results, and are left out.
    """
    size, rounds = len(mean), np.unique(rounds, return_inverse=True)[1]
    level = float(np.mean(results - mean[actions]))
    residuals = results - mean[actions] - level
    present = np.zeros((rounds.max() + 1, size))
    np.add.at(present, (rounds, actions), 1)
    total = float(residuals.var()) + 1e-20 * float(np.mean(results**2)) + 1e-200
    own, shared = _variances(residuals, actions, rounds, present, total)

    pull = shared / (own + shared * present.sum(axis=1))
    precision = (np.diag(present.sum(axis=0)) - (present.T * pull) @ present) / own
    luck = pull * np.bincount(rounds, residuals)
    score = np.bincount(actions, residuals - luck[rounds], size) / own

    spreads = share * total * np.exp(WIDTH * SCORES)
    priors = covariance + total + spreads[:, None, None] * np.eye(size)
    systems = np.eye(size) + priors @ precision
    covariances = np.linalg.solve(systems, priors)
    shifts = covariances @ score
    logs = (shifts @ score - np.linalg.slogdet(systems)[1] - SCORES**2) / 2
    weights = np.exp(logs - logs.max())
    weights /= weights.sum()
    if biased:
        return Normal(mean + covariance @ (score - precision @ (weights @ shifts)), covariance, own)
    shift = weights @ shifts
    mixed = np.tensordot(weights, covariances, 1) + ((shifts - shift).T * weights) @ (
        shifts - shift
    )
    return Normal(mean + level + shift, (mixed + mixed.T) / 2, own)


def _variances(
    residuals: Floats, actions: Ints, rounds: Ints, present: Floats, total: float
) -> tuple[float, float]:
    """The own and the shared variance, by fitting constants. Each starts from a cautious guess."""
    counts, sizes = present.sum(axis=0), present.sum(axis=1)
    within = (
        residuals - (np.bincount(actions, residuals, len(counts)) / counts.clip(min=1))[actions]
    )
    freedom = len(residuals) - int(np.count_nonzero(counts))
    noise = (float(within @ within) + total) / (freedom + 1)

    centred = residuals - (np.bincount(rounds, residuals) / sizes)[rounds]
    moments = np.bincount(actions, centred, len(counts))
    normal = np.diag(counts + 1e-9) - (present.T / sizes) @ present
    left = max(float(centred @ centred - moments @ np.linalg.solve(normal, moments)), 0.0)
    own = min((left + noise) / (max(freedom - len(sizes) + 1, 0) + 1), noise)
    own = max(own, (1 - MOST_SHARED) * noise)
    return own, noise - own
