"""For a given prior on the code of a path, which only a listed tree has: a leaf for each payoff."""

from gpvoc.strategies.base import Strategy
from gpvoc.strategies.fixed_depth import FixedDepth
from gpvoc.trees.growth import whole_frontier


class WholeTree(FixedDepth):
    """Raises `TooLargeError` if they are too many."""

    def _begin(self, earlier: Strategy | None) -> None:
        self.frontier = whole_frontier(self.forest)
