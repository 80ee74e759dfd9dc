"""What a policy sees, and what it must answer."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.gp.belief import Belief, DenseBelief
from gpvoc.tree import Tree
from gpvoc.voc import phi
from gpvoc.voc.shortlist import shortlist

SHORTLIST = 256


class Focus(NamedTuple):
    """A tree small enough for dense arrays, and the numbers that its leaves have in the search."""

    tree: Tree
    means: Floats
    covariance: Floats
    noise: Floats
    leaves: Ints


@dataclass(slots=True)
class Situation:
    """The state of a search, with pending trials counted in.

    Attributes:
        rows: `[m, 5]` statistics of the leaves, as in the forest.
        allowed: `[m]` the leaves that may be chosen. At least one is.
        sign: The factor from returns to the tree's values.
        learnt: Whether the prior is the search's own.
        puzzle: Whether every return seen is a proven lower bound.
        span: The lowest and highest return so far.
    """

    tree: Tree
    get_belief: Callable[[], Belief]
    rows: Floats
    allowed: Mask
    sign: int
    learnt: bool
    puzzle: bool
    exploration: float
    span: tuple[float, float]
    budget: int | None
    rng: np.random.Generator

    @property
    def belief(self) -> Belief:
        return self.get_belief()

    def best(self, scores: Floats) -> int:
        """The allowed leaf of highest score, with ties broken at random."""
        leaves = np.flatnonzero(self.allowed)
        scores = scores[leaves]
        tied = leaves[scores == scores.max()]
        return int(tied[0] if len(tied) == 1 else tied[self.rng.integers(len(tied))])

    def any_leaf(self) -> int:
        return self.best(np.zeros(len(self.allowed)))

    def focus(self, size: int = SHORTLIST) -> Focus:
        """The whole tree if the belief is dense, and otherwise a shortlist of `size` leaves."""
        belief = self.belief
        means, noise = belief.means, belief.prior.noise
        if isinstance(belief, DenseBelief):
            return Focus(self.tree, means, belief.matrix, noise, np.arange(len(means)))
        steps = self.allowed * belief.variances / np.sqrt(belief.variances + noise + 1e-300)
        tree, kept = shortlist(self.tree, means, steps, size, self.rng)
        return Focus(tree, means[kept], belief.block(kept, kept), noise[kept], kept)

    def gains(self, focus: Focus, repeats: int = 1) -> Floats:
        """`phi.gains` of some rollouts at each leaf in focus, and 0 where they are not allowed."""
        return phi.gains(focus.covariance, focus.noise / repeats) * self.allowed[focus.leaves]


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

    def best_log_voc(self, situation: Situation, repeats: int) -> float:
        """The log of the highest value of `repeats` rollouts at one leaf."""
        focus = situation.focus()
        return phi.best_leaf(*focus[:3], situation.gains(focus, repeats))[1]
