"""What the critic says of the root's actions, corrected as far as the rollouts show it wrong."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.gp.data import Inputs, Pooled, TrainingData, Units
from gpvoc.gp.learner import Learner
from gpvoc.gp.surrogate import Surrogate
from gpvoc.training.critic.fitted_q import LEAST_COVERED, SplitReturns
from gpvoc.training.critic.induction import FOLDS
from gpvoc.training.critic.replay import ReplayBuffer
from gpvoc.training.critic.rounds import Results, action_values

TRUSTED_R2 = 0.5  # at which a critic needs no other evidence
# The variance that is expected among actions, as a share of a result's: in plain returns, in the
# critic's errors on the first step, and in its errors after that.
RETURNS_SHARE, FIRST_SHARE, LATER_SHARE = 0.1, 0.01, 0.001
BIAS_SHARE = 0.01  # likewise in what random play adds to the values of best play
LEAST_NOVEL = 0.05  # the share of steps that is taken to be new to a critic, however many recur
JACKKNIFE_SHARE = 0.4  # it overstates the error, since each fold has chance that the others lack


class RootValues(NamedTuple):
    """A GP over the root's actions, and the held-out R² of the critic behind it, or 0.

    Attributes:
        plain: Whether plain returns count, so that playouts had better act alike.
        decisive: Whether the critic also accounts for most of how real returns differ. Its R² alone
            can be its agreement with itself.
    """

    surrogate: Surrogate
    r2: float = 0.0
    plain: bool = True
    decisive: bool = False


def root_values(
    learner: Learner,
    buffer: ReplayBuffer,
    split: SplitReturns | None,
    actions: list[int],
    told: list[tuple[int, float]],
) -> RootValues:
    """`told` has the choice and return of each result that came without its steps."""
    own, size = buffer.own.values(), len(actions)
    choices = [actions.index(rollout.actions[0]) for rollout in own]
    rounds = np.array([*(rollout.round for rollout in own), *range(-(2**40), len(told) - 2**40)])
    returns = Results(
        np.array([*(rollout.value for rollout in own), *(value for _, value in told)]),
        np.array([*choices, *(choice for choice, _ in told)], np.int64),
        rounds,
    )
    if split is None:
        if not len(rounds):
            return RootValues(_untrained(learner, np.zeros(size), 1.0, 1.0))
        return RootValues(action_values(learner, returns, np.zeros(size), RETURNS_SHARE))

    values = split.values[:, actions]
    mean, doubt = values.mean(axis=0), _jackknife(values)
    if len(own) < 2:
        spread = float(np.var([rollout.value for rollout in buffer.rollouts.values()])) + 1e-200
        prior = _untrained(learner, mean, FIRST_SHARE * spread, spread).plus(0 * mean, doubt)
        return RootValues(prior, split.r2, False, split.r2 >= TRUSTED_R2)

    near = returns._replace(values=np.r_[split.near, returns.values[len(own) :]])
    far = Results(split.far, returns.actions[: len(own)], rounds[: len(own)])
    # Where steps recur, the critic has averaged their errors already, and `far` only adds noise.
    novel = max(1 - split.covered, LEAST_NOVEL)
    errors = action_values(learner, far, 0 * mean, LATER_SHARE * novel).belief
    covariance = errors.block(np.arange(size)) + JACKKNIFE_SHARE * novel * doubt
    surrogate = action_values(learner, near, mean, FIRST_SHARE)
    surrogate = surrogate.plus(errors.means, covariance, errors.noises[0])
    if split.r2 >= TRUSTED_R2 or split.covered >= LEAST_COVERED:
        return RootValues(surrogate, split.r2, False, min(split.r2, split.explained) >= TRUSTED_R2)
    return RootValues(_steadied(learner, surrogate, returns), split.r2)


def _untrained(learner: Learner, mean: Floats, variance: float, noise: float) -> Surrogate:
    leaves = Inputs.of(np.zeros((len(mean), 0)), np.arange(len(mean)), mean)
    data = TrainingData(leaves.at(slice(0)), Pooled.single(np.zeros(0)))
    return Surrogate(learner.in_units(Units(0.0, variance**0.5)), data, leaves, noise)


def _jackknife(values: Floats) -> Floats:
    """The covariance of the folds' mean, shrunk towards equal and independent errors."""
    size = values.shape[1]
    doubt = (FOLDS - 1) * np.cov(values.T, bias=True).reshape(size, size)
    return (doubt + np.diag(doubt.diagonal() + doubt.diagonal().mean()) / 2) / 2


def _steadied(learner: Learner, surrogate: Surrogate, returns: Results) -> Surrogate:
    """Plain returns are those of random play, but where they agree with the critic they help."""
    belief, size = surrogate.belief, len(surrogate.leaves.offsets)
    spectrum, vectors = np.linalg.eigh(belief.block(np.arange(size)))
    contrasts = (vectors - vectors.mean(axis=0)) * spectrum.clip(min=0) ** 0.5
    plain = action_values(learner, returns, belief.means, BIAS_SHARE, contrasts)
    # The shift of the part that is not a bias: other labels, and no share in the common term.
    loadings = plain.leaves.loadings * (np.arange(plain.leaves.loadings.shape[1]) < size)
    unbiased = Inputs.of(plain.leaves.points, np.arange(size) + size, None, loadings)
    shift = plain.process.mean(unbiased) - plain.learner.units.location
    leaves = surrogate.leaves._replace(offsets=surrogate.leaves.offsets + shift)
    return replace(surrogate, leaves=leaves)
