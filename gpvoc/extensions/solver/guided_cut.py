"""A cut that uses a guide's logits beside noisy rollouts.

The logits set the leaves' prior means, and an action with a logit of -inf is never taken. A guide
beside a network's estimates has a search of its own, in `extensions/networks`.
"""

import numpy as np

from gpvoc.arrays import Floats, Mask
from gpvoc.core.tree.cut import Branch, Cut, NodeKey, SplitRule, no_split
from gpvoc.core.tree.forest import Forest
from gpvoc.problem.guide import Guide

# An action that is ruled out is a constant in the tree, by which its mover loses this much.
HOPELESS = 1e30


class GuidedCut(Cut):
    """A cut at the root's actions. The search takes no action that the guide rules out."""

    def __init__(self, forest: Forest, guide: Guide) -> None:
        self._guide = guide
        super().__init__(forest, no_split)

    def scores(self) -> Floats:
        """Return the leaves' `[m]` logits, with the root's sign and a mean square of 1."""
        choices = [choice or 0 for _, _, choice in self.leaf_keys]
        scores = self.sign * self._logits(0)[choices]
        return scores / np.sqrt(np.mean(scores**2)) if scores.any() else scores

    def closed(self, state: int, depth: int) -> Mask:
        return self._logits(state) == -np.inf

    def choose(self, key: NodeKey, estimates: Floats) -> int | None:
        if estimates.max() == -np.inf:  # the state has had no rollout, so it needs no guide
            return None
        return super().choose(key, np.where(self.closed(*key), -np.inf, estimates))

    def clip(self, values: Floats) -> Floats:
        """Return the root's values, with those that are ruled out just below all the others."""
        closed = self.closed(0, 0)
        last = values[~closed].min(axis=0) - 1e-9 * np.abs(values[~closed]).max() - 1e-300
        return np.where(closed[:, None], last, values)

    def _logits(self, state: int) -> Floats:
        return self._guide.logits(self.graph.states[state], len(self.graph.actions[state]))

    def _branch(self, state: int, depth: int, choice: int, split: SplitRule) -> Branch:
        if self._logits(state)[choice] == -np.inf:
            return -self.graph.sign[state] * HOPELESS
        return super()._branch(state, depth, choice, split)
