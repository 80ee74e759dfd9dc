"""What the critic believes of the root's actions: the μ and K of the model in `audit.py`.

Before its own samples count, an action's value has the critic's regression r(a) as its mean, and
the variance v of a pair's own term. Its mean Bellman target t(a) has a sampling variance n(a),
which is infinite if the action is untried. With the weight w(a) = v / (v + n(a)),

    μ(a)    = r(a) + w(a) · (t(a) − r(a)) + c(a) · b
    K(a, a′) = Σₓ L(a, x) · L(a′, x) + [a = a′] · d(a)
    L(a, x) = discount · w(a) · P(x | a) · sd(x)
    d(a)    = (1 − w(a)) · v + (1 − w(a))² · Var r(a) + Var forecast(a).

Here b is what mixing the best value with the mean has taken from later stages, and c(a) is the
probability that there are later steps. Actions that reach the same state x share the error of its
value, whose standard deviation is sd(x).

K is kept as its diagonal and its loadings, so the work is linear in the number of actions.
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

FORECAST_INFLATION = 4.0  # the forecast for an action rests on about one in so many of its steps


class Estimates(NamedTuple):
    """Estimates of the `values` of some `actions`, with the covariance of their `errors`."""

    actions: Ints
    values: Floats
    errors: Floats


NO_ESTIMATES = Estimates(np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 0)))


class ActionPrior(NamedTuple):
    """A normal distribution of the values of `m` root actions.

    Attributes:
        variances: `[m]` of the term that each action shares with no other.
        loadings: `[m, r]` on the standard normal terms that they share.
        continuation: `[m]` the probability that more steps follow each.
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

        The estimates' errors are further terms, on which the data load and the leaves do not.
        """
        size = len(self.means)
        errors = square_root(estimates.errors) if len(estimates.actions) else estimates.errors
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
    """Return a learner with nothing to learn, which takes longer to build than to copy."""
    return Learner(ActionModel(Columns([]), None, Hyperprior(0.0, [Effect(0.0)], (1.0, 0.0), 0.0)))


def of_guesses(means: Floats, variance: float) -> ActionPrior:
    """Return independent values that all have one variance, for when no critic knows the root."""
    size = len(means)
    return ActionPrior(means, np.full(size, variance), np.zeros((size, 0)), np.ones(size), variance)


class Root(NamedTuple):
    """The root, as a critic has numbered it.

    Attributes:
        actions: `[m]` the critic's numbers for the root's actions.
        pairs: Those of the root's pairs, and `tried` the place of each one's action among the `m`.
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


def of_critic(root: Root) -> ActionPrior:
    """Return the critic's own belief about the root's actions, by the equations above."""
    critic, state, actions, own, tried = root
    pairs = critic.pairs
    last = critic.last
    size = len(actions)

    errors = np.full(size, np.inf)
    errors[tried] = last.noise * pairs.chance[own] / pairs.counts[own]
    weights = last.own / (last.own + errors)
    means = last.values[state, actions]
    means[tried] = last.expected[own] + weights[tried] * (last.targets[own] - last.expected[own])
    continuation = np.ones(size)
    goes_on = (pairs.states.signs[pairs.steps.after] != 0) & (critic.horizon > 1)
    continuation[tried] = pairs.mean(goes_on)[own]
    means += last.forgone[state] * continuation

    noise = last.noise * pairs.chance.mean() + 1e-3 * last.own
    scatter = last.own + np.minimum(errors, noise)  # of a target about the regression
    of_regression = critic.regression.own_variances(state)[actions] * scatter
    taken = np.bincount(pairs.steps.action, minlength=last.values.shape[1])[actions]
    of_forecast = FORECAST_INFLATION * last.luck_variance / (1 + taken)
    left = np.maximum(1 - weights, 1e-12)  # no variance is quite 0
    variances = left * last.own + left**2 * of_regression + of_forecast

    steps = np.flatnonzero(np.isin(pairs.of_step, own))
    rows = tried[np.searchsorted(own, pairs.of_step[steps])]
    after = pairs.steps.after[steps]
    entries = critic.discount * weights[rows] * pairs.shares[steps] * last.variances[after] ** 0.5
    unshared, loadings = _split(csc_array((entries, (rows, after)), (size, len(last.best))))
    return ActionPrior(means, variances + unshared, loadings, continuation, noise)


def _split(loadings: csc_array) -> tuple[Floats, Floats]:
    """Return the variances from terms that only one row loads on, and loadings on all others."""
    loadings.eliminate_zeros()
    users = np.diff(loadings.indptr)
    alone = np.repeat(users == 1, users)
    size = loadings.shape[0]
    variances = np.bincount(loadings.indices[alone], loadings.data[alone] ** 2, size).astype(float)
    shared = loadings[:, np.flatnonzero(users > 1)].toarray()
    return variances, square_root(shared @ shared.T) if shared.shape[1] > size else shared


def still_unknown(root: Root) -> Floats:
    """Return how much more is left to learn after each root action than after the average one.

    It is the exploration bonus of the states that follow, in units of return.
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
    # Among values that are equal and certain, it must still be more than a rounding error.
    most = max(float(values.variances.mean()) ** 0.5, 1e-9 * float(np.abs(values.means).max()))
    largest = float(np.abs(credit).max())
    return _shifted(surrogate, credit * most / largest if largest > most else credit)


def under_plan(
    surrogate: Surrogate, best: Floats, sign: int, choice: int, gain: float
) -> Surrogate:
    """Return the belief in which a plan's first `choice` is sure of its `gain`, and the best.

    The others lose what the critic overrates the plan by, but keep the `best` gains that they got.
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
