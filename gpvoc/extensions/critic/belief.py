"""What is believed of the root's actions, apart from the returns of fresh rollouts."""

import numpy as np
from scipy.sparse import csr_array

from gpvoc.arrays import Floats, Ints
from gpvoc.extensions.critic.learning.fitted_q import FittedQ
from gpvoc.gp.surrogate import Surrogate

FORECAST_INFLATION = 4.0  # the forecast for an action rests on about one in so many of its steps


def of_guesses(means: Floats, variance: float) -> Surrogate:
    """Return independent normal values without data."""
    return Surrogate.independent(means, variance, means, np.full(len(means), np.inf), variance)


def of_critic(critic: FittedQ, root: int, actions: Ints, continuation: Floats) -> Surrogate:
    """Return the critic's own belief, where actions share the errors of states that both reach."""
    pairs = critic.pairs
    last = critic.last
    size = len(actions)
    choice_of = np.full(last.values.shape[1], -1)
    choice_of[actions] = np.arange(size)
    own = np.arange(pairs.first[root], pairs.first[root + 1])
    own = own[choice_of[pairs.action[own]] >= 0]
    tried = choice_of[pairs.action[own]]
    expected = last.values[root, actions]
    targets = np.zeros(size)
    errors = np.full(size, np.inf)
    expected[tried], targets[tried] = last.expected[own], last.targets[own]
    errors[tried] = last.noise * pairs.chance[own] / pairs.counts[own]
    noise = last.noise * pairs.chance.mean() + 1e-3 * last.own
    surrogate = Surrogate.independent(expected, last.own, targets, errors, noise)
    kept, steps = last.own / (last.own + errors), np.flatnonzero(np.isin(pairs.of_step, own))
    rows, after = choice_of[pairs.steps.action[steps]], pairs.steps.after[steps]
    weights = critic.discount * kept[rows] * pairs.shares[steps]
    loadings = csr_array(
        (weights * last.variances[after] ** 0.5, (rows, after)), (size, len(last.best))
    )
    scatter = last.own + np.minimum(errors, noise)  # of a target about the GP
    apart = critic.regression.own_variances(root)[actions] * scatter * (1 - kept) ** 2
    taken = np.bincount(pairs.steps.action, minlength=len(choice_of))[actions]
    apart += FORECAST_INFLATION * last.luck_variance / (1 + taken)
    covariance = (loadings @ loadings.T).toarray() + np.diag(apart)
    return surrogate.plus(last.forgone[root] * continuation, covariance)


def continuation_probabilities(critic: FittedQ, root: int, actions: Ints) -> Floats:
    """Return the probability that more steps follow each action; 1 for one that is untried."""
    pairs, shares = critic.pairs, np.ones(critic.last.values.shape[1])
    own = slice(pairs.first[root], pairs.first[root + 1])
    live = (pairs.states.signs[pairs.steps.after] != 0) & (critic.horizon > 1)
    shares[pairs.action[own]] = pairs.mean(live)[own]
    return shares[actions]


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
    return surrogate.plus(sign * (values - gains), np.zeros((len(gains), len(gains))))
