"""A chance that has been seen only in part leaves doubt, and more rollouts see more of it."""

import random

import numpy as np
import pytest

import gpvoc
from gpvoc.core.tree.odds import SamplingErrors
from gpvoc.core.voc.phi import static_values
from tests.problems import Table, frontier_of


class TwoStages(gpvoc.MDP):
    """Going draws a uniform number. Then comes one of four actions, and `second` gives the pay."""

    def __init__(self, second, safe=0.3):
        self.second = second
        self.safe = safe

    def actions(self, state):
        return {"start": ("safe", "go"), "middle": range(4), "end": ()}[state[0]]

    def step(self, state, action, rng):
        if state[0] == "middle":
            return ("end", self.second(state[1], action, rng)), 0.0
        return ("end", self.safe) if action == "safe" else ("middle", rng.random()), 0.0

    def payoff(self, state, rng):
        return state[1]

    def features(self, state):
        return [state[1]]


START = "start", 0.0


def same_luck(seen, action, rng):
    return 3 * rng.normal()


def own_luck(seen, action, rng):
    return 3 * rng.normal(size=4)[action]


def with_true_payoffs(problem, seed, results, **options):
    """Return the tree's value of going, the hindsight in it, and draws of its error."""
    search = gpvoc.Planner(problem, seed=seed, **options).search(START)
    cut = frontier_of(search).cutter.cut(results)
    means = np.array([cut.leaf(k).state[1] for k in range(cut.tree.num_leaves)])
    errors = SamplingErrors(cut, means)
    drawn = errors.drawn(200, np.random.default_rng(seed))
    return static_values(cut.tree, means)[1], errors.bias[1], drawn[1]


def test_a_later_chance_is_sampled_more_as_the_results_grow():
    errors = {}
    for results in (0, 256):
        values = [with_true_payoffs(TwoStages(same_luck), seed, results)[0] for seed in range(8)]
        errors[results] = np.sqrt(np.mean(np.square(values)))  # the true value is 0
    assert errors[256] < min(0.15, errors[0])


def test_a_later_choice_does_not_see_the_future():
    trees = [with_true_payoffs(TwoStages(own_luck), seed, 0) for seed in range(20)]
    assert np.mean([value for value, _, _ in trees]) > 0.8
    assert np.mean([value - bias for value, bias, _ in trees]) == pytest.approx(0, abs=0.4)


def test_errors_under_common_random_numbers_do_not_average_out():
    """All 12 middle states have the same 12 draws, whose mean is off by about 3 / √12."""
    problem = TwoStages(same_luck)
    problem.actions = lambda state: {"start": ("safe", "go"), "middle": (0,), "end": ()}[state[0]]
    variances = []
    for seed in range(20):
        cut = frontier_of(gpvoc.Planner(problem, depth=3, seed=seed).search(START)).cut
        means = np.array([cut.leaf(k).state[1] for k in range(cut.tree.num_leaves)])
        variances.append(SamplingErrors(cut, means)._variance_below((0, 0), 1))
    assert np.mean(variances) == pytest.approx(9 / 12, rel=0.3)


@pytest.mark.parametrize("second", [same_luck, own_luck])
def test_few_draws_of_a_later_chance_are_not_sure_when_wrong(second):
    for seed in range(4):
        assert gpvoc.Planner(TwoStages(second), seed=seed).plan(START, 30).prob_best["go"] < 0.8


def test_a_later_choice_answers_to_what_chance_has_shown():
    def guess(seen, action, rng):
        return 1 - abs(4 * seen - action - 0.5)

    grid = (np.arange(1000) + 0.5) / 1000
    truth = np.max([guess(grid, action, None) for action in range(4)], axis=0).mean()
    for seed in range(2):
        decision = gpvoc.Planner(TwoStages(guess, safe=0.55), seed=seed).plan(START, 40)
        assert decision.action == "go"
        assert decision.values["go"] == pytest.approx(truth, abs=0.06)


def test_listed_outcomes_without_a_result_leave_doubt():
    """Four of 200 outcomes pay 1000, and some seeds meet none of them."""
    table = {"start": {"safe": [(1.0, -1, 0.0)], "risk": [(1 / 200, k, 0.0) for k in range(200)]}}
    problem = Table(table, payoff=lambda state, rng: 8 if state < 0 else 1000 * (state % 50 == 7))
    decisions = [gpvoc.Planner(problem, seed=seed).plan("start", 30) for seed in range(8)]
    assert any(decision.action == "safe" for decision in decisions)
    assert min(decision.prob_best["risk"] for decision in decisions) > 0.002


@pytest.mark.parametrize("wait", [0, 1], ids=["at the root", "below it"])
def test_a_disaster_of_one_in_500_is_found(wait):
    def step(state, action, rng):
        if action == "safe":
            return "safe", 0.0
        if state < wait:
            return state + 1, 0.0
        return ("ruin" if rng.random() < 0.002 else "gain"), 0.0

    payoffs = {"safe": 8, "gain": 10, "ruin": -1e5}
    problem = Table({}, transitions=None, step=step, payoff=lambda state, rng: payoffs[state])
    problem.actions = lambda state: {0: ("safe", "risk"), 1: ("risk",)}.get(state, ())
    for seed in range(4):
        assert gpvoc.Planner(problem, seed=seed).plan(0, 20).action == "safe"


def test_a_deep_chance_whose_few_draws_all_agree_leaves_doubt():
    def step(state, action, rng):
        if action == "safe":
            return "safe", 0.0
        if state < 10:
            return state + 1, 0.0
        return ("ruin" if rng.random() < 0.03 else "gain"), 0.0

    payoffs = {"safe": 8, "gain": 10, "ruin": -100}
    problem = Table({}, transitions=None, step=step, payoff=lambda state, rng: payoffs[state])
    problem.actions = lambda s: () if s in payoffs else ("risk", "safe")[: 1 + (s == 0)]
    for seed in range(4):
        assert gpvoc.Planner(problem, seed=seed).plan(0, 20).prob_best["risk"] < 0.995


def test_chance_that_does_not_come_from_rng_is_sampled_too():
    own = random.Random(0)

    def step(state, action, rng):
        return (8 if action == "settle" else 100 * (own.random() < 0.2)), 0.0

    problem = Table({}, transitions=None, step=step, payoff=lambda state, rng: state)
    problem.actions = lambda state: ("settle", "sue") if state == "start" else ()
    assert gpvoc.Planner(problem).plan("start", 20).values["sue"] == pytest.approx(20, abs=2.5)
