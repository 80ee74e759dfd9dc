import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpvoc
from tests.problems import Table, action_values, random_problem, seeds


class Savings(gpvoc.MDP):
    """Spending earns 1 at once. A saving earns 5, but only long after the horizon."""

    horizon = 3

    def actions(self, saved):
        return ("spend", "save")

    def transitions(self, saved, action):
        return [(1.0, saved + (action == "save"), float(action == "spend"))]


class Valued(Savings):
    def horizon_value(self, saved):
        return 5.0 * saved


@given(seeds, st.booleans(), st.booleans())
def test_a_whole_tree_has_the_values_of_backward_induction(seed, chance, game):
    problem = random_problem(seed, stochastic=chance, game=game, horizon=3)
    problem.horizon_value = math.cos
    truth = action_values(problem, 0)
    assert gpvoc.Planner(problem, depth=4).plan(0, 5).values == pytest.approx(truth)
    proven = gpvoc.Planner(problem).plan(0, 200)
    assert proven.stopped == "solved"
    best = (min if problem.player(0) else max)(truth.values())
    assert truth[proven.action] == pytest.approx(best)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(
    "options",
    [{}, {"policy": "uct"}, {"policy": "phi", "depth": 2}, {"rollout": lambda s, rng: 5.0 * s}],
)
def test_every_frontier_counts_it(options, exact):
    problem = Valued()
    if not exact:
        problem.step, problem.transitions = Valued().step, None
    decision = gpvoc.Planner(problem, **options).plan(0, 60)
    assert decision.action == "save"
    assert 9 < decision.values["save"] < 15.5


def test_an_interval_counts_it():
    problem = Table({}, actions=lambda s: gpvoc.Interval(-2, 2), transitions=None, horizon=2)
    problem.step = lambda s, push, rng: (s + push, -(push**2))
    problem.features, problem.horizon_value = lambda s: [s], lambda s: 2 * s
    assert gpvoc.Planner(problem).plan(0.0, 80).action == pytest.approx(1, abs=0.3)


ESTIMATES = {
    "network": {"rollout": lambda saved, rng: 5.0 * saved},
    "batched network": {"batch_rollout": lambda states: [5.0 * saved for saved in states]},
    "noisy rollout": {"rollout": lambda saved, rng: 5.0 * saved + 0.1 * rng.normal()},
}


@pytest.mark.parametrize("estimate", ESTIMATES)
@pytest.mark.parametrize("options", [{}, {"policy": "uct"}, {"policy": "phi"}, {"depth": 4}])
def test_without_one_a_cut_state_is_worth_its_estimate_and_proves_nothing(options, estimate):
    decision = gpvoc.Planner(Savings(), **ESTIMATES[estimate], **options).plan(0, 60)
    assert decision.action == "save"
    assert 6 < decision.values["save"] < 15.5  # it would be 2, if a cut state counted as 0
    assert decision.stopped != "solved"


def test_a_bad_one_is_named():
    problem = Savings()
    problem.horizon_value = lambda saved: math.nan
    with pytest.raises(gpvoc.ProblemError, match=r"horizon_value\(\d\) returned nan"):
        gpvoc.Planner(problem).plan(0, 5)
