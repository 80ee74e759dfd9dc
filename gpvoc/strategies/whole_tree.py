"""For payoffs that are few enough to list: a leaf for each."""

from gpvoc.strategies.fixed_depth import FixedDepth
from gpvoc.trees.growth import whole_frontier


class WholeTree(FixedDepth):
    """Raises `TooLargeError` if they are too many."""

    def _begin(self) -> None:
        self.frontier = whole_frontier(self.forest)
