"""What the critic believes of the root's actions: the μ and K of the model in `audit.py`.

Before its own samples count, an action's value has the mean r(a) and the variance v. In the terms
of `learning/induction.py`, r is f + g and v is the variance of h. The action's mean Bellman target
t(a) has a sampling variance n(a), which is infinite if the action is untried. With the weight w(a)
= v / (v + n(a)),

    μ(a)     = r(a) + w(a) · (t(a) − r(a)) + c(a) · b
    K(a, a′) = Σₓ L(a, x) · L(a′, x) + [a = a′] · d(a)
    L(a, x)  = discount · w(a) · P(x | a) · sd(x)
    d(a)     = (1 − w(a)) · v + (1 − w(a))² · Var r(a) + Var forecast(a).

Here c(a) is the probability that more steps follow the action. The critic's back-ups mix the best
value with the mean, and b gives back what that has taken from the later steps. Actions that reach
the same state x share the error of its value, whose standard deviation is sd(x). The last term of d
is the error of the factored model's forecast (`learning/factored.py`).

K is kept as its diagonal d and its loadings L, so the work is linear in the number of actions.

The functions at the end of the module shift the posterior's means for the decision.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csc_array
from torch import Tensor

from gpvoc.arrays import Floats, Ints
from gpvoc.extensions.critic.learning.fitted_q import FittedQ
from gpvoc.gp.columns import Columns
from gpvoc.gp.data import Inputs, Pooled, TrainingData, Units
from gpvoc.gp.kernels import Effect
from gpvoc.gp.learner import Learner
from gpvoc.gp.model import Encoded, Hyperprior, Model
from gpvoc.gp.surrogate import Surrogate, square_root
from gpvoc.problem.graph import Graph

# An action's forecast rests on only about one in this many of the steps that took the action.
FORECAST_INFLATION = 4.0


class Estimates(NamedTuple):
    """Estimates of the `values` of some `actions`, with the covariance of their `errors`."""

    actions: Ints
    values: Floats
    errors: Floats


NO_ESTIMATES = Estimates(np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 0)))


class ActionPrior(NamedTuple):
    """A normal distribution of the values of `m` root actions.

    Its covariance is diag(variances) + loadings · loadingsᵀ.

    Attributes:
        means: `[m]` μ.
        variances: `[m]` the variance of the term that each action shares with no other.
        loadings: `[m, r]` the actions' weights on `r` standard normal terms that they share.
        continuation: `[m]` c, the probability that more steps follow each action.
        noise: The variance of one more sample of an action.
    """

    means: Floats
    variances: Floats
    loadings: Floats
    continuation: Floats
    noise: float

    def covariance(self, actions: Ints) -> Floats:
        """Return the covariance among some distinct actions."""
        loadings = self.loadings[actions]
        return loadings @ loadings.T + np.diag(self.variances[actions])

    def surrogate(self, estimates: Estimates = NO_ESTIMATES) -> Surrogate:
        """Return the GP with this prior, whose leaves are the actions and whose data are estimates.

        The estimates' errors are correlated, so they cannot be the GP's noise. They enter as
        further standard normal terms, on which the data have loadings and the leaves have none.
        """
        size = len(self.means)
        errors = estimates.errors
        if len(estimates.actions):
            errors = square_root(errors)
        loadings = np.hstack([self.loadings, np.zeros((size, errors.shape[1]))])
        leaves = Inputs.of(np.zeros((size, 0)), np.arange(size), self.means, loadings)
        inputs = leaves.at(estimates.actions)
        inputs = inputs._replace(loadings=np.hstack([self.loadings[estimates.actions], errors]))
        data = TrainingData(inputs, Pooled.single(estimates.values), exact=True)
        usual = float(self.variances.mean())
        learner = _action_learner().in_units(Units(0.0, usual**0.5))
        learner.model.own_variances = torch.from_numpy(np.r_[self.variances / usual, 1.0])
        return Surrogate(learner, data, leaves, self.noise)


class ActionModel(Model):
    """A GP in which each action has a term of its own, of a variance of its own.

    Attributes:
        own_variances: `[m + 1]` by label, in standard units. The last is for any unknown input.
    """

    own_variances: Tensor

    def covariance(self, a: Encoded, b: Encoded, diag: bool = False) -> Tensor:
        own = self.own_variances[a.labels.clamp(min=-1)]
        if diag:
            return super().covariance(a, b, diag) + (own * (a.labels == b.labels))[..., 0]
        return super().covariance(a, b, diag) + own * (a.labels == b.labels.mT)


@cache
@torch.inference_mode(False)
def _action_learner() -> Learner:
    """Return a learner that has no hyperparameters. It is cached, since building one is slow."""
    return Learner(ActionModel(Columns([]), None, Hyperprior(0.0, [Effect(0.0)], (1.0, 0.0), 0.0)))


def independent_prior(means: Floats, variance: float) -> ActionPrior:
    """Return independent values that all have one variance, for when no critic knows the root."""
    size = len(means)
    return ActionPrior(means, np.full(size, variance), np.zeros((size, 0)), np.ones(size), variance)


class Root(NamedTuple):
    """The root's state and its `m` actions, as a critic has numbered them.

    Attributes:
        actions: `[m]` the critic's number for each of the root's actions.
        pairs: The critic's numbers for the pairs of the root and an action that has been tried.
        tried: For each of those pairs, the position of its action among the `m`.
    """

    critic: FittedQ
    state: int
    actions: Ints
    pairs: Ints
    tried: Ints

    @classmethod
    def find(cls, critic: FittedQ | None, graph: Graph) -> "Root | None":
        """Return a graph's root, or None if there is no critic that has been fitted to it."""
        state = critic.states.find(graph.states[0]) if critic else None
        if critic is None or state is None or state >= len(critic.last.values):
            return None
        names = ((action, graph.sign[0]) for action in graph.actions[0])
        actions = np.array([critic.actions.find(name) for name in names])
        place = np.full(critic.last.values.shape[1], -1)
        place[actions] = np.arange(len(actions))
        pairs = np.arange(critic.pairs.first[state], critic.pairs.first[state + 1])
        tried = place[critic.pairs.action[pairs]]
        return cls(critic, state, actions, pairs[tried >= 0], tried[tried >= 0])

    def only_waits(self, choice: int) -> bool:
        """Return whether no sample of a root action has had a reward or has ended the episode."""
        pairs = self.critic.pairs
        eventful = (pairs.steps.reward != 0) | (pairs.states.signs[pairs.steps.after] == 0)
        return not pairs.mean(eventful)[self.pairs[self.tried == choice]].any()


def critic_prior(root: Root) -> ActionPrior:
    """Return the critic's own belief about the root's actions, by the equations above."""
    critic, state, actions, own, tried = root
    pairs = critic.pairs
    last = critic.last
    size = len(actions)

    # The means μ. `errors` is n(a), and `weights` is w(a).
    errors = np.full(size, np.inf)
    errors[tried] = last.noise * pairs.chance[own] / pairs.counts[own]
    weights = last.own / (last.own + errors)
    means = last.values[state, actions]
    means[tried] = last.expected[own] + weights[tried] * (last.targets[own] - last.expected[own])
    continuation = np.ones(size)
    goes_on = (pairs.states.signs[pairs.steps.after] != 0) & (critic.horizon > 1)
    continuation[tried] = pairs.mean(goes_on)[own]
    means += last.mixing_loss[state] * continuation

    # The diagonal d. `scatter` is the variance of a target about the regression.
    noise = last.noise * pairs.chance.mean() + 1e-3 * last.own
    scatter = last.own + np.minimum(errors, noise)
    of_regression = critic.regression.own_variances(state)[actions] * scatter
    taken = np.bincount(pairs.steps.action, minlength=last.values.shape[1])[actions]
    of_forecast = FORECAST_INFLATION * last.control_variance / (1 + taken)
    left = np.maximum(1 - weights, 1e-12)  # no variance is quite 0
    variances = left * last.own + left**2 * of_regression + of_forecast

    # The loadings L. A state that only one action reaches adds to the diagonal instead.
    steps = np.flatnonzero(np.isin(pairs.of_step, own))
    rows = tried[np.searchsorted(own, pairs.of_step[steps])]
    after = pairs.steps.after[steps]
    entries = critic.discount * weights[rows] * pairs.shares[steps] * last.variances[after] ** 0.5
    unshared, loadings = _split(csc_array((entries, (rows, after)), (size, len(last.best))))
    return ActionPrior(means, variances + unshared, loadings, continuation, noise)


def _split(loadings: csc_array) -> tuple[Floats, Floats]:
    """Return a diagonal and dense loadings that give the same covariance as sparse `loadings`.

    A column with one entry goes into the diagonal. If more columns than rows remain, they are
    replaced by a square root of their covariance.
    """
    loadings.eliminate_zeros()
    users = np.diff(loadings.indptr)
    alone = np.repeat(users == 1, users)
    size = loadings.shape[0]
    variances = np.bincount(loadings.indices[alone], loadings.data[alone] ** 2, size).astype(float)
    shared = loadings[:, np.flatnonzero(users > 1)].toarray()
    if shared.shape[1] > size:
        shared = square_root(shared @ shared.T)
    return variances, shared


def onward_bonuses(root: Root) -> Floats:
    """Return how much more is left to learn after each root action than after the average one.

    It is the exploration bonus of the states that follow, less its mean over the tried actions, in
    units of return. It is 0 for an untried action.
    """
    onward = root.critic.exploration.onward[root.pairs]
    unknown = np.zeros(len(root.actions))
    if len(onward):
        unknown[root.tried] = root.critic.scale * (onward - onward.mean())
    return unknown


def with_credit(surrogate: Surrogate, credit: Floats) -> Surrogate:
    """Return the belief with a credit for what later searches may learn after each action.

    The search goes on after the move, so an action is worth its dynamic value ψ and not only its
    static value φ. Walking into a trap forfeits that difference, although both may look alike now.
    No more can be learnt than is uncertain, so the credit is scaled down to at most the usual
    standard deviation of an action's value. It therefore never overturns a clear lead.
    """
    values = surrogate.belief
    # Where the values are equal and certain, the credit must still exceed a rounding error.
    most = max(float(values.variances.mean()) ** 0.5, 1e-9 * float(np.abs(values.means).max()))
    largest = float(np.abs(credit).max())
    return _shifted(surrogate, credit * most / largest if largest > most else credit)


def under_plan(
    surrogate: Surrogate, best: Floats, sign: int, choice: int, gain: float
) -> Surrogate:
    """Return the belief, shifted so that a plan's first action has the plan's gain and is the best.

    If the critic overrates that action, the others are lowered by as much. But none goes below the
    best gain that it has had. One without a result does not go below the least of those best gains,
    unless the critic already put it there. Last, all others are held just under the plan's gain.

    Args:
        best: `[m]` the best gain that each action has had, or -inf if it has no result.
        choice: The plan's first action.
        gain: The plan's return for the root's player.
    """
    gains = sign * surrogate.belief.means
    floors = np.maximum(best, np.minimum(gains, best[best > -np.inf].min(initial=gain)))
    values = np.maximum(gains + min(gain - gains[choice], 0), floors)
    values = np.minimum(values, gain - 1e-9 * abs(gain) - 1e-200)
    values[choice] = gain
    return _shifted(surrogate, sign * (values - gains))


def _shifted(surrogate: Surrogate, shifts: Floats) -> Surrogate:
    leaves = surrogate.leaves
    return replace(surrogate, leaves=leaves._replace(offsets=leaves.offsets + shifts))
