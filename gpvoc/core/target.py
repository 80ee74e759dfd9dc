"""An improved policy, for a policy network to be trained on and for self-play to sample from.

Let the actions' values have the posterior means Q, and errors of deviation s. Were those errors
Gumbel, action a would be the best with the probability

    p(a) ∝ exp(Q(a) / T),   T = s √6 / π.

That is a smooth form of Thompson sampling. It maximises J(π) = E_π[Q] + T H(π), in which the
entropy H rewards exploring for as long as there is doubt. The target goes half the way there from
the network's own policy π₀. That has been trained on earlier targets, so one search's errors are
averaged with theirs:

    π(a) ∝ √(π₀(a) p(a)).

Since J(π) is a constant less T KL(π ‖ p), and that divergence falls all along this way, J(π) is
never below J(π₀). As the search grows sure, T falls to 0 and π becomes greedy. Q and T have the
same units, so π has none.

An action that is proven not to be the best is left out, as Thompson sampling would leave it.
"""

import math

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.compiling import in_place
from gpvoc.core.recommendation import Inflation

# A learnt posterior is too sure, so s is that of the wider mixture which `prob_best` is drawn from.
WIDENING = math.sqrt(1 + Inflation().share * (np.square(Inflation().factor) - 1))
TEMPERATURE = WIDENING * math.sqrt(6) / math.pi  # for each unit of the posterior's deviation


@in_place
def improved_policy(
    logits: Floats, means: Floats, variances: Floats, low: float, high: float, policy: Floats
) -> None:
    """Write the target into `policy`. Arrays are `[actions]`, and a logit of -inf rules one out.

    One deviation serves for all actions: the root mean square of those that are not proven. With
    its own, an action would gain by not having been looked at.

    Args:
        low: With `high`, the bounds of the return.
    """
    best = -np.inf
    proven = -np.inf
    total = 0.0
    unproven = 0
    for action in range(len(means)):
        if logits[action] > -np.inf:
            best = max(best, means[action])
            total += variances[action]
            if variances[action]:
                unproven += 1
            else:
                proven = max(proven, means[action])
    temperature = TEMPERATURE * math.sqrt(total / max(unproven, 1))
    highest = -np.inf
    for action in range(len(means)):
        policy[action] = logits[action] / 2
        if unproven and variances[action] == 0 and means[action] <= low:
            policy[action] = -np.inf  # a proven loss, even if all else looks as bad
        elif logits[action] > -np.inf and means[action] < best:
            beaten = variances[action] == 0 and means[action] < proven
            if beaten or proven >= high:
                policy[action] = -np.inf
            else:
                policy[action] -= (best - means[action]) / temperature / 2
        highest = max(highest, policy[action])
    total = 0.0
    for action in range(len(means)):
        policy[action] = math.exp(policy[action] - highest)
        total += policy[action]
    for action in range(len(means)):
        policy[action] /= total


def unguided_policy(means: Floats, errors: Floats) -> Floats:
    """Return the target of a search that has no logits, as if they were all equal."""
    policy = np.empty(len(means))
    improved_policy(
        np.zeros(len(means)), np.array(means, np.float64), errors**2, -np.inf, np.inf, policy
    )
    return policy
