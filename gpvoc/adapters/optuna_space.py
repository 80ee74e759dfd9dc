"""An Optuna study's parameters as a space of designs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState

from gpvoc.extensions.designs.space.choices import Design, DesignPath, When
from gpvoc.extensions.designs.space.space import Space
from gpvoc.problem.interval import LARGEST_INTEGER, Interval, normaliser
from gpvoc.tables.conditions import condition_of

MAX_STEPS = 2**50  # a range with more is walked in longer strides
MAX_PARENT_STEPS = 64  # of a range that decides whether another parameter is used


class Branch(NamedTuple):
    """A parameter under those values of a `parent` for which it has one of its ranges."""

    name: str
    parent: str
    values: list[Any]


class StudySpace:
    """A study's parameters. One that some trials lack depends on one that explains that.

    Categories become their numbers as text, and stepped numbers their counts of steps. A parameter
    whose range depends on a category becomes one parameter for each range.
    """

    def __init__(
        self, distributions: Mapping[str, BaseDistribution], trials: list[FrozenTrial]
    ) -> None:
        finished = [trial for trial in trials if trial.state == TrialState.COMPLETE]
        self._distributions: dict[str, Any] = {}
        self._branches: dict[str, Branch] = {}
        for name, distribution in distributions.items():
            branches = _branches_of(name, distributions, finished)
            for number, (own, branch) in enumerate(branches):
                self._distributions[f"{name}\0{number}"] = own
                self._branches[f"{name}\0{number}"] = branch
            if not branches:
                self._distributions[name] = distribution
        distributions = self._distributions
        self.choices: dict[str, Any] = {}
        complete = [self._by_branch(trial.params) for trial in finished]
        counts = {name: sum(name in params for params in complete) for name in distributions}
        for name in sorted(distributions, key=lambda name: -counts[name]):
            options = _options(self._distributions[name])
            condition = self._condition(name, complete) if counts[name] < len(complete) else None
            self.choices[name] = When(condition, options) if condition else options
        # Counts change from trial to trial, and the order must not.
        plain = {n: self.choices[n] for n in distributions if not isinstance(self.choices[n], When)}
        self.choices = plain | self.choices
        self.space = Space(self.choices)

    def path(self, params: Mapping[str, Any]) -> DesignPath | None:
        """Return a trial's design, with a middle value for any parameter that it lacks.

        Returns None if it has none of the parameters, or one that is out of range.
        """
        params = self._by_branch(params)
        design = {}
        for name, options in self.space.options.items():
            if name in params:
                design[name] = self._option(name, params[name])
                if design[name] is None:
                    return None
            elif isinstance(options, Interval):
                design[name] = normaliser(options).at(np.full(1, 0.5))
            else:
                design[name] = options[0]
        return self.space.path(design) if design.keys() & params.keys() else None

    def related_design(self, params: Mapping[str, Any]) -> Design:
        """Return the options of another study's trial, which may lie outside these ranges."""
        params = self._by_branch(params)
        design = {}
        for name in self._distributions.keys() & params.keys():
            distribution = self._distributions[name]
            value = params[name]
            if isinstance(distribution, CategoricalDistribution):
                design[name] = self._option(name, value)
            elif isinstance(value, int | float) and (value > 0 or not distribution.log):
                stride = _stride(distribution)
                design[name] = (value - distribution.low) / stride if stride else value
        return design

    def params(self, path: DesignPath) -> dict[str, Any]:
        params = {}
        for key, option in self.space.design(path).items():
            name = self._branches[key].name if key in self._branches else key
            params[name] = _value(self._distributions[key], option)
        return params

    def _by_branch(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Return some parameters, each also under the key of its branch if it has branches."""
        return dict(params) | {
            key: params[name]
            for key, (name, parent, values) in self._branches.items()
            if name in params and parent in params and params[parent] in values
        }

    def _option(self, name: str, value: Any) -> Any:
        distribution = self._distributions[name]
        try:
            number = distribution.to_internal_repr(value)
        except ValueError:
            return None
        if isinstance(distribution, CategoricalDistribution):
            return str(int(number))
        options = _options(distribution)
        if not float(distribution.low) <= number <= float(distribution.high):
            return None
        if stride := _stride(distribution):
            number = round((value - distribution.low) / stride)
        return min(max(number, options.low), options.high)

    def _condition(self, name: str, complete: list[dict[str, Any]]) -> dict[str, Any] | None:
        """Return the options of an earlier parameter under which this one is used, if any tell."""
        listed = {parent: _listed(self._distributions[parent]) for parent in self.choices}
        parents = {
            parent: [self._option(parent, p[parent]) if parent in p else None for p in complete]
            for parent in listed
            if listed[parent]
        }
        found = condition_of([name in params for params in complete], parents, chance=1.0)
        if found is None:
            return None
        return {found.parent: [o for o in listed[found.parent] if o not in found.unless]}


def _branches_of(
    name: str, distributions: Mapping[str, BaseDistribution], trials: list[FrozenTrial]
) -> list[tuple[BaseDistribution, Branch]]:
    """Return a parameter's ranges, if it has several and a category says which one holds."""
    users: dict[BaseDistribution, list[dict[str, Any]]] = {}
    for trial in trials:
        if name in trial.params:
            users.setdefault(trial.distributions[name], []).append(trial.params)
    if len(users) < 2 or any(distribution.single() for distribution in users):
        return []
    for parent, distribution in distributions.items():
        if parent == name or not isinstance(distribution, CategoricalDistribution):
            continue
        if any(parent not in params for own in users.values() for params in own):
            continue
        values = [list(dict.fromkeys(params[parent] for params in own)) for own in users.values()]
        if sum(map(len, values)) == len(set().union(*values)):
            pairs = zip(users, values, strict=True)
            return [(own, Branch(name, parent, under)) for own, under in pairs]
    return []


def _listed(distribution: Any) -> Sequence[Any]:
    """Return a parameter's options if they are few enough for another to depend on, or none."""
    options = _options(distribution)
    if not isinstance(options, Interval):
        return options
    few = options.integer and options.high - options.low <= MAX_PARENT_STEPS
    return range(int(options.low), int(options.high) + 1) if few else ()


def _stride(distribution: Any) -> Any:
    """Return what one counted step is worth; None for a range that an `Interval` holds as it is."""
    low = distribution.low
    high = distribution.high
    step = distribution.step
    whole = isinstance(distribution, IntDistribution)
    if step is None or distribution.log or (whole and step == 1 and max(-low, high) < MAX_STEPS):
        return None
    return step * (int((high - low) / step) // MAX_STEPS + 1)


def _options(distribution: Any) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return tuple(map(str, range(len(distribution.choices))))
    low, high = distribution.low, distribution.high
    if stride := _stride(distribution):
        steps = (high - low) // stride if isinstance(stride, int) else round((high - low) / stride)
        return Interval(0, steps, integer=True)
    whole = isinstance(distribution, IntDistribution) and high <= LARGEST_INTEGER
    return Interval(float(low), float(high), distribution.log, whole)


def _value(distribution: Any, option: Any) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices[int(option)]
    value = distribution.low + option * stride if (stride := _stride(distribution)) else option
    value = round(value) if isinstance(distribution, IntDistribution) else value
    return min(max(value, distribution.low), distribution.high)
