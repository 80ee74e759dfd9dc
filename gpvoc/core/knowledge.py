"""What a policy sees: the paper's knowledge state, with the pending trials counted in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Mask
from gpvoc.core.tree.backup import Tree
from gpvoc.core.tree.cut import Cut
from gpvoc.core.tree.forest import PENDING
from gpvoc.core.voc import phi
from gpvoc.core.voc.shortlist import shortlist
from gpvoc.gp.belief import DENSE_LEAVES, Belief

SHORTLIST = 256


class Focus(NamedTuple):
    """A tree small enough for dense arrays, and the numbers that its leaves have in the search."""

    tree: Tree
    means: Floats
    covariance: Floats
    noise: Floats
    allowed: Mask
    leaves: Sequence[int]

    def gains(self, repeats: int = 1) -> Floats:
        """The inverse spread of the mean of `repeats` rollouts at each allowed leaf."""
        return phi.gains(self.covariance, self.noise, self.allowed, repeats)


class KnowledgeState:
    """A tree, and the belief about its leaves.

    Args:
        over: The tree, or a cut that has one. The baselines need the cut's statistics.

    Attributes:
        allowed: `[m]` the leaves that may be chosen.
        open: Whether any may.
        exploration: UCT's constant.
    """

    def __init__(
        self,
        over: Cut | Tree,
        belief: Belief | None,
        rng: np.random.Generator,
        budget: int | None = None,
        exploration: float = 1.0,
    ) -> None:
        self._cut = over if isinstance(over, Cut) else None
        self.tree = over.tree if isinstance(over, Cut) else over
        self.allowed = self._everywhere = (
            self._cut.everywhere if self._cut else np.ones(self.tree.num_leaves, np.bool_)
        )
        self.open, self.exploration = self.tree.num_leaves > 0, exploration
        self.budget, self.rng, self._belief = budget, rng, belief
        self._rows: Floats | None = None
        self._drop_certain()

    @property
    def belief(self) -> Belief:
        assert self._belief, "only a policy with a posterior has a belief"
        return self._belief

    @property
    def cut(self) -> Cut:
        assert self._cut, "a named policy is always given a cut"
        return self._cut

    @property
    def rows(self) -> Floats:
        """`[m, 5]` statistics of the leaves, as in the forest."""
        if self._rows is None:
            self._rows = self.cut.forest.table.take(self.cut.edges, axis=0)
        return self._rows

    @property
    def deterministic(self) -> bool:
        """Whether the answer is simply the best leaf's line, so that φ is all that counts."""
        return self.tree.deterministic

    @property
    def noisy(self) -> bool:
        """Whether a repeat can tell more than one rollout."""
        return bool(self.belief.noises.any())

    @property
    def restricted(self) -> bool:
        """Whether any leaf may have been disallowed."""
        return self.allowed is not self._everywhere

    def best_phi(self, repeats: int = 1) -> tuple[int, float]:
        """The leaf at which so many rollouts have the highest VOC-φ, and the log of that."""
        focus = self.focus()
        leaf, score = phi.best_leaf(*focus[:3], focus.gains(repeats))
        return focus.leaves[leaf], score

    def expect(self, leaf: int) -> None:
        """Count on one more rollout at a leaf."""
        if self._cut:
            self.rows[leaf, PENDING] += 1
        if self._belief:
            self._belief.fantasise(leaf)
            self._drop_certain()

    def avoid(self, leaves: Mask | None) -> None:
        """Disallow some leaves, unless no others are left."""
        if leaves is not None and (self.allowed & ~leaves).any():
            self.allowed = self.allowed & ~leaves

    def forbid(self, leaves: Mask) -> None:
        self.allowed = self.allowed & ~leaves
        self.open = bool(self.allowed.any())

    def best(self, scores: Floats) -> int:
        """The allowed leaf of highest score, with ties broken at random."""
        leaves = np.flatnonzero(self.allowed)
        scores = scores[leaves]
        tied = leaves[scores == scores.max()]
        return int(tied[0] if len(tied) == 1 else tied[self.rng.integers(len(tied))])

    def any_leaf(self) -> int:
        return self.best(np.zeros(len(self.allowed)))

    def least_known(self) -> int:
        variances = self.belief.variances  # rounded, so that the seed breaks the ties
        return self.best((variances / (variances.max() or 1)).round(2))

    def focus(self, limit: int = DENSE_LEAVES, size: int = SHORTLIST) -> Focus:
        """The whole tree, or a shortlist of `size` leaves if it has more than `limit`."""
        belief = self.belief
        means, noise = belief.means, belief.noises
        if len(means) <= limit:
            matrix = belief.whole()
            return Focus(self.tree, means, matrix, noise, self.allowed, range(len(means)))
        steps = self.allowed * belief.variances / np.sqrt(belief.variances + noise + 1e-300)
        tree, kept = shortlist(self.tree, means, steps, min(size, len(means)), self.rng)
        matrix = belief.block(kept, kept)
        return Focus(tree, means[kept], matrix, noise[kept], self.allowed[kept], kept.tolist())

    def _drop_certain(self) -> None:
        if self._belief and self._belief.noiseless:
            self.forbid(~self._belief.uncertain())
