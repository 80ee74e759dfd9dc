"""Estimates of a few actions' values, from results that have common random numbers in rounds.

A *round* is the set of results that share a seed. The result of action a in round k is

    y_ak = value_a + u_k + noise_ak,        u_k ~ Normal(0, shared),    noise_ak ~ Normal(0, own).

The round's effect u_k cancels from differences within a round, so comparisons of the actions are
more precise than their values. `luck.py` has a richer model, in which each leaf responds to the
round's effect in its own measure.
"""

import math
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints

# An outcome that has not been seen may differ from the rest by this many standard deviations of a
# step.
OUTLIER = 3


class RoundResults(NamedTuple):
    """Some results, as `[n]` arrays of their values, their actions and their rounds."""

    values: Floats
    actions: Ints
    rounds: Ints


class SumOfSquares(NamedTuple):
    """A sum of squares with its degrees of freedom, as in one line of an analysis of variance."""

    squares: float = 0.0
    freedom: float = 0.0

    def plus(self, other: "SumOfSquares", weight: float = 1.0) -> "SumOfSquares":
        return SumOfSquares(
            self.squares + weight * other.squares, self.freedom + weight * other.freedom
        )


class Estimates(NamedTuple):
    """The values of the actions that have results.

    Attributes:
        covariance: The covariance of the errors in those values.
        own: The variance of a result's own noise.
        shared: The variance of a round's effect.
    """

    values: Floats
    covariance: Floats
    own: float
    shared: float


class Rounds:
    """A two-way analysis of variance, of actions by rounds, in which any cell may be empty.

    Attributes:
        tried: The actions that have results. Every array over actions is in this order.
        counts: `[tried]` the number of results of each.
        variance: The variance of all results together, kept slightly above 0.
        information: `[tried, tried]` the precision matrix of the values that comparisons within
            rounds give, if the noise has the variance 1.
        between: The sum of squares that the actions explain, within rounds.
        residual: The sum of squares that neither actions nor rounds explain.
    """

    def __init__(self, results: RoundResults) -> None:
        self.tried, self._actions = np.unique(results.actions, return_inverse=True)
        self._rounds = np.unique(results.rounds, return_inverse=True)[1]
        self._level = float(results.values.mean())
        self._centred = results.values - self._level
        self.variance = float(self._centred.var()) + 1e-20 * self._level**2 + 1e-200
        self._present = np.zeros((self._rounds.max() + 1, len(self.tried)))
        np.add.at(self._present, (self._rounds, self._actions), 1)
        self.counts = self._present.sum(axis=0)
        self._sizes = self._present.sum(axis=1)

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

    def _normal_equations(self, shrinkage: Floats) -> tuple[Floats, Floats]:
        """Return the matrix and the right-hand side of the least-squares equations for the values.

        Args:
            shrinkage: The factor from the sum of each round's residuals to its estimated effect. It
                is 1 / size for fixed effects, and shared / (own + shared size) for random ones.
        """
        round_effects = shrinkage * np.bincount(self._rounds, self._centred)
        moments = np.bincount(self._actions, self._centred - round_effects[self._rounds])
        precision = np.diag(self.counts) - (self._present.T * shrinkage) @ self._present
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
