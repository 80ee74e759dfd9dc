"""Where a tree's cut lies. The paper's is at a fixed depth."""

import math
from abc import ABC, abstractmethod

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.frontier import REFIT_GROWTH
from gpvoc.core.tree.cut import TREE_SAMPLES, Cut, cut_at
from gpvoc.core.tree.forest import Descent, Forest
from gpvoc.core.tree.leaf_returns import LeafReturns
from gpvoc.core.trials import Note, Result
from gpvoc.problem.graph import Outcome
from gpvoc.problem.rooted import MAX_SAMPLED_OUTCOMES
from gpvoc.problem.trajectory import Trajectory


class Cutter(ABC):
    """Gives a tree's frontier its cut at each refit. It may learn from the rollouts on the way.

    Attributes:
        refit_growth: The factor by which the results grow from one refit to the next.
        keeps_steps: Whether playouts have to report their steps to it.
        uses: The names of the options that have an effect on it, which is at most `lookahead`.
        guarantees: Whether the best path has no chance in it, and is the best that has been played.
    """

    refit_growth = REFIT_GROWTH
    keeps_steps = False
    uses: tuple[str, ...] = ()
    guarantees = False

    def __init__(self, forest: Forest) -> None:
        self.forest = forest
        self.graph = forest.graph

    @abstractmethod
    def cut(self, results: int) -> Cut:
        """Return the cut to use after a number of results. It may be the same as the last."""

    @property
    def is_final(self) -> bool:
        """Whether knowing the leaves' values would leave nothing more to learn.

        That is not so while the probabilities of the transitions above them are only sampled.
        """
        dynamics = self.graph.dynamics
        return dynamics.exact or not dynamics.seen.chance

    def prior_offsets(self, cut: Cut, returns: LeafReturns) -> Floats:
        """Return `[m]` additions to the leaves' prior means."""
        return np.zeros(cut.tree.num_leaves)

    def record(self, descent: Descent, result: Result, value: float) -> Trajectory:
        """Take in a result with its return. Return a trajectory that is worth keeping, if any."""
        return ()

    def note(self, trial: int) -> Note | None:
        """Return what `record` would need beside a trial's result, to take it in again."""
        return None

    def recall(self, kept: Trajectory, value: float) -> None:  # noqa: B027
        """Take in a trajectory that `record` gave to keep, with its return."""


class AtDepth(Cutter):
    """The paper's cut, at a fixed depth.

    If the transitions above it can only be sampled, it takes more samples as the results grow.
    """

    def __init__(self, forest: Forest, depth: int) -> None:
        super().__init__(forest)
        self._depth = depth
        self._cut = cut_at(forest, depth)

    @property
    def is_final(self) -> bool:
        return self._depth == 1 or super().is_final

    def cut(self, results: int) -> Cut:
        # If the calls to the model are limited, the first cut has used all that cuts may use.
        limited = self.graph.dynamics.call_limit < math.inf
        if self.is_final or limited or results <= TREE_SAMPLES:
            return self._cut

        def split(state: int, level: int, choice: int) -> list[Outcome] | None:
            if level + 1 >= self._depth:
                return None
            if level:
                # The numbers of outcomes multiply from level to level. So each level gets the
                # depth-th root of the number of results.
                most = max(MAX_SAMPLED_OUTCOMES, int(results ** (1 / self._depth)))
                return self.graph.outcomes(state, choice, max(results >> level, TREE_SAMPLES), most)
            most = max(MAX_SAMPLED_OUTCOMES, math.isqrt(results))
            return self.graph.outcomes(state, choice, results, most)

        self._cut = Cut(self.forest, split)
        return self._cut
