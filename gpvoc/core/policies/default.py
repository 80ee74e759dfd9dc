"""The default policy: for each kind of tree, the value of computation that measured best."""

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.knowledge import SHORTLIST, KnowledgeState
from gpvoc.core.policies.base import Policy
from gpvoc.core.policies.greedy import Phi, Psi
from gpvoc.core.voc.psi import log_voc_linear


class Default(Policy):
    """φ where the best line is the answer, and ψ where chance or an opponent comes in between."""

    def choose(self, state: KnowledgeState) -> int | None:
        if state.deterministic or state.tree.num_actions == 1:
            return Phi().choose(state)
        focus = state.focus(SHORTLIST)
        scores = log_voc_linear(*focus[:3], focus.gains())
        return focus.leaves[int(scores.argmax())] if scores.max() > -np.inf else Phi().choose(state)

    def values(self, state: KnowledgeState, dynamic: Floats) -> Floats:
        return super().values(state, dynamic) if state.tree.deterministic else dynamic

    def voc(self, state: KnowledgeState) -> Floats:
        return super().voc(state) if state.tree.convex else Psi().voc(state)
