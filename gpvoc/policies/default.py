"""The default policy: for each kind of tree, the value of computation that measured best."""

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.policies.base import SHORTLIST, Policy, Situation
from gpvoc.policies.greedy import Phi, Psi
from gpvoc.trees.backup import node_values
from gpvoc.voc.psi import log_voc_linear
from gpvoc.voc.shortlist import promise


class Default(Policy):
    """φ where the best line is the answer, and ψ where chance or an opponent comes in between."""

    def choose(self, situation: Situation) -> int | None:
        if situation.tree.deterministic or situation.tree.num_actions == 1:
            return Phi().choose(situation)
        focus = situation.focus(SHORTLIST)
        scores = log_voc_linear(*focus[:3], focus.gains())
        return (
            focus.leaves[int(scores.argmax())]
            if scores.max() > -np.inf
            else Phi().choose(situation)
        )

    def values(self, situation: Situation, dynamic: Floats) -> Floats:
        return super().values(situation, dynamic) if situation.tree.deterministic else dynamic

    def voc(self, situation: Situation) -> Floats:
        return super().voc(situation) if situation.tree.convex else Psi().voc(situation)


def log_improvements(situation: Situation) -> Floats:
    """`[m]` log VOC in a puzzle, which keeps a rollout's return itself, luck included."""
    tree, belief = situation.tree, situation.belief
    values = node_values(tree, belief.means)
    return promise(tree, values, np.sqrt(belief.variances + belief.prior.noise))
