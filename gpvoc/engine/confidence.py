"""How sure a decision is: draws from the posterior, backed up to the root."""

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.frontiers.leaves import Leaves
from gpvoc.policies.knowledge import KnowledgeState
from gpvoc.voc import psi

MOST_DRAWS, LEAST_DRAWS, DRAW_WORK = 2048, 256, 2**19


def root_draws(leaves: Leaves, rng: np.random.Generator) -> Floats:
    """`[actions, draws]` of each root action's value, for its player."""
    beliefs, tree, values = leaves.beliefs(), leaves.tree, []
    for belief in beliefs:
        focus = KnowledgeState(tree, belief, rng).focus(leaves.drawn, leaves.drawn)
        count = int(np.clip(DRAW_WORK // len(focus.tree.kind), LEAST_DRAWS, MOST_DRAWS))
        draws = psi.draw_leaves(focus.means, focus.covariance, rng, count // len(beliefs))
        values.append(psi.optimal_values(focus.tree, draws))
    return leaves.as_returns(np.hstack(values))


def prob_best(leaves: Leaves, draws: Floats) -> Floats:
    """`[actions]`, from `root_draws`."""
    guarantees = leaves.guarantees()
    return psi.probability_best(draws if guarantees is None else guarantees[:, None])
