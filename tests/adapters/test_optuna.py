import math
import pickle

import numpy as np
import optuna
import pytest
from optuna.testing import pytest_samplers as cases

from gpvoc.adapters import OptunaSampler

optuna.logging.set_verbosity(optuna.logging.ERROR)


class TestOptunasOwnCases(
    cases.BasicSamplerTestCase, cases.RelativeSamplerTestCase, cases.MultiObjectiveSamplerTestCase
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


def studied(objective, trials, sampler=None, **options):
    study = optuna.create_study(sampler=sampler or OptunaSampler(0), study_name="s", **options)
    study.optimize(objective, trials)
    return study


def weight(trial):
    """The lightest beam that is strong enough weighs 1.28."""
    return sum(trial.suggest_float(name, 0, 2) ** 2 for name in "xy")


def weakness(trial):
    return [1.6 - sum(trial.params.values())]


@pytest.mark.parametrize("way", ["set", "function", "only if broken", "many"])
def test_constraints_are_met_however_they_are_given(way):
    def objective(trial):
        value, (short,) = weight(trial), weakness(trial)
        if way != "function" and (way != "only if broken" or short > 0):
            trial.set_constraint("z", short)
        for number in range(9 * (way == "many")):
            trial.set_constraint(str(number), -1 - number)
        return value

    sampler = OptunaSampler(0, constraints_func=weakness if way == "function" else None)
    best = studied(objective, 25, pickle.loads(pickle.dumps(sampler))).best_value
    assert 1.28 <= best < (1.5 if way == "only if broken" else 1.31)


def test_several_objectives_give_a_spread_front():
    def objective(trial):
        x, y = (trial.suggest_float(name, 0, 1) for name in "xy")
        return x, x**0.5 - 3 * (y - 0.3) ** 2

    front = studied(objective, 25, directions=["minimize", "maximize"]).best_trials
    near = [trial.params["x"] for trial in front if abs(trial.params["y"] - 0.3) < 0.08]
    assert len(near) > 8
    assert np.ptp(near) > 0.4
    with pytest.raises(ValueError, match="limit of 4"):
        studied(objective, 1, directions=["minimize"] * 5)


@pytest.mark.parametrize(
    "pruner",
    [
        optuna.pruners.HyperbandPruner(1, 27),
        optuna.pruners.PercentilePruner(10, n_startup_trials=2),
    ],
    ids=["hyperband", "percentile"],
)
def test_all_brackets_and_pruned_trials_teach(pruner):
    def objective(trial):
        loss = sum((trial.suggest_float(name, -5, 5) - 1) ** 2 for name in "xyz")
        for step in range(1, 28):
            trial.report(loss + 30 / step, step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return loss

    study = studied(objective, 35, pruner=pruner)
    assert len(study.get_trials(states=[optuna.trial.TrialState.PRUNED])) > 5
    assert study.best_value < 0.05


@pytest.mark.parametrize(
    ("low", "high", "options"),
    [
        (0, 2**62, {}),
        (-(2**62), 2**62, {"step": 4}),
        (2**60, 2**60 + 4096, {"step": 256}),
        (1, 2**62, {"log": True}),
        (1e-300, 1e300, {"log": True}),
        (-1e300, 1e300, {}),
        (0.0, 1.0, {"step": 2.0**-60}),
    ],
)
def test_any_range_is_searched(low, high, options):
    def objective(trial):
        suggest = trial.suggest_int if isinstance(low, int) else trial.suggest_float
        value = suggest("x", low, high, **options)
        assert low <= value <= high
        return math.log(value / high + 1e-320) if "log" in options else (value - low) / (high - low)

    assert studied(objective, 10).best_params["x"] == pytest.approx(low, rel=1e-17)


def test_a_worker_keeps_away_from_what_another_has_only_begun_to_ask_for():
    first = studied(weight, 8)
    copies = [pickle.loads(pickle.dumps(first.sampler)) for _ in range(4)]
    trials = [
        optuna.load_study(study_name="s", storage=first._storage, sampler=copy).ask()
        for copy in copies
    ]
    for trial in trials:
        trial.suggest_float("x", 0, 2)
    assert len(set(map(weight, trials))) == 4


def test_reseeded_copies_part_ways():
    study = studied(lambda trial: math.sin(9 * weight(trial)), 6)
    copies = [pickle.loads(pickle.dumps(study)) for _ in range(4)]
    for copy in copies[2:]:
        copy.sampler.reseed_rng()
    one, two, *others = (weight(copy.ask()) for copy in copies)
    assert one == two
    assert len({one, *others}) > 1


@pytest.mark.parametrize("reports", [True, False])
def test_the_constraints_of_pruned_trials_teach(reports):
    def objective(trial):
        x, y = trial.suggest_float("x", 0, 1), trial.suggest_float("y", 0, 1)
        trial.set_constraint("sum", x + y - 1)
        if reports:
            trial.report(-x - 2 * y + y * y, 0)
        if x + y > 1:
            raise optuna.TrialPruned
        return -x - 2 * y + y * y

    study = optuna.create_study(sampler=OptunaSampler(0))
    study.optimize(objective, 20)
    assert sum(trial.constraints["sum"] > 0.1 for trial in study.trials[10:]) <= 2
    assert study.best_value < -1.1


def test_a_range_that_depends_on_a_category_is_tuned_in_each():
    def loss(trial):
        fast = trial.suggest_categorical("method", ["fast", "slow"]) == "fast"
        rate = trial.suggest_float("rate", *((1e-5, 1e-2) if fast else (1e-2, 1)), log=True)
        return (math.log10(rate) - (-3.5 if fast else -1)) ** 2 + 0.3 * (not fast)

    study = optuna.create_study(sampler=OptunaSampler(seed=0))
    study.optimize(loss, n_trials=20)
    assert study.best_value < 1e-3
