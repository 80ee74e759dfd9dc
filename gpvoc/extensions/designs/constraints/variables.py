"""A space's choices as numbers, so that many designs can be handled as one array."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.problem.interval import Interval, normaliser
from gpvoc.problem.options import Options, in_feature_order, is_numeric

MAX_LEVELS = 4096  # whole numbers of an interval that are listed
TRACE = 1e-3  # of the most that an amount can be
DIGITS = 13  # that a computed setting keeps, so that 0.3 is not 0.30000000000000004


class Variable(NamedTuple):
    """One number of a design. That of a category is its place among the `labels`.

    Attributes:
        levels: The values that it takes, in order; None if it takes all from `low` to `high`.
        optional: Whether some designs lack it.
    """

    name: str
    low: float
    high: float
    levels: Floats | None
    integer: bool = False
    labels: list[Any] | None = None
    optional: bool = False

    def among(self, levels: Floats) -> "Variable":
        """Return the variable with only these levels. With none, `low` is above `high`."""
        low, high = levels.min(initial=np.inf), levels.max(initial=-np.inf)
        return self._replace(low=float(low), high=float(high), levels=levels)

    def nearest(self, numbers: Floats, cuts: float | Floats = 0.5) -> Floats:
        """Return the nearest levels. A number more than `cuts` of the way to the next goes up."""
        numbers = numbers.clip(self.low, self.high)
        levels = self.levels
        if levels is None:
            return np.ceil(numbers - cuts) + 0.0 if self.integer else numbers
        places = np.interp(numbers, levels, np.arange(len(levels)))
        chosen = levels[np.ceil(np.nan_to_num(places) - cuts).astype(np.int64)]
        return np.where(np.isnan(numbers), np.nan, chosen)

    @property
    def discrete(self) -> bool:
        return self.integer or self.levels is not None

    @property
    def step(self) -> float:
        """The mean gap between its values."""
        if self.levels is None:
            return float(self.integer)
        return (self.high - self.low) / max(len(self.levels) - 1, 1)

    @property
    def grain(self) -> float:
        """The finest gap between its values, or its whole range if it is continuous."""
        if self.levels is not None:
            return float(np.diff(self.levels).min(initial=self.high - self.low))
        return 1.0 if self.integer else self.high - self.low

    @property
    def size(self) -> float:
        """How far from zero it can lie."""
        return max(abs(self.low), abs(self.high))

    @property
    def trace(self) -> float:
        """The most of it that is still too little to count as present."""
        return 0.0 if self.discrete or not self.takes_zero else TRACE * self.size

    def within(self, low: float, high: float) -> "Variable":
        """Return the variable with only its values between two bounds."""
        if self.levels is not None:
            return self.among(self.levels[(low <= self.levels) & (self.levels <= high)])
        if self.integer:
            low, high = np.ceil(low), np.floor(high)
        return self._replace(low=max(float(low), self.low), high=min(float(high), self.high))

    @property
    def takes_zero(self) -> bool:
        return self.low <= 0 <= self.high and (self.levels is None or 0 in self.levels)


class Variables:
    """The variables of a space. Arrays are `[k, variables]`, with NaN for a choice not made."""

    def __init__(self, options: Mapping[str, Options], optional: Collection[str]) -> None:
        self.all: list[Variable] = []
        self.in_intervals: list[bool] = []
        self._options = options
        self._places: dict[str, slice] = {}
        self._numbers: dict[str, dict[Hashable, float]] = {}
        for name, given in options.items():
            found = _in_interval(name, given) if isinstance(given, Interval) else [_of(name, given)]
            self._places[name] = slice(len(self.all), len(self.all) + len(found))
            self.all += [variable._replace(optional=name in optional) for variable in found]
            self.in_intervals += [isinstance(given, Interval)] * len(found)
            if not isinstance(given, Interval):
                numbers: Any = found[0].levels
                self._numbers[name] = dict(zip(in_feature_order(given), numbers, strict=True))

    def numbers(self, design: Mapping[str, Any]) -> Floats:
        """Return the `[variables]` numbers of a whole or partial design."""
        numbers = np.full(len(self.all), np.nan)
        for name, option in design.items():
            listed = self._numbers.get(name)
            numbers[self._places[name]] = listed[option] if listed else option
        return numbers

    def with_each(self, numbers: Floats, name: str) -> Floats:
        """Return one design's numbers with each option of a listed choice in turn."""
        options: Any = self._options[name]
        each = np.tile(numbers, (len(options), 1))
        each[:, self._places[name].start] = list(map(self._numbers[name].get, options))
        return each

    def paths(self, numbers: Floats) -> list[tuple[Hashable, ...]]:
        columns = [self._column(name, numbers[:, at]) for name, at in self._places.items()]
        paths = list(zip(*columns, strict=True))
        if not np.isnan(numbers).any():
            return paths
        return [tuple(option for option in path if option is not _ABSENT) for path in paths]

    def _column(self, name: str, numbers: Floats) -> list[Any]:
        options = self._options[name]
        if isinstance(options, Interval):
            value = normaliser(options).value
            return [_ABSENT if np.isnan(row[0]) else value(row) for row in numbers]
        option_of = {number: option for option, number in self._numbers[name].items()}
        return [option_of.get(number, _ABSENT) for number in numbers[:, 0].tolist()]


def rounded(numbers: Floats, variable: Variable) -> Floats:
    """Return numbers without the errors that arithmetic leaves in the last digits."""
    if variable.discrete:
        return numbers
    span = variable.high - variable.low
    size = np.minimum(np.abs(numbers), span or np.inf)
    dust = (size <= span / 10**DIGITS) & variable.takes_zero
    with np.errstate(all="ignore"):
        scale = 10.0 ** (DIGITS - np.ceil(np.log10(size))).clip(-300, 300)
        tidy = np.where(dust | (size == 0), 0.0, np.rint(numbers * scale) / scale)
    return tidy.clip(variable.low, variable.high)


_ABSENT = object()


def _of(name: str, options: tuple[Hashable, ...]) -> Variable:
    ordered = in_feature_order(options)
    labels = None if is_numeric(ordered) else ordered
    levels = np.array(range(len(ordered)) if labels else ordered, np.float64)
    return Variable(str(name), 0, 0, None, labels=labels).among(levels)


def _in_interval(name: str, interval: Interval) -> list[Variable]:
    scale = normaliser(interval)
    box = isinstance(interval.low, tuple)
    found = []
    for part, (low, high) in enumerate(zip(scale.low.tolist(), scale.high.tolist(), strict=True)):
        few = interval.integer and high - low < MAX_LEVELS
        levels = np.arange(low, high + 1) if few else None
        found.append(
            Variable(f"{name}[{part}]" if box else str(name), low, high, levels, interval.integer)
        )
    return found
