"""Running statistics of the returns from the root."""

import math

# In a long search, UCT's constant is at least this share of the range of the returns.
RANGE_SHARE = 1 / 3
# That floor rises linearly from 0, and reaches its full height after this many rollouts.
RANGE_ROLLOUTS = 333


class RunningReturns:
    """The count, mean, spread and range of the returns so far."""

    def __init__(self) -> None:
        self.count = 0
        self.mean = 0.0
        self._squares = 0.0
        self.low = math.inf
        self.high = -math.inf

    def add(self, value: float) -> None:
        self.count += 1
        surprise = value - self.mean
        self.mean += surprise / self.count
        self._squares += surprise * (value - self.mean)
        if not self.low <= value <= self.high:
            self.low = min(self.low, value)
            self.high = max(self.high, value)

    @property
    def scale(self) -> float | None:
        """The spread of the returns; None until two have differed."""
        return self.exploration() if self.high > self.low else None

    def span(self, sign: int) -> tuple[float, float]:
        """Return the lowest and highest return for a player; infinite before the first."""
        low, high = sorted((sign * self.low, sign * self.high))
        return low, high

    def exploration(self, given: float | None = None) -> float:
        """Return UCT's constant: the `given` one, or else the returns' standard deviation.

        That shrinks as a search settles on one path, which would starve the others for good, so a
        long search keeps it above a share of the returns' range.
        """
        if given is not None:
            return given
        if self.high <= self.low:
            # All returns are equal. Any constant well above their rounding error then makes UCT
            # visit the actions in turn.
            return abs(self.mean) or 1.0
        floor = RANGE_SHARE * min(self.count / RANGE_ROLLOUTS, 1) * (self.high - self.low)
        return max(math.sqrt(self._squares / self.count), floor)
