"""What the critic says of the root's actions, corrected as far as whole returns show it wrong."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from gpvoc.arrays import Floats, Ints
from gpvoc.extensions.critic.learning.fitted_q import FittedQ
from gpvoc.extensions.critic.learning.returns import RETURNS_SHARE
from gpvoc.extensions.critic.learning.rounds import Results, action_values
from gpvoc.gp.surrogate import Surrogate

LEAST_DISTRUST, CHECKING_ROUNDS = 0.01, 32  # so many rounds of returns can show any critic wrong
ONWARD_DOUBT = 2.0  # errors along a line are counted as independent, and are not
FORECAST_DOUBT = 4.0  # the forecast for an action rests on about one in so many of its steps


def of_returns(returns: Results, size: int) -> Surrogate:
    """Without a critic."""
    if len(returns.values):
        return action_values(returns, np.zeros(size), RETURNS_SHARE)
    return of_guesses(np.zeros(size), 1.0)


def of_guesses(means: Floats, variance: float) -> Surrogate:
    return Surrogate.independent(means, variance, means, np.full(len(means), np.inf), variance)


def of_critic(critic: FittedQ, root: int, actions: Ints, told: Results | None) -> Surrogate:
    """A root action's samples are its data, and the doubt of the states they lead to is shared.

    Args:
        told: The returns that came without steps. None if the critic has no line from this root.
    """
    pairs, last, size = critic.pairs, critic.last, len(actions)
    choice_of = np.full(last.values.shape[1], -1)
    choice_of[actions] = np.arange(size)
    own = np.arange(pairs.first[root], pairs.first[root + 1])
    own = own[choice_of[pairs.action[own]] >= 0]
    tried = choice_of[pairs.action[own]]
    means, targets, errors = last.values[root, actions], np.zeros(size), np.full(size, np.inf)
    expected, share = means.copy(), pairs.chance[own] / pairs.counts[own]
    expected[tried], targets[tried] = last.expected[own], last.targets[own]
    errors[tried] = last.noise * share
    noise = last.noise * pairs.chance.mean() + 1e-3 * last.own
    surrogate = Surrogate.independent(expected, last.own, targets, errors, noise)

    kept, steps = last.own / (last.own + errors), np.flatnonzero(np.isin(pairs.of_step, own))
    rows = choice_of[pairs.steps.action[steps]]
    weights = critic.discount * kept[rows] / pairs.counts[pairs.of_step[steps]]
    after = pairs.steps.after[steps]
    arrivals = csr_array(
        (weights * last.doubts[after] ** 0.5, (rows, after)), (size, len(last.best))
    )
    unsure = critic.regression.own_variances(root)[actions] * (last.own + noise) * (1 - kept) ** 2
    taken = np.bincount(pairs.steps.action, minlength=len(choice_of))[actions]
    unsure += FORECAST_DOUBT * last.lucky / (1 + taken)
    covariance = ONWARD_DOUBT * (arrivals @ arrivals.T).toarray() + np.diag(unsure)
    surrogate = surrogate.plus(np.full(size, last.forgone[root]), covariance)
    split = critic.split
    if told is None or (count := len(split.parts) + len(told.values)) < 2:
        return surrogate
    # The critic has seen these steps already, so the returns count only as far as it is distrusted.
    distrust = max(critic.distrust, len(told.values) / count)
    if not distrust and count < CHECKING_ROUNDS * size:
        return surrogate
    returns, unseen = split.shrunk(critic.horizon)
    whole = Results(returns, choice_of[split.actions], split.rounds).joined(told)
    belief = surrogate.belief
    spectrum, vectors = np.linalg.eigh(belief.whole())
    doubt = vectors * spectrum.clip(min=0) ** 0.5
    among = RETURNS_SHARE * max(distrust, LEAST_DISTRUST) ** 2
    corrected = action_values(
        whole,
        (1 - distrust) * belief.means,
        among,
        doubt * (distrust * (1 - distrust)) ** 0.5,
    )
    corrected = replace(corrected, noise=noise + distrust * float(corrected.belief.noises[0]))
    left = (1 - distrust) * belief.whole() + distrust * unseen * np.eye(size)
    return corrected.plus(np.zeros(size), left)


def under_plan(
    surrogate: Surrogate, returns: Results, sign: int, choice: int, gain: float
) -> Surrogate:
    """A plan that starts with `choice` is sure of its `gain`, and no other action of as much.

    The others lose what the critic overrates the plan by, but keep what their best lines got.
    """
    gains, lines = sign * surrogate.belief.means, sign * returns.values
    floors = np.minimum(gains, lines.min(initial=gain))
    np.maximum.at(floors, returns.actions, lines)
    hopes = np.maximum(gains + min(gain - gains[choice], 0), floors)
    hopes = np.minimum(hopes, gain - 1e-9 * abs(gain) - 1e-200)
    hopes[choice] = gain
    return surrogate.plus(sign * (hopes - gains), np.zeros((len(gains), len(gains))))
