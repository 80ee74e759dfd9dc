"""Whether any design obeys some constraints, as a mixed-integer linear program."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from gpvoc.arrays import Floats
from gpvoc.extensions.designs.constraints.constraint import Constraint
from gpvoc.extensions.designs.constraints.variables import Variable

SECONDS = 2.0  # after which the question is left open
MAX_BINARIES = 256  # for one choice's uneven levels; with more, it is taken as continuous
MIN_SHARE = 1e-4  # of a continuous range, that counts as present
ROW_SIZE = 1e3  # rows are scaled to it, so that the solver's tolerance is far below any margin

Terms = dict[int, float]


class NoSolutionError(Exception):
    """The error for constraints that are proven to conflict."""


def solution(domains: Sequence[Variable], constraints: Sequence[Constraint]) -> Floats:
    """Return `[0 or 1, variables]` numbers that obey up to the solver's tolerance.

    A choice that some designs lack is taken to range from 0, so a conflict is never invented.
    """
    if any(variable.low > variable.high for variable in domains):
        raise NoSolutionError
    if not constraints:
        return np.array([[variable.low for variable in domains]])
    program, used = _Program(), np.any([c.weights for c in constraints], axis=0)
    counted = np.any([c.weights * c.counts for c in constraints], axis=0)
    domains = [
        v._replace(low=min(v.low, 0), high=max(v.high, 0), levels=None) if v.optional else v
        for v in domains
    ]
    # Numbers are unknowns in units of their size, which keeps the rows well scaled.
    sizes = [max(abs(variable.low), abs(variable.high)) or 1.0 for variable in domains]
    for variable, size in zip(domains, sizes, strict=True):
        program.unknown(variable.low / size, variable.high / size, False)
    present = {}
    for j in np.flatnonzero(used).tolist():
        program.restrict(j, domains[j], sizes[j])
        if counted[j]:
            present[j] = program.presence(j, domains[j], sizes[j])
    for constraint in constraints:
        weights = {j: weight for j, weight in enumerate(constraint.weights.tolist()) if weight}
        terms = {
            present[j] if constraint.counts else j: weight * (1 if constraint.counts else sizes[j])
            for j, weight in weights.items()
        }
        program.row(terms, constraint.low, constraint.high)
    return program.solved()[:, : len(domains)] * sizes


class _Program:
    def __init__(self) -> None:
        self._unknowns: list[tuple[float, float, bool]] = []
        self._rows: list[tuple[Terms, float, float]] = []

    def unknown(self, low: float, high: float, integer: bool = True) -> int:
        self._unknowns.append((low, high, integer))
        return len(self._unknowns) - 1

    def row(self, terms: Terms, low: float, high: float) -> None:
        scale = ROW_SIZE / max(map(abs, terms.values()))
        self._rows.append(({j: w * scale for j, w in terms.items()}, low * scale, high * scale))

    def restrict(self, j: int, variable: Variable, size: float) -> None:
        """Keep a number on its levels: by whole steps if they are even, else by a binary each."""
        levels, low, span = variable.levels, variable.low, variable.high - variable.low
        if not (variable.discrete and span):
            return
        steps = span if levels is None else len(levels) - 1
        if levels is None or np.allclose(np.diff(levels), span / steps, rtol=1e-9, atol=0):
            self.row({j: size, self.unknown(0, steps): -span / steps}, low, low)
        elif len(levels) <= MAX_BINARIES:
            picks = {self.unknown(0, 1): -level for level in levels.tolist()}
            self.row(dict.fromkeys(picks, 1.0), 1, 1)
            self.row({j: size} | picks, 0, 0)

    def presence(self, j: int, variable: Variable, size: float) -> int:
        """Add a binary that is 0 only if the number is, and for amounts 1 only if it is not."""
        low, high, levels = variable.low, variable.high, variable.levels
        present = self.unknown(not variable.takes_zero, low != 0 or high != 0)
        if low == 0 < high:
            low = levels[1] if levels is not None else 1 if variable.integer else MIN_SHARE * high
        self.row({j: size, present: -low}, 0, np.inf)
        self.row({j: size, present: -high}, -np.inf, 0)
        return present

    def solved(self) -> Floats:
        lows, highs, integers = np.array(self._unknowns, np.float64).T
        matrix = np.zeros((len(self._rows), len(lows)))
        for row, (terms, *_) in zip(matrix, self._rows, strict=True):
            row[list(terms)] = list(terms.values())
        _, floors, ceilings = zip(*self._rows, strict=True)
        result = milp(
            np.zeros(len(lows)),
            constraints=LinearConstraint(matrix, floors, ceilings),
            integrality=integers,
            bounds=Bounds(lows, highs),
            options={"time_limit": SECONDS},
        )
        if result.status == 2:
            raise NoSolutionError
        return np.zeros((0, len(lows))) if result.x is None else result.x[None]
