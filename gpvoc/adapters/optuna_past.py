"""Earlier Optuna studies as related tasks."""

from collections.abc import Iterable
from typing import Any

from optuna.distributions import BaseDistribution
from optuna.study import Study
from optuna.trial import TrialState, create_trial

from gpvoc.adapters.optuna_results import StudyResults
from gpvoc.adapters.optuna_space import StudySpace
from gpvoc.envs.choice_tree import ChoiceTree, features_of


class PastStudy:
    """A study's complete trials as they were when it was given, apart from its storage."""

    def __init__(self, study: Study) -> None:
        if not isinstance(study, Study):
            raise ValueError(f"past has {study!r}; expected Optuna studies.")
        self._name = study.study_name
        self._directions = study.directions
        self._trials = study.get_trials(states=[TrialState.COMPLETE])
        self._best = [trial.params for trial in study.best_trials[:1]]

    def check(self, study: Study) -> None:
        """Raise if a new study has another number of objectives."""
        if (own := len(self._directions)) != len(study.directions):
            raise ValueError(
                f"the past study {self._name!r} has {own} objectives, and this one has "
                f"{len(study.directions)}; expected as many."
            )

    def task(
        self, study: Study, space: StudySpace, results: StudyResults, tree: ChoiceTree
    ) -> tuple[Any, Any]:
        """Return the features and the outcomes of its trials, in a new study's terms."""
        pairs = zip(self._directions, study.directions, strict=True)
        signs = [1 if own == new else -1 for own, new in pairs]
        designs = []
        outcomes = []
        for trial in self._trials:
            values = [sign * value for sign, value in zip(signs, trial.values, strict=True)]
            design = space.related_design(trial.params)
            result = results.of(trial, values)
            if design and result is not None:
                designs.append(design)
                outcomes.append(result)
        return features_of(tree, designs), outcomes

    def best_values(self, name: str, distribution: BaseDistribution) -> list[Any]:
        """Return the best trial's value of a parameter, if it has one within a distribution."""
        try:
            values = [params[name] for params in self._best if name in params]
            for value in values:  # making a trial is Optuna's public check of a value
                create_trial(params={name: value}, distributions={name: distribution}, value=0.0)
        except ValueError:
            return []
        return [distribution.to_external_repr(distribution.to_internal_repr(x)) for x in values]


def past_studies(past: Iterable[Study] | None) -> list[PastStudy]:
    if not isinstance(past, Iterable | None):
        raise ValueError(f"past is {past!r}; expected a list of Optuna studies.")
    return [PastStudy(study) for study in past or ()]
