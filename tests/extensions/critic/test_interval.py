import math

import numpy as np
import pytest

import gpvoc
from experiments.control import LinearQuadratic
from tests.problems import Table, after_rollouts, frontier_of


def bowl(**attributes):
    problem = Table(
        {}, actions=lambda s: gpvoc.Interval(-2, 2), transitions=None, horizon=1, **attributes
    )
    problem.step = lambda s, a, rng: (a, rng.normal() / 4 - (a - 0.7) ** 2)
    return problem


def test_the_riccati_regret_is_that_of_simulated_play():
    problem, rng = LinearQuadratic(1), np.random.default_rng(0)
    grid = np.linspace(-2, 2, 401)
    gain = grid[np.argmin([problem.regret((1.0,), u) for u in grid])]

    def cost(first):
        x, total, noise = np.ones(20_000), 0.0, np.random.default_rng(1)
        for step in range(problem.horizon):
            u = gain * x if step else first
            x = 0.9 * x + u + 0.3 * noise.standard_normal(len(x))
            total += np.mean(x**2 + u**2 / 2)
        return total

    first = rng.uniform(0, 1)
    assert cost(first) - cost(gain) == pytest.approx(problem.regret((1.0,), first), rel=0.03)


@pytest.mark.parametrize("size", [1, 3])
def test_the_first_action_of_a_noisy_control_problem_is_near_the_best(size):
    problem, state = LinearQuadratic(size), (1.0, -0.5, 0.8)[:size]
    decisions = [gpvoc.Planner(problem, seed=seed).plan(state, 200) for seed in range(5)]
    regrets, decision = [problem.regret(state, d.action) for d in decisions], decisions[0]
    assert np.median(regrets) < 0.25 * problem.regret(state, np.zeros(size))
    assert type(decision.action) is (float if size == 1 else tuple)
    assert decision.values.keys() == decision.prob_best.keys()
    assert sum(decision.prob_best.values()) == pytest.approx(1)


@pytest.mark.parametrize("policy", [None, "uct"])
def test_an_interval_is_searched_in_batches_and_resumed(policy, tmp_path):
    planner = gpvoc.Planner(bowl(), policy)
    tried = set(planner.plan(0.0, 40, batch=4, journal=tmp_path / "journal").values)
    decision = planner.plan(0.0, 200, journal=tmp_path / "journal")
    assert decision.action == pytest.approx(0.7, abs=0.3)
    assert tried <= set(decision.values)
    assert -2 <= planner.plan(0.0, 0).action <= 2


def test_uct_searches_the_grid():
    decision = gpvoc.Planner(bowl(), "uct").plan(0.0, 100)
    assert sorted(decision.values) == pytest.approx(np.linspace(-2, 2, 7))
    assert decision.action == pytest.approx(2 / 3)


def test_uct_leaves_the_actions_that_fail_even_in_batches():
    problem = Table({}, actions=lambda s: gpvoc.Interval(-2, 2), transitions=None, horizon=None)
    problem.step = lambda first, a, rng: (first or a, 0.0)
    planner = gpvoc.Planner(problem, "uct", rollout=lambda s, rng: 0.0 if s > -1 else math.nan)
    decision = planner.plan(0.0, 120, batch=8, on_error="skip")
    assert decision.action > -1
    assert 0 < decision.failures < decision.rollouts == 120


def test_the_minimiser_and_a_users_estimate_are_served_and_failures_are_avoided():
    problem = bowl(player=lambda state: 1)
    problem.horizon = 2
    planner = gpvoc.Planner(
        problem, rollout=lambda s, rng: 3 * (s + 1) ** 2 if s > -1.5 else math.nan
    )
    assert -1.5 < planner.plan(0.0, 40, on_error="skip").action < -1.2


@pytest.mark.parametrize("options", [{"policy": "halving"}, {"policy": "voi"}, {"depth": 2}])
def test_a_policy_that_cannot_serve_an_interval_says_so(options):
    with pytest.raises(gpvoc.ProblemError, match="cannot search"):
        gpvoc.Planner(bowl(), **options).plan(0.0, 4)


def test_what_different_first_actions_do_is_not_taken_for_luck():
    search = after_rollouts(LinearQuadratic(1), (1.0,), 40)
    assert frontier_of(search)._agent.critic().last.control_variance == 0


@pytest.mark.parametrize("options", [{}, {"rollout": lambda *_: 0.5}, {"policy": "uct"}])
def test_a_line_off_the_grid_of_a_lower_interval_is_refused_and_nothing_is_lost(options, tmp_path):
    brew = Table({}, horizon=None)
    brew.actions = lambda made: [("tea", "coffee"), gpvoc.Interval(0.0, 1.0), ()][len(made)]
    brew.transitions = lambda made, a: [(1.0, (*made, a), a * len(made[0]) if made else 0.0)]
    planner = gpvoc.Planner(brew, **options)
    with planner.search((), journal=tmp_path / "journal") as search:
        with pytest.raises(gpvoc.ProblemError, match="Interval is searched on a grid"):
            search.add(("coffee", 0.37), 2.22)
        search.add(("coffee", 1.0), 6.0)
    assert planner.plan((), 60, journal=tmp_path / "journal").action == "coffee"


def test_cost_stops_a_search_after_a_move_as_it_does_a_fresh_one():
    glide = Table({}, actions=lambda x: gpvoc.Interval(-2.0, 2.0), transitions=None, horizon=5)
    glide.step = lambda x, push, rng: (x + push + 0.2 * rng.normal(), -abs(x + push - 3))
    glide.features = lambda x: [x]
    planner = gpvoc.Planner(glide)
    planner.plan(search := planner.search(0.0), 50)
    search.advance(1.5)
    decision = planner.plan(search, 300, cost=100.0)
    assert (decision.stopped, decision.rollouts < 100) == ("cost", True)


class Swing(gpvoc.MDP):
    """Pushing costs, and only pushes in time with the swing get it high enough for the prize."""

    horizon = 40

    def __init__(self, prize):
        self.prize = prize

    def actions(self, state):
        return gpvoc.Interval(-1.0, 1.0) if state[0] < 2.2 else ()

    def step(self, state, push, rng):
        speed = state[1] + 0.06 * push - 0.1 * state[0]
        height = state[0] + speed
        return (height, speed), self.prize * (height >= 2.2) - 0.1 * push**2

    def features(self, state):
        return state


def test_a_prize_is_found_although_doing_nothing_is_the_cheapest(tmp_path):
    problem = Swing(100.0)
    decision = gpvoc.Planner(problem).plan((0.0, 0.0), 100, journal=tmp_path / "journal")
    state, total = (0.0, 0.0), 0.0
    for push in decision.path:
        state, reward = problem.step(state, push, None)
        total += reward
    assert decision.values[decision.action] == pytest.approx(total)
    assert total > 90
    again = gpvoc.Planner(problem).plan((0.0, 0.0), 100, journal=tmp_path / "journal")
    assert again.path == decision.path


def test_without_a_prize_the_search_for_one_is_not_the_answer():
    assert gpvoc.Planner(Swing(0.0)).plan((0.0, 0.0), 40).action == pytest.approx(0, abs=0.1)
