"""How sure a decision is: draws from the posterior, backed up to the root."""

from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import Leaves
from gpvoc.core.voc import psi

MOST_DRAWS, LEAST_DRAWS, DRAW_WORK = 2048, 256, 2**19


class RootDraws(NamedTuple):
    """`[actions, draws]` of each root action's value, for its player.

    Attributes:
        posterior: From the GP as it is. Their means are the dynamic values ψ.
        doubted: From a scale mixture of it, which has heavier tails.
    """

    posterior: Floats
    doubted: Floats


def root_draws(leaves: Leaves, rng: np.random.Generator) -> RootDraws:
    if (own := leaves.own_draws(rng)) is not None:
        return RootDraws(own, own)
    beliefs, tree, doubt, parts = leaves.beliefs(), leaves.tree, leaves.doubt(), []
    for belief in beliefs:
        focus = KnowledgeState(tree, belief, rng).focus(leaves.drawn, leaves.drawn)
        count = int(np.clip(DRAW_WORK // len(focus.tree.kind), LEAST_DRAWS, MOST_DRAWS))
        draws = psi.draw_leaves(focus.means, focus.covariance, rng, count // len(beliefs))
        values = np.stack([psi.optimal_values(focus.tree, draws)] * 2)
        if belief.learnt:
            means, factors = focus.means[:, None], doubt[np.array(focus.leaves, np.int64), None]
            doubted = leaves.doubted(draws.shape[1])
            widened = means + factors * (draws.compress(doubted, axis=1) - means)
            values[1][:, doubted] = psi.optimal_values(focus.tree, widened)
        parts.append(values)
    return RootDraws(*map(leaves.as_returns, np.concatenate(parts, axis=-1)))


def prob_best(leaves: Leaves, draws: RootDraws, rng: np.random.Generator) -> Floats:
    """`[actions]`."""
    return psi.probability_best(leaves.under_proofs(draws.doubted, rng))
