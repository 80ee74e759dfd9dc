"""What playouts say about moves other than the one that they started with.

A move that is good now is often good a few steps later, so every playout is weak evidence on every
move in it (all moves as first: Gelly and Silver, 2007). Where that is false, the gains stay near 0.
"""

from collections import defaultdict
from collections.abc import Mapping

from gpvoc.mdp import Action

SHRINKAGE = 12.0  # imagined playouts in which a move made no difference


class Hindsight:
    """For each action and player, the returns of the playouts in which that player took it first."""

    def __init__(self) -> None:
        self._counts: dict[tuple[Action, int], int] = defaultdict(int)
        self._totals: dict[tuple[Action, int], float] = defaultdict(float)

    def add(self, value: float, first_movers: Mapping[Action, int]) -> None:
        for move in first_movers.items():
            self._counts[move] += 1
            self._totals[move] += value

    def gain(self, action: Action, sign: int, usual: float) -> float:
        """How much a move adds to the `usual` return."""
        count = self._counts.get((action, sign), 0)
        return (self._totals.get((action, sign), 0.0) - count * usual) / (count + SHRINKAGE)
