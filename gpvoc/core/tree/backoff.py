"""Leaves whose rollouts fail rest, the longer the more they fail."""

from collections.abc import Iterable

import numpy as np

from gpvoc.arrays import Ints, Mask


class Backoff:
    """`clock` counts the trials issued."""

    def __init__(self) -> None:
        self.clock = 0
        self._rests: dict[int, tuple[int, int]] = {}  # edge: failures in a row, time to rest until

    def rest(self, edges: Iterable[int]) -> None:
        for edge in edges:
            streak = self._rests.get(edge, (0, 0))[0] + 1
            self._rests[edge] = streak, self.clock + 4**streak - 3

    def wake(self, edges: Iterable[int]) -> None:
        for edge in edges if self._rests else ():
            self._rests.pop(edge, None)

    def resting(self, edges: Ints) -> Mask | None:
        """Which of the edges failed of late, if any have."""
        if not self._rests:
            return None
        return np.isin(edges, [e for e, (_, until) in self._rests.items() if self.clock < until])
