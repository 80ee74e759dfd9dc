"""gpvoc's search of designs, behind Optuna's interface for samplers."""

import json
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.samplers._base import _process_constraints_after_trial
from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

from gpvoc.adapters.optuna_past import past_studies
from gpvoc.adapters.optuna_results import StudyResults
from gpvoc.adapters.optuna_space import StudySpace
from gpvoc.arrays import LARGEST
from gpvoc.checks import whole_number
from gpvoc.envs.choice_tree import tree_of
from gpvoc.extensions.designs.outcomes.goals import MAX_OBJECTIVES
from gpvoc.extensions.designs.space.choices import DesignPath
from gpvoc.planner import Planner
from gpvoc.search.search import Search, log_of

PROPOSAL, LONGEST_ATTRIBUTE = "gpvoc:proposal", 1000  # databases hold 2,048 characters, escaped


class OptunaSampler(BaseSampler):
    """gpvoc's search as an Optuna sampler: `optuna.create_study(sampler=OptunaSampler())`.

    All trials in the study count, whoever ran them. It takes up to four objectives, and the
    constraints of `trial.set_constraint`. A parameter is drawn at random the first time.

    Args:
        seed: None draws fresh randomness.
        constraints_func: Optuna's older way to constraints: it gives a finished trial's values,
            each of which is met at 0 or below.
        past: Earlier studies of related objectives, in any units, to learn from.
    """

    def __init__(
        self,
        seed: int | None = None,
        *,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
        past: Iterable[Study] | None = None,
    ) -> None:
        whole_number("seed", seed, 0, optional=True)
        if not (constraints_func is None or callable(constraints_func)):
            raise ValueError(f"constraints_func is {constraints_func!r}; expected a function.")
        self._rng = np.random.default_rng(seed)
        self._random = RandomSampler(seed)
        self._constraints_func = constraints_func
        self._past = past_studies(past)
        self._forget()

    def __getstate__(self) -> dict[str, Any]:
        kept = "_rng", "_random", "_constraints_func", "_past"
        return {name: getattr(self, name) for name in kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    def reseed_rng(self) -> None:
        self._rng = np.random.default_rng()
        self._random.reseed_rng()

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        if len(study.directions) > MAX_OBJECTIVES:
            raise ValueError(
                f"the study has {len(study.directions)} objectives, past OptunaSampler's limit of "
                f"{MAX_OBJECTIVES}; combine some, or make them constraints."
            )
        for earlier in self._past:
            earlier.check(study)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        if self._constraints_func:
            _process_constraints_after_trial(self._constraints_func, study, trial, state)

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        latest = {name: d for other in _trials(study) for name, d in other.distributions.items()}
        return {
            name: distribution for name, distribution in latest.items() if not distribution.single()
        }

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        self.before_trial(study, trial)
        if not search_space:
            return {}
        with self._lock:
            others = [t for t in _trials(study) if t.number != trial.number]
            space = StudySpace(search_space, others)
            log = log_of(self._search_of(study, space, others))
            paths = [_path(space, t) for t in others if t.state == TrialState.RUNNING]
            held = [log.hold(path) for path in paths if path is not None]
            # Workers that were given one seed still have different trials.
            seed = int(self._rng.integers(2**32)), trial.number
            asked = log.ask(1, np.random.default_rng(seed))
            for pending in (*held, *asked)[::-1]:
                log.drop(pending)
            params = space.params(asked[0].state) if asked else {}
            _announce(study, trial, params)
            return params

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        self.before_trial(study, trial)
        if trial.number == 0:
            for earlier in self._past:
                if values := earlier.best_values(param_name, param_distribution):
                    return values[0]
        return self._random.sample_independent(study, trial, param_name, param_distribution)

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self._kept: tuple[object, Search] | None = None
        self._counted: set[int] = set()

    def _search_of(self, study: Study, space: StudySpace, trials: list[FrozenTrial]) -> Search:
        """Return a search with every finished trial. It is kept while the study keeps its form."""
        results = StudyResults(study, trials)
        key = study.study_name, [t.datetime_start for t in trials[:1]], results.key, space.choices
        if self._kept is None or self._kept[0] != key:
            tree = tree_of(space.space, results.minimise, results.goals)
            past = [earlier.task(study, space, results, tree) for earlier in self._past]
            planner = Planner(tree, seed=int(self._rng.integers(2**32)), past=past)
            self._kept = key, planner.search(tree.root)
            self._counted = set()
        search = self._kept[1]
        for trial in trials:
            if trial.state.is_finished() and trial.number not in self._counted:
                self._counted.add(trial.number)
                if (path := _path(space, trial)) is None:
                    continue
                if (result := results.of(trial)) is not None:
                    search.add(path, result)
                    continue
                limits = results.constraints(trial)
                if limits and all(abs(value) <= LARGEST for value in limits.values()):
                    search.add(path, limits)  # they teach even without an objective
                search.fail(log_of(search).hold(path))
        return search


def _trials(study: Study) -> list[FrozenTrial]:
    """Return all trials. Under Hyperband, the public `get_trials` shows only one bracket."""
    return study._get_trials(deepcopy=False)


def _announce(study: Study, trial: FrozenTrial, params: dict[str, Any]) -> None:
    """Let other workers know the whole proposal before its trial has asked for each parameter."""
    text = json.dumps(params, default=str)
    for part, start in enumerate(range(0, len(text), LONGEST_ATTRIBUTE)):
        piece = text[start : start + LONGEST_ATTRIBUTE]
        study._storage.set_trial_system_attr(trial._trial_id, f"{PROPOSAL}:{part}", piece)


def _path(space: StudySpace, trial: FrozenTrial) -> DesignPath | None:
    attributes = trial.system_attrs
    text = ""
    part = 0
    while piece := attributes.get(f"{PROPOSAL}:{part}"):
        text = text + piece
        part = part + 1
    try:
        proposed = json.loads(text)
    except ValueError:  # there is none, or it is still being written
        proposed = {}
    known = attributes.get("fixed_params", {}) | trial.params
    # A category of a type that JSON lacks comes back as text, which is no option.
    return space.path(proposed | known) or space.path(known)
