"""The fidelity of each trial, and what the trials have cost."""

import math
from collections import Counter
from collections.abc import Callable, Hashable

from gpvoc.errors import ProblemError
from gpvoc.problem.fidelities import FULL, ROUNDING, Fidelities, within


class Ledger:
    """The accounts of one root's search. Without fidelities, nothing costs anything.

    A trial is paid for when it ends, even if it fails or its result is later withdrawn. While it is
    pending, its cost is set aside. A result that was measured elsewhere and added is free.
    """

    def __init__(self, fidelities: Fidelities | None) -> None:
        self._fidelities = fidelities
        self._fidelity_of: dict[int, int] = {}  # by trial, for the cheap ones
        self._pending: set[int] = set()
        self._shelved: set[int] = set()  # pending trials that the limit does not let run
        self._paid: Counter[int] = Counter()  # trials, by fidelity
        self._limit = math.inf

    def number(self, name: Hashable) -> int:
        """Return the number of the fidelity that a user has named."""
        if self._fidelities:
            return self._fidelities.number(name)
        if name is not None:
            raise ProblemError(f"got the fidelity {name!r}, but this problem has no fidelities.")
        return FULL

    def name(self, fidelity: int) -> Hashable:
        return self._fidelities.names[fidelity] if self._fidelities else None

    def fidelity(self, trial: int) -> int:
        return self._fidelity_of.get(trial, FULL)

    def cost(self, trial: int) -> float:
        return self._cost_at(self.fidelity(trial))

    def note(self, trial: int, fidelity: int, paid: bool = False) -> None:
        """Take in a trial that is not pending: one that is added, or that a journal holds."""
        if fidelity != FULL:
            self._fidelity_of[trial] = fidelity
        self._paid[fidelity] += paid

    def open(self, trial: int, fidelity: int) -> None:
        self.note(trial, fidelity)
        self._pending.add(trial)

    def settle(self, trial: int) -> None:
        self._pending.discard(trial)
        self._paid[self.fidelity(trial)] += 1

    @property
    def spent(self) -> float:
        """The cost of the trials that have ended, without the error of rounding."""
        total = math.fsum(count * self._cost_at(f) for f, count in self._paid.items())
        return float(f"{total:.14g}")

    @property
    def left(self) -> float:
        """What further trials may cost, once the pending ones have been paid for."""
        if self._limit == math.inf:
            return math.inf
        set_aside = math.fsum(map(self.cost, self._pending - self._shelved))
        return self._limit * (1 + ROUNDING) - self.spent - set_aside

    @property
    def is_short(self) -> bool:
        """Whether the limit allows no further full result."""
        return self.left < self._cost_at(FULL)

    def set_limit(self, spend: float | None, has_answer: bool) -> Callable[[int], bool]:
        """Limit the spending, and return a test of whether a pending trial may still be run.

        The pending trials were chosen under another limit, or under none. They are paid for in
        turn, and the full ones first.

        Args:
            has_answer: Whether there is a full result already.
        """
        limit = math.inf if spend is None else spend
        total = self.spent
        if not (has_answer or within(total + self._cost_at(FULL), limit)):
            already = f", and {total:g} has been spent" if total else ""
            raise ValueError(
                f"spend={spend:g} is too little: the answer has to be measured at "
                f"{self.name(FULL)!r}, which costs {self._cost_at(FULL):g}{already}."
            )
        self._limit = limit
        affordable = set()
        in_turn = sorted(self._pending, key=lambda trial: (self.fidelity(trial) != FULL, trial))
        for trial in in_turn:
            has_answer |= self.fidelity(trial) == FULL
            kept = 0.0 if has_answer else self._cost_at(FULL)
            if within(total + self.cost(trial) + kept, limit):
                total += self.cost(trial)
                affordable.add(trial)
        self._shelved = self._pending - affordable
        return affordable.__contains__

    def lift_limit(self) -> None:
        self._limit = math.inf

    def _cost_at(self, fidelity: int) -> float:
        return self._fidelities.costs[fidelity] if self._fidelities else 0.0
