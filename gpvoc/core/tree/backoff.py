"""Exponential backoff for leaves whose rollouts fail."""

from collections.abc import Iterable

import numpy as np

from gpvoc.arrays import Ints, Mask


class Backoff:
    """Makes a leaf wait for 1, 13, 61, ... trials after 1, 2, 3, ... failures in a row."""

    def __init__(self) -> None:
        self._trials = 0
        # For each leaf, this holds its failures in a row, and the trial at which its wait ends.
        self._waits: dict[int, tuple[int, int]] = {}

    def tick(self) -> None:
        """Count one more trial."""
        self._trials += 1

    def fail(self, leaves: Iterable[int]) -> None:
        for leaf in leaves:
            streak = self._waits.get(leaf, (0, 0))[0] + 1
            self._waits[leaf] = streak, self._trials + 4**streak - 3

    def succeed(self, leaves: Iterable[int]) -> None:
        if self._waits:
            for leaf in leaves:
                self._waits.pop(leaf, None)

    def waiting(self, leaves: Ints) -> Mask | None:
        """Return which of the leaves are waiting, or None if none has failed."""
        if not self._waits:
            return None
        return np.isin(
            leaves, [leaf for leaf, (_, end) in self._waits.items() if self._trials < end]
        )
