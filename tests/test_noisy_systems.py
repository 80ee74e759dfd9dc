import itertools
import json
import math
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.stats
from typer.testing import CliRunner

import gpvoc
from gpvoc import Measurement
from gpvoc.cli import app
from gpvoc.envs import ChoiceTree


def systems(score=lambda design: 0.0, names="abcd", **options):
    return ChoiceTree({"system": list(names)}, score, **options)


class Fork(gpvoc.MDP):
    """Two actions, and then a coin. Action 1 is better by 1."""

    def __init__(self, payoff=None, paired=False):
        self.paired = paired
        if payoff:
            self.payoff = payoff

    def actions(self, state):
        return () if state else (0, 1)

    def transitions(self, state, action):
        return [(0.5, (action, side), 0.0) for side in (0, 1)]


class Corridor(gpvoc.MDP):
    def actions(self, state):
        return (0, 1) if len(state) < 30 else ()

    def step(self, state, action, rng):
        return (*state, action), 0.0


# Stated errors


@pytest.mark.parametrize("error", [-0.1, math.inf, math.nan, None, "0.1"])
def test_a_bad_error_is_refused_and_the_search_keeps_its_results(error):
    errors = iter([0.1, 0.1, 0.1, error])
    with pytest.raises(gpvoc.RolloutError, match="has the error") as raised:
        gpvoc.Planner(systems(lambda design: Measurement(1.0, next(errors)))).plan((), 8)
    assert (raised.value.search.rollouts, len(raised.value.search.pending)) == (3, 1)


@pytest.mark.parametrize("noisy", [None, True, False])
def test_a_rough_result_counts_for_less_than_a_precise_one(noisy, tmp_path):
    planner = gpvoc.Planner(systems(noisy=noisy))
    with planner.search((), journal=tmp_path / "journal") as search:
        for name, value, error in ("a", 10, 0.01), ("b", 9.9, 0.01), ("c", 5, 0.01), ("d", 5, 0.1):
            search.add((name,), Measurement(value, error))
        search.add(("c",), Measurement(30, 50))
        first = search.decision()
    with planner.search((), journal=tmp_path / "journal") as search:
        again = search.decision()
    for decision in first, again:
        assert decision.prob_best["a"] > 0.99
        assert decision.values["c"] == pytest.approx(5, abs=0.05)
        assert list(decision.errors.values()) == pytest.approx([0.01, 0.01, 0.01, 0.1], rel=0.25)


def test_measurements_that_tie_keep_their_scale():
    search = gpvoc.Planner(systems(names="abc")).search(())
    for name, value, error in [("a", 1, 0.1), ("b", 2, 0.1), ("c", 2, 1)] * 6:
        search.add((name,), Measurement(value, error))
    assert all(0.02 < error < 0.5 for error in search.decision().errors.values())


def test_a_trial_cannot_be_told_another_error():
    search = gpvoc.Planner(systems()).search(())
    (trial,) = search.ask()
    for _ in "12":
        search.tell(trial, Measurement(1.0, 0.1))
    with pytest.raises(ValueError, match="another error"):
        search.tell(trial, Measurement(1.0, 0.2))


def test_each_outcome_has_its_own_error():
    search = gpvoc.Planner(systems(outcomes={"gain": "max", "cost": "min"})).search(())
    for name, gain in zip("abcd", (4, 3, 2, 1), strict=True):
        search.add((name,), {"gain": Measurement(gain, 0.01), "cost": gain})
    search.add(("d",), {"gain": Measurement(40, 100)})
    assert search.decision().front["d",] == pytest.approx({"gain": 1, "cost": 1}, abs=0.05)


def test_a_payoff_behind_chance_may_state_its_error():
    fork = Fork(lambda state, rng: Measurement(state[0] + 0.02 * rng.normal(), 0.02))
    planner = gpvoc.Planner(fork)
    decision = planner.plan(search := planner.search(()), 8)
    assert decision.values == pytest.approx({0: 0, 1: 1}, abs=0.05)
    assert search.belief.noises == pytest.approx(0.02**2, rel=2)


@pytest.mark.parametrize("in_batches", [False, True])
def test_a_rollout_may_state_its_error(in_batches):
    def rollout(state, rng=None):
        rough = next(told) % 3 == 0
        return Measurement(state[0] + 90 * rough * (1 - 2 * state[0]), 200 if rough else 0.01)

    told = iter(range(100))
    given = {"batch_rollout": lambda states: list(map(rollout, states))}
    planner = gpvoc.Planner(Corridor(), depth=1, **(given if in_batches else {"rollout": rollout}))
    assert planner.plan((), 24).values == pytest.approx({0: 0, 1: 1}, abs=0.05)


def suggest(tmp_path, last_error, *options):
    rows = ["heat,yield,yield_sem", "20,50,0.1", "30,60,0.1", "40,70,± 0.1", "50,60,", "60,,"]
    (tmp_path / "runs.csv").write_text("\n".join([*rows, f"20,200,{last_error}"]))
    arguments = ["suggest", str(tmp_path / "runs.csv"), "--target", "yield", "--json", *options]
    return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout


def test_a_sheet_may_have_a_column_of_errors(tmp_path):
    def best(*options):
        return json.loads(suggest(tmp_path, 300, *options))["best"]

    assert "40" in str(best("--error", "yield_sem")) == str(best("--error", "yield=yield_sem"))
    with pytest.raises(gpvoc.DataError, match=r"row 7 .* cannot be negative"):
        suggest(tmp_path, -3, "--error", "yield_sem")
    with pytest.raises(gpvoc.DataError, match="is a target itself"):
        suggest(tmp_path, 3, "--error", "yield")


# Uneven noise


def test_an_erratic_system_is_not_sure_because_the_others_are_steady():
    search, rng = gpvoc.Planner(systems(noisy=True)).search(()), np.random.default_rng(0)
    for name, mean in zip("bcd", (100, 99, 98), strict=True):
        for value in rng.normal(mean, 0.5, 40):
            search.add((name,), value)
    for value in 90, 113, 94, 110, 96, 109:
        search.add(("a",), value)
    decision = search.decision()
    assert 0.1 < decision.prob_best["a"] < 0.85
    assert decision.errors["a"] > 10 * decision.errors["b"]


def test_an_erratic_system_is_not_given_up_after_a_bad_first_run():
    def score(design):
        if design["system"] != "a":
            return -"abcd".index(design["system"]) + 0.1 * rng.normal()
        return next(first, None) or 3 * rng.normal()

    rng, first = np.random.default_rng(1), iter([-5.0])
    assert gpvoc.Planner(systems(score, noisy=True)).plan((), 80).action == "a"


@pytest.mark.parametrize("noise", [0, 5])
def test_the_leader_is_repeated_to_look_for_noise(noise):
    def score(design):
        tried.append(design["x"])
        return -((design["x"] - 0.3) ** 2) + noise * rng.normal()

    tried, rng = [], np.random.default_rng(0)
    decision = gpvoc.Planner(ChoiceTree({"x": gpvoc.Interval(0, 1)}, score)).plan((), 16)
    assert len(set(tried)) < 16
    assert decision.values[decision.action] < 4
    assert noise or len(set(tried)) == 15


# Shared seeds


@pytest.mark.parametrize("workers", [0, 3])
def test_all_kth_runs_share_their_numbers_in_batches_and_after_a_restart(workers, tmp_path):
    def score(design, rng):
        numbers[design["system"]].append(luck := rng.normal())
        return 0.01 * "abcd".index(design["system"]) + luck

    numbers = defaultdict(list)
    planner = gpvoc.Planner(systems(score, paired=True), seed=None, journal_ignores=["score"])
    with ThreadPoolExecutor(3) as pool:
        for budget in 14, 40:
            options = {"executor": pool} if workers else {"batch": 5}
            decision = planner.plan((), budget, journal=tmp_path / "journal", **options)
    runs = sorted(numbers.values(), key=len)
    assert all(len(set(own)) == len(own) for own in runs)
    assert all(set(fewer) <= set(more) for fewer, more in itertools.pairwise(runs))
    assert decision.prob_best["d"] > 0.95


def test_payoffs_behind_chance_may_be_paired():
    fork = Fork(lambda state, rng: state[0] + 100 * rng.normal(), paired=True)
    assert [gpvoc.Planner(fork, seed=seed).plan((), 30).action for seed in range(6)] == [1] * 6


def test_pairing_is_refused_where_it_makes_no_sense():
    with pytest.raises(gpvoc.ProblemError, match="parameter rng"):
        systems(lambda design: 0.0, paired=True)
    with pytest.raises(gpvoc.ProblemError, match="no payoff"):
        gpvoc.Planner(Fork(paired=True))


# A confidence to stop at


def test_a_wider_tolerance_stops_sooner():
    def planned(tolerance):
        rng = np.random.default_rng(0)
        tree = systems(lambda d: 0.1 * "abcd".index(d["system"]) + rng.normal(), noisy=True)
        return gpvoc.Planner(tree).plan((), confidence=0.9, tolerance=tolerance)

    wide, narrow = planned(1.0), planned(0.1)
    assert wide.stopped == narrow.stopped == "confidence"
    assert 2 * wide.rollouts < narrow.rollouts


def test_the_confidence_is_that_of_a_normal_posterior():
    prior = gpvoc.Prior.independent(0.0, 1.0, 1.0)
    search = gpvoc.Planner(systems(names="ab"), prior=prior).search(())
    search.add(("a",), 1.0)
    search.add(("b",), 0.0)
    # The posterior means are 0.5 and 0, and each variance is 0.5.
    assert search.confidence(0.3) == pytest.approx(scipy.stats.norm.cdf(0.8), abs=0.03)
    assert search.decision().errors == pytest.approx(dict.fromkeys("ab", 0.5**0.5), rel=0.1)


def test_among_designs_the_confidence_is_in_the_whole_design():
    tree = ChoiceTree({"first": ["good", "bad"], "second": list("xyz")}, lambda d: 0, noisy=True)
    search = gpvoc.Planner(tree).search(())
    for first, second, noise in itertools.product(["good", "bad"], "xyz", (-2, -1, 1, 2)):
        search.add((first, second), 10 * (first == "good") + noise)
    assert search.decision().prob_best["good"] > 0.99
    assert search.confidence() < 0.5 < 0.9 < search.confidence(4)


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (Fork(lambda state, rng: state[0] + rng.normal()), {}),
        (Corridor(), {"rollout": lambda state, rng: state[0] + rng.normal()}),
        (Corridor(), {"rollout": lambda state, rng: state[0] + 0.01 * sum(state)}),
    ],
)
def test_trees_stop_at_a_confidence_too(problem, options):
    decision = gpvoc.Planner(problem, **options).plan((), 300, confidence=0.95, tolerance=0.1)
    assert (decision.action, decision.stopped) == (1, "confidence")


@pytest.mark.parametrize(
    ("policy", "limits", "message"),
    [
        (None, {"confidence": 95}, "expected a probability"),
        (None, {"tolerance": 0.1}, "only for confidence"),
        (None, {"confidence": 0.9, "tolerance": -1}, "not negative"),
        ("uct", {"confidence": 0.9}, "needs a posterior"),
    ],
)
def test_a_confidence_that_makes_no_sense_is_refused(policy, limits, message):
    with pytest.raises(ValueError, match=message):
        gpvoc.Planner(systems(), policy).plan((), **limits)
