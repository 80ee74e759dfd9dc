"""Estimates of a few actions' values, from results that have common random numbers in rounds."""

import math
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints

OUTLIER = 3  # deviations of a step, by which an outcome that has not been seen may differ


class RoundResults(NamedTuple):
    """Some results, as `[n]` arrays. Each is its action's value, its round's luck, and noise."""

    values: Floats
    actions: Ints
    rounds: Ints


class SumOfSquares(NamedTuple):
    """A line of an analysis of variance."""

    squares: float = 0.0
    freedom: float = 0.0

    def plus(self, other: "SumOfSquares", weight: float = 1.0) -> "SumOfSquares":
        return SumOfSquares(
            self.squares + weight * other.squares, self.freedom + weight * other.freedom
        )


class Estimates(NamedTuple):
    """The values of the actions that have results.

    Attributes:
        own: The variance of a result's own noise, and `shared` that of its round's luck.
    """

    values: Floats
    covariance: Floats
    own: float
    shared: float


class Rounds:
    """A two-way analysis of variance, of actions by rounds, in which any cell may be empty.

    Attributes:
        tried: The actions that have results, in the order of all that is returned.
        counts: `[tried]` their results.
        variance: That of all the results, which is never quite 0.
        information: `[tried, tried]` the precision of the differences within rounds, for noise 1.
        between: The differences among the actions, within rounds.
        residual: What neither actions nor rounds explain.
    """

    def __init__(self, results: RoundResults) -> None:
        self.tried, self._actions = np.unique(results.actions, return_inverse=True)
        self._rounds = np.unique(results.rounds, return_inverse=True)[1]
        self._level = float(results.values.mean())
        self._centred = results.values - self._level
        self.variance = float(self._centred.var()) + 1e-20 * self._level**2 + 1e-200
        self._present = np.zeros((self._rounds.max() + 1, len(self.tried)))
        np.add.at(self._present, (self._rounds, self._actions), 1)
        self.counts, self._sizes = self._present.sum(axis=0), self._present.sum(axis=1)

        self.information, moments = self._normal_equations(1 / self._sizes)
        effects, _, rank, _ = np.linalg.lstsq(self.information, moments, rcond=1e-9)
        self.between = SumOfSquares(float(moments @ effects), int(rank))
        within = _squares_within(self._centred, self._rounds)
        freedom = len(self._centred) - len(self._sizes) - int(rank)
        self.residual = SumOfSquares(max(within - self.between.squares, 0.0), max(freedom, 0))

    def estimates(self, residual: SumOfSquares) -> Estimates:
        """Return the generalised least-squares estimates, with the own noise from `residual`."""
        squares = _squares_within(self._centred, self._actions)
        noise = (squares + self.variance) / (len(self._centred) - len(self.tried) + 1)
        # Few residuals may all be small by chance, so one cautious guess is added to them.
        guess = noise if residual.freedom < 2 else 10 * residual.squares / residual.freedom
        own = max((residual.squares + min(guess, noise)) / (residual.freedom + 1), 1e-9 * noise)
        shared = max(noise - own, 0.0)
        precision, moments = self._normal_equations(shared / (own + shared * self._sizes))
        inverse = np.linalg.inv(precision)
        return Estimates(self._level + inverse @ moments, own * inverse, own, shared)

    def _normal_equations(self, pull: Floats) -> tuple[Floats, Floats]:
        """Return both sides, where each round's luck is `pull` times the sum of its results."""
        luck = pull * np.bincount(self._rounds, self._centred)
        moments = np.bincount(self._actions, self._centred - luck[self._rounds])
        precision = np.diag(self.counts) - (self._present.T * pull) @ self._present
        return precision, moments.astype(np.float64)


def unseen_error(spread: float, steps: int, rollouts: int) -> float:
    """Return how far outcomes that some rollouts have not met may shift an action's value.

    Their probability is about 1 / (rollouts + 2), by the rule of succession. Their size is that of
    an outlier among the `steps` of a return, which have equal shares of its variance, `spread`².
    """
    return OUTLIER * spread / math.sqrt(steps) / (rollouts + 2)


def z_score(differences: Floats, further_error: float = 0.0) -> float:
    """Return by how many standard errors the mean of some paired differences lies above 0.

    It is Σd / √Σd², which measures their spread about 0 and not about their mean (Efron, 1969).
    So a few equal differences do not pass for certainty, and ties do not count.

    Args:
        further_error: A standard error of the mean that the differences' spread cannot show.
    """
    squares = differences @ differences + (len(differences) * further_error) ** 2
    return float(differences.sum() / squares**0.5) if squares else 0.0


def _squares_within(values: Floats, groups: Ints) -> float:
    deviations = values - (np.bincount(groups, values) / np.bincount(groups))[groups]
    return float(deviations @ deviations)
