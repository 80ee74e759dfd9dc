"""A GP over a few actions' values, from results that have common random numbers in rounds."""

from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.gp.columns import Columns
from gpvoc.gp.data import Inputs, Pooled, TrainingData, Units
from gpvoc.gp.hyperpriors import FIXED
from gpvoc.gp.kernels import Effect
from gpvoc.gp.learner import Learner
from gpvoc.gp.model import Hyperprior, Model
from gpvoc.gp.surrogate import Surrogate

MOST_SHARED = 0.995


class Results(NamedTuple):
    """`[n]` each. A result is its action's value, plus its round's chance, plus its own noise."""

    values: Floats
    actions: Ints
    rounds: Ints

    def joined(self, other: "Results") -> "Results":
        return Results(*(np.r_[mine, theirs] for mine, theirs in zip(self, other, strict=True)))


def _learner() -> Learner:
    """Its one hyperparameter is the variance among the actions."""
    hyperprior = Hyperprior(0.0, [Effect(1.0, 2.0)], (0.0, FIXED), 0.0)
    return Learner(Model(Columns([]), None, hyperprior), 0)


def action_values(
    results: Results, mean: Floats, share: float, loadings: Floats | None = None
) -> Surrogate:
    """Each action's results become one target, whose errors have a known covariance.

    Args:
        mean: `[m]` the values depart from it by a common amount, by `loadings`, and independently.
        share: The variance of that last part is expected to be this share of a result's.
    """
    size, residuals = len(mean), results.values - mean[results.actions]
    level = float(residuals.mean())
    total = float(residuals.var()) + 1e-20 * float(np.mean(results.values**2)) + 1e-200
    tried, actions = np.unique(results.actions, return_inverse=True)
    rounds = np.unique(results.rounds, return_inverse=True)[1]
    estimates, errors, own = least_squares(Results(residuals - level, actions, rounds), total)

    shared = np.full((size, 1), total**0.5)
    shared = shared if loadings is None else np.hstack([loadings, shared])
    leaves = Inputs.of(np.zeros((size, 0)), np.arange(size), mean)
    inputs = leaves.at(tried)._replace(loadings=np.hstack([shared[tried], errors]))
    leaves = leaves._replace(loadings=np.hstack([shared, np.zeros((size, len(tried)))]))
    data = TrainingData(inputs, Pooled.single(mean[tried] + level + estimates), exact=True)
    learner = _learner().in_units(Units(level, (share * total) ** 0.5)).learnt(data)
    return Surrogate(learner, data, leaves, own)


def least_squares(results: Results, total: float) -> tuple[Floats, Floats, float]:
    """The actions' generalised estimates, a root of their covariance, and a result's own noise."""
    residuals, actions, rounds = results
    present = np.zeros((rounds.max() + 1, actions.max() + 1))
    np.add.at(present, (rounds, actions), 1)
    own, shared = _variances(results, present, total)
    pull = shared / (own + shared * present.sum(axis=1))
    covariance = np.linalg.inv(np.diag(present.sum(axis=0)) - (present.T * pull) @ present)
    chance = pull * np.bincount(rounds, residuals)
    estimates: Floats = covariance @ np.bincount(actions, residuals - chance[rounds])
    return estimates, own**0.5 * np.linalg.cholesky(covariance), own


def _variances(results: Results, present: Floats, total: float) -> tuple[float, float]:
    """The own and the shared variance, by fitting constants. Each starts from a cautious guess."""
    residuals, actions, rounds = results
    counts, sizes = present.sum(axis=0), present.sum(axis=1)
    within = residuals - (np.bincount(actions, residuals) / counts)[actions]
    freedom = len(residuals) - len(counts)
    noise = (float(within @ within) + total) / (freedom + 1)

    centred = residuals - (np.bincount(rounds, residuals) / sizes)[rounds]
    moments = np.bincount(actions, centred)
    normal = np.diag(counts + 1e-9) - (present.T / sizes) @ present
    left = max(float(centred @ centred - moments @ np.linalg.solve(normal, moments)), 0.0)
    own = min((left + noise) / (max(freedom - len(sizes) + 1, 0) + 1), noise)
    own = max(own, (1 - MOST_SHARED) * noise)
    return own, noise - own
