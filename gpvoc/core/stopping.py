"""Whether more rollouts are worth their cost. One rollout's VOC understates that of several."""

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

MAX_ROLLOUTS = 128  # that the rule looks ahead, and that it waits for two results to differ
RESULTS_TO_BE_SURE = 32  # the most that a learnt prior needs before its confidence counts
RIVALS = 4  # root actions that are tried against the best one


class Learning(NamedTuple):
    """How much a prior has yet to learn.

    Attributes:
        scale: The spread of the results; None until two have differed.
        unknowns: About how many values it has to learn from; 0 if it has nothing to learn.
        ready: False if it is not to be believed yet, however many results it has.
        price: The units of cost that one rollout takes.
    """

    scale: float | None
    unknowns: float
    ready: bool = True
    price: float = 1.0


def rollouts_to_learn(learning: Learning, cost: float) -> float:
    """Return how many rollouts a learnt prior needs before it may end a search.

    Fitted to few returns, it is too sure of itself. Regret falls about as scale / n, so the best n
    grows as √(scale / cost); a part of that is spent before the prior is believed.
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
    # Below a chance, no single leaf can change the decision, so the k rollouts are spread out.
    view = state.dense(SHORTLIST)
    values, covariances = linearise(view.tree, view.means, view.covariance)
    best, *rivals = np.argsort(-values)[: RIVALS + 1]
    for rival in rivals:
        lead, link = values[best] - values[rival], covariances[:, best] - covariances[:, rival]
        if _testing_pays(lead, link, view.covariance, view.noise, view.allowed, cost):
            return True
    return False


def repeats_pay(log_voc: Callable[[int], float], noisy: bool, cost: float) -> bool:
    """Return whether 1, 2, 4 or more rollouts at one leaf gain more than they cost.

    Args:
        log_voc: Gives the highest log VOC of so many rollouts at one leaf.
        noisy: Whether a repeat can tell more than one rollout.
    """
    log_cost = math.log(cost) if cost else -math.inf
    counts = [2**i for i in range(MAX_ROLLOUTS.bit_length())] if noisy else [1]
    return any(log_voc(count) > log_cost + math.log(count) for count in counts)


@compiled
def _testing_pays(
    lead: float, link: Floats, covariance: Floats, noise: Floats, allowed: Mask, cost: float
) -> bool:
    """Plan rollouts greedily to test a lead whose covariance with the leaves is `link`."""
    link, variances = link.copy(), np.diag(covariance).copy()
    factor, spread = np.zeros((MAX_ROLLOUTS, len(link))), 0.0
    for k in range(MAX_ROLLOUTS):
        total = np.maximum(variances, 0) + noise + JITTER * np.diag(covariance) + 1e-300
        leaf = np.argmax(allowed * link**2 / total)
        scale = 1 / math.sqrt(total[leaf])
        factor[k] = (covariance[leaf] - factor[:, leaf].copy() @ factor) * scale
        step = link[leaf] * scale
        link -= step * factor[k]
        variances -= factor[k] ** 2
        spread = math.hypot(spread, step)
        if spread and spread * loss(lead / spread) > cost * (k + 1):
            return True
    return False
