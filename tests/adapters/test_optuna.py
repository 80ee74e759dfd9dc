import math
import pickle

import optuna
import pytest
from optuna.testing import pytest_samplers as cases

from gpvoc.adapters import OptunaSampler

optuna.logging.set_verbosity(optuna.logging.ERROR)


class TestOptunasOwnCases(
    cases.BasicSamplerTestCase, cases.RelativeSamplerTestCase, cases.SingleOnlySamplerTestCase
):
    @pytest.fixture
    def sampler(self):
        return lambda: OptunaSampler(0)


def conditional(trial):
    if trial.suggest_categorical("kind", ["flat", "bowl", None]) != "bowl":
        return 1 + trial.suggest_int("depth", 0, 40, step=4) / 100
    rate = trial.suggest_float("rate", 1e-5, 1, log=True)
    return math.nan if rate > 0.1 else (math.log10(rate) + 3) ** 2


def test_conditional_parameters_and_failures_are_modelled():
    study = optuna.create_study(sampler=OptunaSampler(1))
    study.optimize(conditional, 35)
    assert study.best_value < 0.003


def test_trials_of_others_count_and_running_ones_are_not_repeated(tmp_path):
    def objective(trial):
        return -abs(trial.suggest_int("x", 0, 30) - 21) - abs(trial.suggest_int("y", 0, 30) - 4)

    storage = f"sqlite:///{tmp_path / 'study.db'}"
    options = {"storage": storage, "study_name": "shared"}
    first = optuna.create_study(
        sampler=optuna.samplers.RandomSampler(0), direction="maximize", **options
    )
    first.optimize(objective, 30)
    studies = [
        optuna.load_study(sampler=pickle.loads(pickle.dumps(OptunaSampler(0))), **options)
        for _ in "ab"
    ]
    running = [study.ask() for study in studies * 2]
    values = list(map(objective, running))
    assert len({tuple(trial.params.values()) for trial in running}) == 4
    for trial, value in zip(running, values, strict=True):
        first.tell(trial.number, value)
    studies[0].optimize(objective, 10, n_jobs=2)
    assert first.best_value == 0
