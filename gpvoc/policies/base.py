"""What a policy sees, and what it must answer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Mask
from gpvoc.gp.belief import DENSE_LEAVES, Belief, DenseBelief
from gpvoc.trees.backup import Tree
from gpvoc.trees.forest import PENDING
from gpvoc.trees.frontier import Frontier
from gpvoc.voc import phi, psi
from gpvoc.voc.shortlist import shortlist

SHORTLIST = 256
MOST_DRAWS, LEAST_DRAWS, DRAW_WORK = 2048, 256, 2**18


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


class Situation:
    """The state of a search, with pending trials counted in.

    Attributes:
        allowed: `[m]` the leaves that may be chosen.
        open: Whether any may.
        exploration: UCT's constant.
    """

    def __init__(
        self,
        frontier: Frontier,
        belief: Belief | None,
        budget: int | None,
        rng: np.random.Generator,
        exploration: float = 1.0,
    ) -> None:
        self._frontier, self.tree, self.sign = frontier, frontier.tree, frontier.sign
        self.exploration = exploration
        self.allowed, self.open = frontier.everywhere, bool(frontier.sites)
        self.budget, self.rng, self._belief = budget, rng, belief
        self._rows: Floats | None = None
        self._drop_certain()

    @property
    def belief(self) -> Belief:
        assert self._belief, "only a policy with a posterior has a belief"
        return self._belief

    @property
    def rows(self) -> Floats:
        """`[m, 5]` statistics of the leaves, as in the forest."""
        if self._rows is None:
            self._rows = self._frontier.forest.table.take(self._frontier.edges, axis=0)
        return self._rows

    @property
    def restricted(self) -> bool:
        """Whether any leaf may have been disallowed."""
        return self.allowed is not self._frontier.everywhere

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and highest return seen, for the root's player."""
        return self._frontier.forest.returns.span(self.sign)

    def expect(self, leaf: int) -> None:
        """Count on one more rollout at a leaf."""
        self.rows[leaf, PENDING] += 1
        if self._belief:
            self._belief.observe(leaf, self._belief.means[leaf])
            self._drop_certain()

    def avoid(self, leaves: Mask) -> None:
        """Disallow some leaves, unless no others are left."""
        if (self.allowed & ~leaves).any():
            self.allowed = self.allowed & ~leaves

    def forbid(self, leaves: Mask) -> None:
        self.allowed = self.allowed & ~leaves
        self.open = bool(self.allowed.any())

    def _drop_certain(self) -> None:
        if self._belief and self._belief.noiseless:
            self.forbid(~self._belief.uncertain())

    def best(self, scores: Floats) -> int:
        """The allowed leaf of highest score, with ties broken at random."""
        leaves = np.flatnonzero(self.allowed)
        scores = scores[leaves]
        tied = leaves[scores == scores.max()]
        return int(tied[0] if len(tied) == 1 else tied[self.rng.integers(len(tied))])

    def any_leaf(self) -> int:
        return self.best(np.zeros(len(self.allowed)))

    def focus(self, limit: int = DENSE_LEAVES, size: int = SHORTLIST) -> Focus:
        """The whole tree, or a shortlist of `size` leaves if it has more than `limit`."""
        belief = self.belief
        means, noise = belief.means, belief.prior.noise
        if len(means) <= limit and isinstance(belief, DenseBelief):
            return Focus(self.tree, means, belief.matrix, noise, self.allowed, range(len(means)))
        steps = self.allowed * belief.variances / np.sqrt(belief.variances + noise + 1e-300)
        tree, kept = shortlist(self.tree, means, steps, min(size, len(means)), self.rng)
        return Focus(
            tree,
            means[kept],
            belief.block(kept, kept),
            noise[kept],
            self.allowed[kept],
            kept.tolist(),
        )

    def root_draws(self, shares: int = 1) -> Floats:
        """`[num_actions, draws]` posterior draws of each root action's value, for its player.

        Args:
            shares: How many situations share the work of a decision.
        """
        focus = self.focus(size=DENSE_LEAVES)
        count = int(np.clip(DRAW_WORK // len(focus.tree.kind), LEAST_DRAWS, MOST_DRAWS))
        draws = psi.draw_leaves(focus.means, focus.covariance, self.rng, count // shares)
        return psi.optimal_values(focus.tree, draws)


class Policy(ABC):
    """Chooses leaves and values root actions. Each search has its own instance."""

    posterior = True  # False: the leaves are the root actions, and only their averages count

    @abstractmethod
    def choose(self, situation: Situation) -> int | None:
        """The leaf for the next rollout; None if no rollout is of any value."""

    def values(self, situation: Situation, dynamic: Floats) -> Floats:
        """The root actions' values, given their dynamic values ψ. By default, φ."""
        return phi.static_values(situation.tree, situation.belief.means)

    def recommend(self, situation: Situation, values: Floats) -> int:
        return int(values.argmax())

    def voc(self, situation: Situation) -> Floats:
        """`[m]` value of one more rollout at each leaf. By default, VOC-φ."""
        belief, m = situation.belief, len(situation.allowed)
        gain = belief.uncertain() / np.sqrt(belief.variances + belief.prior.noise + 1e-300)
        leaves, voc = np.arange(m), np.empty(m)
        for some in np.array_split(leaves, 1 + m * m // 2**22):  # never all m² entries at once
            directions = belief.block(some, leaves)
            voc[some] = phi.signed_voc(situation.tree, belief.means, directions, gain[some])
        return voc
