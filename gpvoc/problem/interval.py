"""A range of numbers to choose from."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from gpvoc.errors import ProblemError

Array = np.ndarray[Any, np.dtype[np.float64]]
# The ends and the count of a grid's levels in 1, 2 and 3 dimensions; its random points in more.
GRID_LEVELS, GRID_SIZE = ((0, 1, 7), (0, 1, 5), (0.2, 0.8, 3)), 31
LARGEST_INTEGER = 2**53  # floats hold every whole number up to here


@dataclass(frozen=True)
class Interval:
    """All numbers from `low` to `high`, ends included. Arrays of bounds give a box.

    A value is a float, or an int if `integer`; in a box it is a tuple of them.

    Attributes:
        log: Equal ratios are equal steps, as for a learning rate.
        integer: Only whole numbers.
    """

    low: Any
    high: Any
    log: bool = False
    integer: bool = False

    def __post_init__(self) -> None:
        try:
            given = [np.asarray(bound) for bound in (self.low, self.high)]
            low, high = np.broadcast_arrays(*(b.astype(float, casting="same_kind") for b in given))
        except (TypeError, ValueError):
            raise self._fault("expected two numbers, or two lists of one length") from None
        if low.ndim > 1 or not low.size:
            raise self._fault("expected numbers or flat, non-empty lists as bounds")
        with np.errstate(all="ignore"):
            if not np.isfinite(high - low).all():
                raise self._fault("its bounds must be finite")
        if (low > high).any():
            raise self._fault("its bounds are reversed; low must not exceed high")
        if self.log and low.min() <= 0:
            raise self._fault("log=True needs bounds above 0, which has no logarithm")
        if self.integer:
            low, high = np.ceil(low), np.floor(high)
            if (low > high).any() or max(-low.min(), high.max()) > LARGEST_INTEGER:
                raise self._fault("integer=True needs a whole number in it, and none past ±2**53")
        for name, bound in (("low", low), ("high", high)):
            object.__setattr__(self, name, self._plain(bound.ravel(), low.ndim > 0))

    def __contains__(self, value: object) -> bool:
        try:
            numbers = np.asarray(value).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            return False
        if numbers.shape != np.shape(self.low):
            return False
        inside = (self._bounds[0] <= numbers) & (numbers <= self._bounds[1])
        return bool(inside.all() and not (self.integer and (numbers % 1).any()))

    @cached_property
    def _bounds(self) -> Array:
        return np.array([self.low, self.high], float).reshape(2, -1)

    def _plain(self, numbers: Array, box: bool) -> Any:
        values = (numbers.astype(np.int64) if self.integer else numbers).tolist()
        return tuple(values) if box else values[0]

    def _fault(self, reason: str) -> ProblemError:
        return ProblemError(f"Interval({self.low!r}, {self.high!r}): {reason}.")


class Normaliser:
    """Maps an interval to the unit cube and back. Arrays are `[..., size]`.

    Attributes:
        count: How many values there are; infinite unless they are whole numbers.
    """

    def __init__(self, interval: Interval) -> None:
        self.interval = interval
        self.low, self.high = interval._bounds
        self.size = len(self.low)
        ends = np.log(interval._bounds) if interval.log else interval._bounds
        self._start = ends[0]
        self._span = ends[1] - ends[0]
        widths = (self.high - self.low).tolist()
        self.count = math.prod(w + 1 if interval.integer or not w else math.inf for w in widths)

    @cached_property
    def grid(self) -> tuple[Any, ...]:
        """A few values from all over the interval, the middle first."""
        if self.size <= len(GRID_LEVELS):
            levels = np.linspace(*GRID_LEVELS[self.size - 1])
            points = np.array(list(itertools.product(levels, repeat=self.size)))
        else:
            points = np.random.default_rng(0).choice([0.1, 0.5, 0.9], (GRID_SIZE, self.size))
        return tuple(dict.fromkeys(map(self.at, [np.full(self.size, 0.5), *points])))

    def finer_grid(self, count: int) -> tuple[Any, ...]:
        """Return the grid and about so many more values, which are spread evenly and never vary."""
        if count not in self._finer_grids:
            # The multiples of irrational numbers fill the unit cube evenly (a Kronecker sequence).
            steps = 2 ** (np.arange(1, self.size + 1) / (self.size + 1))
            points = (0.5 + np.arange(1, count + 1)[:, None] * steps) % 1
            self._finer_grids[count] = tuple(dict.fromkeys([*self.grid, *map(self.at, points)]))
        return self._finer_grids[count]

    @cached_property
    def _finer_grids(self) -> dict[int, tuple[Any, ...]]:
        return {}

    def units(self, numbers: Any) -> Array:
        """Return the points of the unit cube for some numbers."""
        numbers = np.log(numbers) if self.interval.log else np.asarray(numbers, float)
        return (numbers - self._start) / np.where(self._span > 0, self._span, 1)

    def numbers(self, units: Array) -> Array:
        """Return the allowed numbers nearest to points of the unit cube."""
        numbers = self._start + units.clip(0, 1) * self._span
        numbers = np.exp(numbers) if self.interval.log else numbers
        numbers = np.where(units <= 0, self.low, np.where(units >= 1, self.high, numbers))
        return (np.rint(numbers) if self.interval.integer else numbers).clip(self.low, self.high)

    def value(self, numbers: Any) -> Any:
        """Return numbers as the user sees them: a float, an int, or a tuple."""
        box = isinstance(self.interval.low, tuple)
        return self.interval._plain(np.array(numbers, float).ravel(), box)

    def at(self, units: Array) -> Any:
        """Return the value nearest to a point of the unit cube."""
        return self.value(self.numbers(units))


normaliser = lru_cache(maxsize=256)(Normaliser)
