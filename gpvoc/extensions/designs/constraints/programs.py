"""Whether any design obeys some constraints: by trying all, or by a mixed-integer program."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from gpvoc.arrays import Floats, Mask
from gpvoc.extensions.designs.constraints.constraint import ROUNDING, Constraint
from gpvoc.extensions.designs.constraints.variables import Variable

ENUMERATED = 2**18  # numbers of all designs together, up to which each is simply tried
SECONDS = 2.0  # after which the question is left open
# A choice's uneven levels, and its finest steps in its range; with more, it is taken as continuous.
MAX_BINARIES, MAX_STEPS = 256, 10**6
ROW_SIZE = 1e3  # rows are scaled to it, so that the solver's tolerance is far below any margin
INFEASIBLE = 2  # SciPy's status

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
    program = _Program()
    used = np.any([c.weights for c in constraints], axis=0)
    if (designs := _every_design(domains, used)) is not None:  # exact, as a solver is not
        designs = designs[np.all([constraint.holds(designs) for constraint in constraints], 0)]
        if not len(designs):
            raise NoSolutionError
        return designs[:1]
    counted = np.any([c.weights * c.counts for c in constraints], axis=0)
    domains = [
        v._replace(low=min(v.low, 0), high=max(v.high, 0), levels=None) if v.optional else v
        for v in domains
    ]
    # Each number is an unknown from 0 to 1, which keeps the rows well scaled wherever it lies.
    lows, highs = np.array([(variable.low, variable.high) for variable in domains]).T
    for _ in domains:
        program.unknown(0, 1, False)
    present = {}
    for j in np.flatnonzero(used).tolist():
        program.restrict(j, domains[j])
        if counted[j]:
            present[j] = program.presence(j, domains[j])
    for _, weights, low, high, counts, *_ in constraints:
        places = np.flatnonzero(weights).tolist()
        if counts:
            program.row({present[j]: weights[j] for j in places}, low, high)
        else:
            least = weights @ lows
            dust = ROUNDING * np.abs(weights) @ np.abs(lows)
            terms = {j: weights[j] * (highs[j] - lows[j]) for j in places}
            program.row(terms, low - least - dust, high - least + dust)
    return lows + program.solved()[:, : len(domains)] * (highs - lows)


def _every_design(domains: Sequence[Variable], used: Mask) -> Floats | None:
    """Return all combinations of the used variables' levels, or None if they are not so few."""
    axes = []
    for variable, varies in zip(domains, used, strict=True):
        if varies and (variable.optional or variable.levels is None):
            return None
        axes.append(variable.levels if varies and variable.levels is not None else [variable.low])
    if math.prod(map(len, axes)) * len(axes) > ENUMERATED:
        return None
    return np.array(list(itertools.product(*axes)), np.float64)


class _Program:
    def __init__(self) -> None:
        self._unknowns: list[tuple[float, float, bool]] = []
        self._rows: list[tuple[Terms, float, float]] = []

    def unknown(self, low: float, high: float, integer: bool = True) -> int:
        self._unknowns.append((low, high, integer))
        return len(self._unknowns) - 1

    def row(self, terms: Terms, low: float, high: float) -> None:
        scale = ROW_SIZE / (max(map(abs, terms.values())) or 1.0)
        scaled = {j: weight * scale for j, weight in terms.items()}
        self._rows.append((scaled, low * scale, high * scale))

    def restrict(self, j: int, variable: Variable) -> None:
        """Keep a number on its levels: by whole steps if they are even, else by a binary each."""
        levels = variable.levels
        low = variable.low
        span = variable.high - variable.low
        if not (variable.discrete and 0 < span <= MAX_STEPS * variable.grain):
            return
        steps = span if levels is None else len(levels) - 1
        if levels is None or np.allclose(np.diff(levels), span / steps, rtol=1e-9, atol=0):
            self.row({j: 1.0, self.unknown(0, steps): -1 / steps}, 0, 0)
        elif len(levels) <= MAX_BINARIES:
            picks = {self.unknown(0, 1): (low - level) / span for level in levels.tolist()}
            self.row(dict.fromkeys(picks, 1.0), 1, 1)
            self.row({j: 1.0} | picks, 0, 0)

    def presence(self, j: int, variable: Variable) -> int:
        """Add a binary that is 0 only if the number is, and for amounts 1 only if it is not."""
        low = variable.low
        high = variable.high
        least = variable.low
        present = self.unknown(not variable.takes_zero, low != 0 or high != 0)
        if low == 0 < high:
            least = variable.grain if variable.discrete else variable.trace
        self.row({j: high - low, present: -least}, -low, np.inf)
        self.row({j: high - low, present: -high}, -np.inf, -low)
        return present

    def solved(self) -> Floats:
        lows, highs, integers = np.array(self._unknowns, np.float64).T
        matrix = np.zeros((len(self._rows), len(lows)))
        for row, (terms, *_) in zip(matrix, self._rows, strict=True):
            row[list(terms)] = list(terms.values())
        _, floors, ceilings = zip(*self._rows, strict=True)
        rows = LinearConstraint(matrix, floors, ceilings)
        bounds = Bounds(lows, highs)
        for presolve in (True, False):  # presolving can misjudge numbers of very different sizes
            options = {"time_limit": SECONDS, "presolve": presolve}
            result = milp(
                0 * lows, integrality=integers, bounds=bounds, constraints=rows, options=options
            )
            if result.status != INFEASIBLE:
                return np.zeros((0, len(lows))) if result.x is None else result.x[None]
        raise NoSolutionError
