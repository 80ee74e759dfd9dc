"""From the items of `past=` to the results that the GP learns from, or to a policy to start by."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gpytorch.kernels import Kernel

from gpvoc.dispatch import critics_policy
from gpvoc.errors import DataError, ProblemError
from gpvoc.gp.data import as_observations
from gpvoc.gp.past import PastResults
from gpvoc.problem.base_policy import BasePolicy
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.mdp import MDP
from gpvoc.search.search import Search, log_of

Task = Search | tuple[Any, Any]
OutcomeResults = tuple[str | None, Any, Any]  # its name, and its results' features and values

FORMS = "a search, or a pair (features, outcomes)"


class Lessons(NamedTuple):
    """What related tasks teach: their results, and the play of a simulator's critic."""

    results: tuple[PastResults, ...] = ()
    policy: BasePolicy | None = None


def lessons_of(past: Iterable[Task], dynamics: Dynamics, kernel: Kernel | None) -> Lessons:
    """Return what the items of `past=` teach a problem, or raise an error that names the item."""
    if not isinstance(past, Iterable) or isinstance(past, str | Mapping):
        raise ValueError(f"past is {past!r}; expected a list, of which each item is {FORMS}.")
    results: list[PastResults] = []
    policies: list[BasePolicy] = []
    problem = dynamics.problem
    for number, task in enumerate(past):
        if isinstance(task, Search) and (policy := critics_policy(log_of(task).frontier, problem)):
            policies.append(policy)
            continue
        if not dynamics.has_features:
            name = type(problem).__name__
            raise ProblemError(f"past= compares features, but {name} has no features(state).")
        try:
            results += _results(task, problem, kernel)
        except DataError as error:
            raise DataError(f"past[{number}]: {error}") from None
    if policies and len(policies) + len(results) > 1:
        raise ValueError("past= takes one search of a simulator, and nothing beside it.")
    return Lessons(tuple(results), *policies)


def _results(task: Task, problem: MDP, kernel: Kernel | None) -> Iterator[PastResults]:
    declared = problem._declared_space()
    signs: dict[str | None, int] = {None: _sign(problem)}
    if declared and declared.goals:
        signs = {goal.name: goal.better for goal in declared.goals}
    for name, features, values in _outcomes(task, problem, list(signs)):
        outcome = next(iter(signs)) if name is None else name
        if outcome not in signs:
            known = [name for name in signs if name]
            raise DataError(f"it has the outcome {name!r}, which is not among {known}.")
        x, y = as_observations(features, values) if len(values) else (features, values)
        if len(y) and np.ptp(y):  # equal results tell no design from another
            yield PastResults(x, y, outcome, signs[outcome], kernel)


def _outcomes(task: Task, problem: MDP, names: list[str | None]) -> list[OutcomeResults]:
    if isinstance(task, Search):
        if task.problem._declared_space() and problem._declared_space():
            return _outcomes_of_designs(task, problem, names)
        return [(None, *task.observations())]
    if not (isinstance(task, tuple | list) and len(task) == 2 and hasattr(task[1], "__len__")):
        raise DataError(f"it is of type {type(task).__name__}; expected {FORMS}.")
    features, outcomes = task
    if hasattr(outcomes, "keys") and np.ndim(outcomes) != 1:  # a dict or a data frame
        return [(name, features, outcomes[name]) for name in outcomes]
    if isinstance(outcomes, Sequence) and outcomes and isinstance(outcomes[0], Mapping):
        return _by_outcome(features, outcomes)
    if len(names) > 1 and np.shape(outcomes)[1:] == (len(names),):
        columns = np.asarray(outcomes).T
        return [(name, features, column) for name, column in zip(names, columns, strict=True)]
    return [(None, features, outcomes)]


def _by_outcome(features: Any, results: Sequence[Mapping[str, float]]) -> list[OutcomeResults]:
    """Return each outcome that some of the results have."""
    if len(features) != len(results):
        raise DataError(f"it has {len(features)} rows of features, but {len(results)} results.")
    outcomes: list[OutcomeResults] = []
    for name in dict.fromkeys(name for result in results for name in result):
        rows = [row for row, result in enumerate(results) if name in result]
        outcomes.append((name, np.asarray(features)[rows], [results[row][name] for row in rows]))
    return outcomes


def _outcomes_of_designs(
    search: Search, problem: Any, names: list[str | None]
) -> list[OutcomeResults]:
    """Return a search's results under today's features, whatever options its own tree had."""
    earlier: Any = search.problem
    if set(earlier.choices) != set(problem.choices):
        raise DataError(f"it has the choices {list(earlier.choices)}, not {list(problem.choices)}.")
    told = [(path, value) for path, value in log_of(search).told if not earlier.actions(path)]
    if not (declared := problem._declared_space()).own_features:
        features = [declared.encoding(earlier.design(path)) for path, _ in told]
    else:
        features = [earlier.features(path) for path, _ in told]
    values: list[Any] = [value for _, value in told]
    if not earlier._declared_space().goals:
        return [(None, features, np.multiply(values, _sign(earlier) * _sign(problem)))]
    outcomes = _by_outcome(features, values)
    if names == [None]:
        first = earlier._declared_space().goals[0].name
        factor = _sign(earlier) * _sign(problem)
        return [(None, x, np.multiply(y, factor)) for name, x, y in outcomes if name == first]
    return [outcome for outcome in outcomes if outcome[0] in names]


def _sign(problem: MDP) -> int:
    """Return -1 for designs whose only or first outcome is minimised, and otherwise 1."""
    if not (declared := problem._declared_space()):
        return 1
    return -1 if problem.player(()) or (declared.goals and declared.goals[0].better < 0) else 1
