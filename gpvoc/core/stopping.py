"""Whether more rollouts are worth their cost.

The paper stops when no single rollout has a value of computation above its cost. That stops too
early, since one noisy result can rarely change the decision even where several could. So a search
goes on as long as, for some k up to `MAX_ROLLOUTS`,

    VOC(k more rollouts) > k cost.

Without chance or an opponent, the k rollouts are taken to be at one leaf, and their VOC-φ is exact.
Otherwise they are spread over the leaves, to test the best root action against a close rival.

A prior that is learnt from few results is too sure of itself, so it needs some number of them
before it may end a search at all.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Mask
from gpvoc.compiling import compiled
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.voc.clark import linearise
from gpvoc.core.voc.normal import loss
from gpvoc.core.voc.shortlist import SHORTLIST
from gpvoc.gp.process import JITTER

# The rule looks at most this many rollouts ahead. It also waits so long for two results to differ.
MAX_ROLLOUTS = 128
# A learnt prior never needs more results than this before its confidence may end a search.
RESULTS_TO_BE_SURE = 32
# The best root action is tested against this many of the next best.
RIVALS = 4


class Learning(NamedTuple):
    """How much a prior has yet to learn.

    Attributes:
        scale: The spread of the results; None until two have differed.
        unknowns: About how many unknown values there are, such as the number of leaves. It is 0 if
            the prior was given, and so has nothing to learn.
        ready: False if it is not to be believed yet, however many results it has.
        price: The units of cost that one rollout takes.
    """

    scale: float | None
    unknowns: float
    ready: bool = True
    price: float = 1.0


def rollouts_to_learn(learning: Learning, cost: float) -> float:
    """Return how many rollouts a learnt prior needs before it may end a search.

    Regret falls about as scale / n after n rollouts, so the n that minimises regret plus cost is
    about √(scale / cost). Half of that is spent before the prior is believed, though never fewer
    than 4 rollouts, nor many more than two for each unknown.
    """
    if not learning.ready:
        return math.inf
    if not learning.unknowns:
        return 0
    if learning.scale is None:
        return MAX_ROLLOUTS
    affordable = 0.5 * math.sqrt(learning.scale / cost / learning.price) if cost else math.inf
    return min(max(affordable, 4), 2 * learning.unknowns + 8)


def rollouts_to_be_sure(learning: Learning) -> float:
    """Return how many results a learnt prior needs before its confidence may end a search.

    With one result at each leaf, noise cannot be told from the differences among them.
    """
    if not learning.ready:
        return math.inf
    if not learning.unknowns:
        return 0
    if learning.scale is None:
        return MAX_ROLLOUTS
    return min(2 * learning.unknowns + 8, RESULTS_TO_BE_SURE)


def worth(state: KnowledgeState, cost: float) -> bool:
    """Return whether, for some k, k more rollouts are expected to gain more than k times `cost`."""
    if state.tree.deterministic:
        noisy = bool(state.belief.noises.any())
        return repeats_pay(lambda repeats: state.dense().best_by_phi(repeats)[1], noisy, cost)
    # Below a chance node or an opponent, one leaf alone can rarely change the decision, so the k
    # rollouts are spread over several.
    view = state.dense(SHORTLIST)
    values, covariances = linearise(view.tree, view.means, view.covariance)
    best, *rivals = np.argsort(-values)[: RIVALS + 1]
    for rival in rivals:
        lead = values[best] - values[rival]
        lead_covariance = covariances[:, best] - covariances[:, rival]
        if _testing_pays(lead, lead_covariance, view.covariance, view.noise, view.allowed, cost):
            return True
    return False


def repeats_pay(log_voc: Callable[[int], float], noisy: bool, cost: float) -> bool:
    """Return whether 1, 2, 4 or more rollouts at one leaf gain more than they cost.

    Args:
        log_voc: Gives the highest log VOC of a given number of rollouts at one leaf.
        noisy: Whether a repeat can tell more than one rollout.
    """
    log_cost = math.log(cost) if cost else -math.inf
    counts = [2**i for i in range(MAX_ROLLOUTS.bit_length())] if noisy else [1]
    return any(log_voc(count) > log_cost + math.log(count) for count in counts)


@compiled
def _testing_pays(
    lead: float,
    lead_covariance: Floats,
    covariance: Floats,
    noise: Floats,
    allowed: Mask,
    cost: float,
) -> bool:
    """Return whether some number of rollouts that test one action's lead would repay their cost.

    Let D be the best action's value less a rival's. Rollouts are planned one at a time, each at the
    leaf that most reduces the variance of D. If the first k of them would move the mean of D with
    the standard deviation s, their value of computation is

        s loss(lead / s).

    After each, the covariances are updated as in `gp/belief.py`, with the vectors b kept as the
    rows of `factor`, so that the whole matrix is never changed.

    Args:
        lead: The present mean of D.
        lead_covariance: `[m]` the covariance of D with each leaf.
    """
    lead_covariance = lead_covariance.copy()
    variances = np.diag(covariance).copy()
    factor = np.zeros((MAX_ROLLOUTS, len(lead_covariance)))
    s = 0.0
    for k in range(MAX_ROLLOUTS):
        result_variances = np.maximum(variances, 0) + noise + JITTER * np.diag(covariance) + 1e-300
        leaf = np.argmax(allowed * lead_covariance**2 / result_variances)
        gain = 1 / math.sqrt(result_variances[leaf])
        factor[k] = (covariance[leaf] - factor[:, leaf].copy() @ factor) * gain
        step = lead_covariance[leaf] * gain
        lead_covariance -= step * factor[k]
        variances -= factor[k] ** 2
        s = math.hypot(s, step)
        if s and s * loss(lead / s) > cost * (k + 1):
            return True
    return False
