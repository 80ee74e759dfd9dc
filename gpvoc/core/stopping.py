"""Whether more rollouts are worth their cost. One rollout's VOC understates that of several."""

import math

import numpy as np

from gpvoc.arrays import Floats, Mask, compiled
from gpvoc.core.knowledge import SHORTLIST, KnowledgeState
from gpvoc.core.voc.clark import linearise
from gpvoc.core.voc.normal import loss
from gpvoc.gp.model import JITTER

MOST_ROLLOUTS = 128  # that the average looks ahead
LEAST_IF_ALL_EQUAL = 128
RIVALS = 4  # root actions that are tried against the best one


def rollouts_to_learn(scale: float | None, leaves: float, cost: float) -> float:
    """How many rollouts a learnt prior needs before it may end a search.

    Fitted to few returns, it is too sure of itself. Regret falls about as scale / n, so the best n
    grows as √(scale / cost); a part of that is spent before the prior is believed.
    """
    if scale is None:
        return LEAST_IF_ALL_EQUAL
    affordable = 0.5 * math.sqrt(scale / cost) if cost else math.inf
    return min(max(affordable, 4), 2 * leaves + 8)


def log_of(cost: float) -> float:
    return math.log(cost) if cost else -math.inf


def worth(state: KnowledgeState, cost: float) -> bool:
    """Whether, for some k, k more rollouts are expected to gain more than k times `cost`."""
    if state.deterministic:
        doublings = MOST_ROLLOUTS.bit_length() if state.noisy else 1
        return any(state.best_phi(2**i)[1] > log_of(2**i * cost) for i in range(doublings))

    # Below a chance, no single leaf can change the decision, so the k rollouts are spread out.
    focus = state.focus(SHORTLIST)
    values, covariances = linearise(*focus[:3])
    best, *rivals = np.argsort(-values)[: RIVALS + 1]
    return any(
        _pays(
            values[best] - values[rival],
            covariances[:, best] - covariances[:, rival],
            focus.covariance,
            focus.noise,
            focus.allowed,
            cost,
        )
        for rival in rivals
    )


@compiled
def _pays(
    lead: float, link: Floats, covariance: Floats, noise: Floats, allowed: Mask, cost: float
) -> bool:
    """Plan rollouts greedily to test a lead whose covariance with the leaves is `link`."""
    link, variances = link.copy(), np.diag(covariance).copy()
    taught, spread = np.zeros((MOST_ROLLOUTS, len(link))), 0.0
    for k in range(MOST_ROLLOUTS):
        total = np.maximum(variances, 0) + noise + JITTER * np.diag(covariance) + 1e-300
        leaf = np.argmax(allowed * link**2 / total)
        scale = 1 / math.sqrt(total[leaf])
        taught[k] = (covariance[leaf] - taught[:, leaf].copy() @ taught) * scale
        step = link[leaf] * scale
        link -= step * taught[k]
        variances -= taught[k] ** 2
        spread = math.hypot(spread, step)
        if spread and spread * loss(lead / spread) > cost * (k + 1):
            return True
    return False
