"""The record of what each design has given."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.gp.data import Pooled
from gpvoc.gp.results import Reading, Results
from gpvoc.problem.fidelities import FULL
from gpvoc.problem.trajectory import Trajectory

# Columns of a design's row. STREAK counts its failures since its last result.
COUNT, MEAN, SQUARES, PENDING, FAILURES, STREAK = range(6)


class Design(NamedTuple):
    """A trajectory to a terminal state. Its return is `offset + weight * payoff`."""

    trajectory: Trajectory
    point: Floats
    offset: float = 0.0
    weight: float = 1.0

    @property
    def key(self) -> Hashable:
        """What trajectories have in common if they share their results."""
        return self.trajectory[-1].state, self.weight

    @property
    def terms(self) -> tuple[float, float]:
        return self.offset, self.weight

    @property
    def path(self) -> tuple[Hashable, ...]:
        return tuple(step.action for step in self.trajectory)


class Observations:
    """Every design that was handed out or has a result, numbered.

    Args:
        admits: Whether a trajectory may be the answer; by default all may.

    Attributes:
        results: The design's number and the reading of each result, in the order told.
        cheap: The same for the results at cheaper fidelities, which `table` does not count.
        previewed: The numbers of the designs that have had a cheap trial, perhaps still pending.
        has_errors: Whether some result has stated an error above 0.
        retries: How many trials followed a design's first failure, and how many of them succeeded.
        streak: The failures since the last result.
    """

    def __init__(self, columns: int, admits: Callable[[Trajectory], bool] | None = None) -> None:
        self._admits = admits
        self._admitted: list[bool] = []
        self.designs: list[Design] = []
        self.numbers: dict[Hashable, int] = {}
        self.results: list[tuple[int, Reading]] = []
        self.cheap: list[tuple[int, Reading]] = []
        self.previewed: set[int] = set()
        self.has_errors = False
        self.retries = (0, 0)
        self.streak = 0
        self._rows = np.zeros((64, 8 + columns))

    def __len__(self) -> int:
        return len(self.designs)

    @property
    def table(self) -> Floats:
        """`[n, 6]` statistics of the designs, in the columns named above."""
        return self._rows[: len(self), :6]

    @property
    def terms(self) -> Floats:
        """`[n, 2]` offsets and weights."""
        return self._rows[: len(self), 6:8]

    @property
    def points(self) -> Floats:
        return self._rows[: len(self), 8:]

    @property
    def measured(self) -> Ints:
        return np.flatnonzero(self.table[:, COUNT])

    @property
    def admitted(self) -> Mask:
        """`[n]` the designs that may be the answer. The others only teach."""
        return np.array(self._admitted, np.bool_)

    def pooled(self, numbers: Ints) -> Pooled:
        return Pooled(*self.table[numbers, :PENDING].T.copy())

    def find(self, designs: Sequence[Design]) -> Ints:
        """Return the designs' numbers. New designs get distinct ones past its end."""
        return np.array([self.numbers.get(d.key, len(self) + i) for i, d in enumerate(designs)])

    def rows(self, numbers: Ints) -> Floats:
        """Return rows of `table`, with zeros past its end."""
        return np.vstack([self.table, np.zeros(6)])[numbers.clip(max=len(self))]

    def number(self, design: Design, sign: int = 0) -> int:
        """Return a design's number. Of two trajectories to it, the better for `sign` is kept."""
        number = self.numbers.setdefault(design.key, len(self))
        if number == len(self._rows):
            self._rows = np.vstack([self._rows, np.zeros_like(self._rows)])
        if number == len(self):
            self.designs.append(design)
            self._admitted.append(self._admits is None or self._admits(design.trajectory))
        elif sign * (design.offset - self.designs[number].offset) <= 0:
            return number
        self.designs[number] = design
        self._rows[number, 6:8], self._rows[number, 8:] = design.terms, design.point
        return number

    def release(self, design: Design) -> None:
        """End a pending trial. The newest design is a candidate again if nothing has come of it."""
        number = self.numbers[design.key]
        self.table[number, PENDING] -= 1
        if number == len(self) - 1 and not (self.table[number].any() or number in self.previewed):
            del self.numbers[self.designs.pop().key]
            self._admitted.pop()

    def record(self, number: int, reading: Reading) -> None:
        if reading.fidelity != FULL:
            self.cheap.append((number, reading))
            self.previewed.add(number)
            self.streak = 0
            return
        payoff = reading.value
        self.has_errors |= bool(reading.variance)
        self._note_retry(number, True)
        row = self.table[number]
        surprise = payoff - row[MEAN]
        row[COUNT] += 1
        row[MEAN] += surprise / row[COUNT]
        row[SQUARES] += surprise * (payoff - row[MEAN])
        row[STREAK] = self.streak = 0
        self.results.append((number, reading))

    def fail(self, number: int) -> None:
        self._note_retry(number, False)
        self.table[number, [FAILURES, STREAK]] += 1
        self.streak += 1

    def single_results(self) -> tuple[Ints, Floats]:
        """Return the design's number and the payoff of each result."""
        return Results.of(self.results)[:2]

    def _note_retry(self, number: int, succeeded: bool) -> None:
        if self.table[number, STREAK]:
            tries, successes = self.retries
            self.retries = tries + 1, successes + succeeded
