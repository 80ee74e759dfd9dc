"""The default policy: for each kind of tree, the value of computation that measured best."""

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.policies.base import Policy, Situation
from gpvoc.policies.greedy import Phi, Psi, linear_psi_scores
from gpvoc.tree import back_up
from gpvoc.voc.shortlist import promise


class Default(Policy):
    """φ where the best line is the answer, and ψ where chance or an opponent comes in between."""

    def choose(self, situation: Situation) -> int | None:
        if situation.puzzle:
            return situation.best(self._log_improvement(situation))
        if situation.tree.deterministic or situation.tree.num_actions == 1:
            return Phi().choose(situation)
        leaves, scores = linear_psi_scores(situation)
        return leaves[scores.argmax()] if scores.max() > -np.inf else Phi().choose(situation)

    def values(self, situation: Situation, dynamic: Floats) -> Floats:
        return super().values(situation, dynamic) if situation.tree.deterministic else dynamic

    def voc(self, situation: Situation) -> Floats:
        return super().voc(situation) if situation.tree.convex else Psi().voc(situation)

    def best_log_voc(self, situation: Situation, repeats: int) -> float:
        if situation.puzzle:
            return self._log_improvement(situation).max()
        return (Phi() if situation.tree.deterministic else Psi()).best_log_voc(situation, repeats)

    @staticmethod
    def _log_improvement(situation: Situation) -> Floats:
        """A puzzle keeps the return itself and not just what it teaches, so its noise counts too."""
        tree, belief = situation.tree, situation.belief
        values = back_up(tree, belief.means[:, None].copy())[:, 0].copy()
        return promise(tree, values, np.sqrt(belief.variances + belief.prior.noise))
