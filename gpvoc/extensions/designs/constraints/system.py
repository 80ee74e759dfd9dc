"""All of a space's constraints together."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from gpvoc.arrays import Floats, Mask
from gpvoc.errors import ProblemError
from gpvoc.extensions.designs.constraints.constraint import Constraint
from gpvoc.extensions.designs.constraints.parser import parse
from gpvoc.extensions.designs.constraints.programs import NoSolutionError, solution
from gpvoc.extensions.designs.constraints.variables import Variable, Variables

MAX_CONSTRAINTS = 64
PASSES = 3  # of narrowing the variables by each sum in turn
LAYER_ENTRIES = 2**22  # numbers of the partial designs that listing holds at one time


class System:
    """A space's constraints. Making one refuses constraints that allow nothing.

    Args:
        settable: For some choices, the only numbers that a new design may have.

    Attributes:
        domains: The variables, narrowed to what the sums allow.
        joint: The constraints on several variables.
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
        self.variables = variables
        self._all = [c for t in texts for c in parse(t, variables.all)]
        self._offered = [
            v.among(np.unique(np.array(settable[v.name], np.float64))) if v.name in settable else v
            for v in variables.all
        ]
        self.domains = _narrowed(self._offered, self._all)
        traces = np.array([variable.trace for variable in self.domains])
        self._all = [constraint._replace(traces=traces) for constraint in self._all]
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
        possible = np.ones(len(numbers), np.bool_)
        unmade = np.isnan(numbers)
        for constraint, reach in zip(self._all, self._reaches, strict=True):
            if constraint.single:
                possible &= constraint.holds(numbers)
                continue
            terms = constraint.terms(numbers)
            made = terms.sum(axis=1)
            slack = constraint.slack(np.abs(reach).sum())
            possible &= made + unmade @ reach.min(axis=0) <= constraint.high + slack
            possible &= made + unmade @ reach.max(axis=0) >= constraint.low - slack
        return possible

    @cached_property
    def _reaches(self) -> list[Floats]:
        """For each constraint, `[3, variables]` terms among which are the least and the most."""
        reaches = [constraint.terms(_ends(self.domains)) for constraint in self._all]
        for constraint, reach in zip(self._all, reaches, strict=True):
            if constraint.counts:
                reach[2] *= [not variable.takes_zero for variable in self.domains]
        return reaches

    def listed(self, most: int) -> Floats | None:
        """Return all designs that obey, or None if they are more than `most` or hard to list."""
        if any(v.optional or (v.levels is None and v.low < v.high) for v in self.domains):
            return None
        layer, complete = self.enumerated(None)
        layer = layer[self.holds(layer)]
        return layer if complete and len(layer) <= most else None

    def enumerated(self, rng: np.random.Generator | None) -> tuple[Floats, bool]:
        """Return the levels of the listed choices that may obey, with NaN for other choices.

        Where they are too many to hold, `rng` picks some to go on with; without it, there are none.
        The flag says whether all were kept.
        """
        layer = np.full((1, len(self.domains)), np.nan)
        complete = True
        for column, variable in enumerate(self.domains):
            if variable.optional or (variable.levels is None and variable.low < variable.high):
                continue
            levels = np.array([variable.low]) if variable.levels is None else variable.levels
            if len(layer) > (room := LAYER_ENTRIES // len(self.domains) // len(levels)):
                if rng is None:
                    return layer[:0], False
                layer = rng.permutation(layer)[: max(room, 1)]
                complete = False
            layer = np.repeat(layer, len(levels), axis=0)
            layer[:, column] = np.resize(levels, len(layer))
            layer = layer[self.may_hold(layer)]
        return layer, complete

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
    """Return the variables without the values that some sum rules out (bound propagation).

    A choice that some designs lack is never emptied, since those designs may obey.
    """
    narrowed = list(variables)
    sums = [c for c in constraints if not c.counts]
    for constraint in sums * PASSES:
        places = np.flatnonzero(constraint.weights)
        terms = constraint.terms(_ends(narrowed))[:, places]
        for i, place in enumerate(places.tolist()):
            variable = _possible(narrowed[place], constraint, place, np.delete(terms, i, axis=1))
            if variable.low <= variable.high or not variable.optional:
                narrowed[place] = variable
            if narrowed[place].low > narrowed[place].high:
                return narrowed
    return narrowed


def _possible(variable: Variable, constraint: Constraint, place: int, others: Floats) -> Variable:
    """Return a variable's values that a constraint allows, given the extremes of other terms."""
    weight = constraint.weights[place]
    if constraint.single and (levels := variable.levels) is not None:
        alone = constraint._replace(weights=np.array([weight]))
        return variable.among(levels[alone.holds(levels[:, None])])
    low = constraint.low - others.max(axis=0).sum()
    high = constraint.high - others.min(axis=0).sum()
    slack = float(constraint.slack(np.abs(others).sum() + abs(weight) * variable.size))
    exact = variable.within(*sorted([low / weight, high / weight]))
    if constraint.single or (exact.low <= exact.high and not variable.discrete):
        return exact
    return variable.within(*sorted([(low - slack) / weight, (high + slack) / weight]))


def _ends(variables: Sequence[Variable]) -> Floats:
    """Return `[3, variables]` numbers among which are the least and the most of each."""
    return np.array([(v.low, v.high, 0 if v.optional else v.low) for v in variables]).T
