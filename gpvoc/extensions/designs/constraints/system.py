"""All of a space's constraints together."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from gpvoc.arrays import Floats, Mask
from gpvoc.errors import ProblemError
from gpvoc.extensions.designs.constraints.constraint import TOLERANCE, Constraint
from gpvoc.extensions.designs.constraints.parser import parse
from gpvoc.extensions.designs.constraints.programs import NoSolutionError, solution
from gpvoc.extensions.designs.constraints.variables import Variable, Variables

MAX_CONSTRAINTS = 64
LAYER_ENTRIES = 2**22  # numbers of the partial designs that listing holds at one time


class System:
    """A space's constraints. Making one refuses constraints that allow nothing.

    Args:
        settable: For some choices, the only numbers that a new design may have.

    Attributes:
        domains: The variables, narrowed by the constraints on each alone.
        joint: The other constraints.
        example: `[0 or 1, variables]` numbers that nearly obey, unless the solver ran out of time.
    """

    def __init__(
        self, variables: Variables, texts: Iterable[str], settable: Mapping[str, Sequence[float]]
    ) -> None:
        if isinstance(texts, Mapping) or not isinstance(texts, Iterable):
            raise ProblemError(f"constraints is {texts!r}; expected a list of texts.")
        texts = [texts] if isinstance(texts, str) else list(texts)
        if len(texts) > MAX_CONSTRAINTS:
            raise ProblemError(f"{len(texts)} constraints pass the limit of {MAX_CONSTRAINTS}.")
        self.variables, self._all = variables, [c for t in texts for c in parse(t, variables.all)]
        self._offered = [
            v.among(np.unique(np.array(settable[v.name], np.float64))) if v.name in settable else v
            for v in variables.all
        ]
        self.domains = _narrowed(self._offered, self._all)
        self.joint = [constraint for constraint in self._all if not constraint.single]
        try:
            self.example = solution(self.domains, self.joint)
        except NoSolutionError:
            raise ProblemError(self._conflict(list(dict.fromkeys(texts)))) from None

    @property
    def reaches_intervals(self) -> bool:
        used = np.any([constraint.weights for constraint in self._all], axis=0)
        return bool(np.any(used & self.variables.in_intervals))

    def holds(self, numbers: Floats, error: float = 0.0) -> Mask:
        """Return which `[k]` designs obey. An equality may be off by the share `error`."""
        holds = np.ones(len(numbers), np.bool_)
        for constraint in self._all:
            holds &= constraint.holds(numbers, error)
        return holds

    def may_hold(self, numbers: Floats) -> Mask:
        """Return which `[k]` partial designs still have every constraint within reach."""
        possible, unmade = np.ones(len(numbers), np.bool_), np.isnan(numbers)
        for constraint, reach in zip(self._all, self._reaches, strict=True):
            if constraint.single:
                possible &= constraint.holds(numbers)
                continue
            terms = constraint.terms(numbers)
            made, slack = terms.sum(axis=1), TOLERANCE * np.abs(reach).sum()
            possible &= made + unmade @ reach.min(axis=0) <= constraint.high + slack
            possible &= made + unmade @ reach.max(axis=0) >= constraint.low - slack
        return possible

    @cached_property
    def _reaches(self) -> list[Floats]:
        """For each constraint, `[3, variables]` terms among which are the least and the most."""
        ends = np.array([(v.low, v.high, 0 if v.optional else v.low) for v in self.domains]).T
        reaches = [constraint.terms(ends) for constraint in self._all]
        for constraint, reach in zip(self._all, reaches, strict=True):
            if constraint.counts:
                reach[2] *= [not variable.takes_zero for variable in self.domains]
        return reaches

    def listed(self, most: int) -> Floats | None:
        """Return all designs that obey, or None if they are more than `most` or hard to list."""
        if any(v.optional or (v.levels is None and v.low < v.high) for v in self.domains):
            return None
        layer = np.full((1, len(self.domains)), np.nan)
        for column, variable in enumerate(self.domains):
            levels = np.array([variable.low]) if variable.levels is None else variable.levels
            if layer.size * len(levels) > LAYER_ENTRIES:
                return None
            layer = np.repeat(layer, len(levels), axis=0)
            layer[:, column] = np.resize(levels, len(layer))
            layer = layer[self.may_hold(layer)]
        return layer[self.holds(layer)] if len(layer) <= most else None

    def _conflict(self, texts: list[str]) -> str:
        """Name constraints that conflict, none of them spare (Chinneck's deletion filter, 1991)."""
        for text in list(texts):
            rest = [c for c in self._all if c.text in texts and c.text != text]
            try:
                solution(_narrowed(self._offered, rest), [c for c in rest if not c.single])
            except NoSolutionError:
                texts.remove(text)
        if len(texts) == 1:
            return f"no design obeys the constraint {texts[0]!r}, with the values that it can take."
        return f"no design obeys these constraints together: {', '.join(map(repr, texts))}."


def _narrowed(variables: Sequence[Variable], constraints: Sequence[Constraint]) -> list[Variable]:
    narrowed = list(variables)
    for constraint in constraints:
        if not constraint.single:
            continue
        place = int(np.flatnonzero(constraint.weights)[0])
        variable, weight = narrowed[place], constraint.weights[place]
        if (levels := variable.levels) is not None:
            alone = constraint._replace(weights=np.array([weight]))
            narrowed[place] = variable.among(levels[alone.holds(levels[:, None])])
            continue
        low, high = sorted([constraint.low / weight, constraint.high / weight])
        low, high = (np.ceil(low), np.floor(high)) if variable.integer else (low, high)
        low, high = max(float(low), variable.low), min(float(high), variable.high)
        narrowed[place] = variable._replace(low=low, high=high)
    return narrowed
