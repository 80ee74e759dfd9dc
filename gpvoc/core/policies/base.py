"""What a policy must answer."""

from abc import ABC, abstractmethod

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.voc import phi


class Policy(ABC):
    """Chooses leaves and values root actions. Each search has its own instance."""

    posterior = True  # False: the leaves are the root actions, and only their averages count

    @abstractmethod
    def choose(self, state: KnowledgeState) -> int | None:
        """The leaf for the next rollout; None if no rollout is of any value."""

    def values(self, state: KnowledgeState, dynamic: Floats) -> Floats:
        """The root actions' values, given their dynamic values ψ. By default, φ."""
        return phi.static_values(state.tree, state.belief.means)

    def recommend(self, state: KnowledgeState, values: Floats) -> int:
        return int(values.argmax())

    def voc(self, state: KnowledgeState) -> Floats:
        """`[m]` value of one more rollout at each leaf. By default, VOC-φ."""
        belief, m = state.belief, len(state.allowed)
        gain = belief.uncertain() / np.sqrt(belief.variances + belief.noises + 1e-300)
        leaves, voc = np.arange(m), np.empty(m)
        for some in np.array_split(leaves, 1 + m * m // 2**22):  # never all m² entries at once
            directions = belief.block(some, leaves)
            voc[some] = phi.voc(state.tree, belief.means, directions, gain[some])
        return voc
