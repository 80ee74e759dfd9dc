"""gpvoc's search of designs, behind Optuna's interface for samplers."""

import threading
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from gpvoc.adapters.optuna_space import StudySpace
from gpvoc.checks import whole_number
from gpvoc.planner import Planner
from gpvoc.search.evaluator import LARGEST
from gpvoc.search.search import Search, ledger_of


class OptunaSampler(BaseSampler):
    """Use it as `optuna.create_study(sampler=OptunaSampler())`, with one objective.

    All trials in the study count, whoever ran them. A parameter is drawn at random the first time.
    """

    def __init__(self, seed: int | None = None) -> None:
        whole_number("seed", seed, 0, optional=True)
        self._rng, self._random = np.random.default_rng(seed), RandomSampler(seed)
        self._forget()

    def __getstate__(self) -> dict[str, Any]:
        return {"_rng": self._rng, "_random": self._random}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    def reseed_rng(self) -> None:
        self._random.reseed_rng()

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        if len(study.directions) > 1:
            raise ValueError(
                f"OptunaSampler cannot be used for multi-objective optimization: the study has "
                f"{len(study.directions)} objectives; combine them into one."
            )

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        trials = study.get_trials(deepcopy=False)
        latest = {name: d for other in trials for name, d in other.distributions.items()}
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
            others = [t for t in study.get_trials(deepcopy=False) if t.number != trial.number]
            space = StudySpace(search_space, others)
            search = self._search_of(study, space, others)
            ledger = ledger_of(search)
            running = [t for t in others if t.state == TrialState.RUNNING]
            paths = [space.path(self._proposed.get(t.number, {}) | t.params) for t in running]
            held = [ledger.hold(path) for path in paths if path is not None]
            asked = search.ask()
            for pending in (*held, *asked)[::-1]:
                ledger.drop(pending)
            self._proposed[trial.number] = space.params(asked[0].state) if asked else {}
            return self._proposed[trial.number]

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        self.before_trial(study, trial)
        return self._random.sample_independent(study, trial, param_name, param_distribution)

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self._kept: tuple[object, Search] | None = None
        self._counted: set[int] = set()
        self._proposed: dict[int, dict[str, Any]] = {}

    def _search_of(self, study: Study, space: StudySpace, trials: list[FrozenTrial]) -> Search:
        """With every finished trial in it. It is kept for as long as the space stays the same."""
        key = (
            study.study_name,
            [t.datetime_start for t in trials[:1]],
            study.direction,
            space.choices,
        )
        if self._kept is None or self._kept[0] != key:
            tree = space.tree(study.direction == StudyDirection.MINIMIZE)
            self._kept = key, Planner(tree, seed=int(self._rng.integers(2**32))).search(tree.root)
            self._counted = set()
        search = self._kept[1]
        for trial in trials:
            if trial.state.is_finished() and trial.number not in self._counted:
                self._counted.add(trial.number)
                if (
                    path := space.path(self._proposed.pop(trial.number, {}) | trial.params)
                ) is None:
                    continue
                # A pruned trial's last value is of an unfinished run, and only says that it lost.
                value = trial.value if trial.state == TrialState.COMPLETE else None
                if value is None or not abs(value) <= LARGEST:
                    search.fail(ledger_of(search).hold(path))
                else:
                    search.add(path, value)
        return search
