import itertools
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpvoc
from experiments.support.ablations import without
from gpvoc.extensions.critic import belief
from tests.problems import Table, action_values, after_rollouts, random_problem, seeds


def sampled(problem):
    """The same problem by `step` alone."""
    members = {name: getattr(problem, name) for name in ("actions", "step", "horizon_value")}
    return Table(
        {}, transitions=None, discount=problem.discount, horizon=problem.horizon, **members
    )


def played(problem, state, moves, budget, **options):
    planner, rng, total = gpvoc.Planner(problem, **options), np.random.default_rng(0), 0.0
    search = planner.search(state)
    while moves and problem.actions(state):
        state, reward = problem.step(state, planner.plan(search, budget).action, rng)
        total, moves = total + reward, moves - 1
        if problem.actions(state):
            search.advance(state)
    return total


class Lock(gpvoc.MDP):
    """One key of several opens each room. Another leads back to the first, or does nothing."""

    def __init__(self, rooms, keys, back, slip=0.0):
        self.keys, self.back, self.slip = tuple(range(keys)), back, slip
        self.right = np.random.default_rng(0).integers(keys, size=rooms).tolist()
        self.horizon, self.calls = rooms + 4, 0

    def actions(self, room):
        return self.keys if room < len(self.right) else ()

    def step(self, room, key, rng):
        self.calls += 1
        if rng.random() < self.slip:
            return room, -1.0
        return room + 1 if key == self.right[room] else room * (not self.back), -1.0


def test_a_goal_that_random_play_never_reaches_is_found_with_few_calls():
    values, calls = [], []
    for seed in range(5):
        lock = Lock(12, 4, back=True, slip=0.05)
        decision = gpvoc.Planner(lock, seed=seed).plan(0, 200)
        assert decision.action == lock.right[0]
        assert decision.model_calls == lock.calls
        calls.append(lock.calls)
        values.append(decision.values[decision.action])
    assert np.mean(calls) < 200 * lock.horizon * 5 / 6
    assert np.median(values) > -14  # about one search in four falls short of the goal
    at_random = without(gpvoc.Planner(lock, "uniform"), ["steering"])
    assert max(at_random.plan(0, 200).values.values()) < -15.5


@pytest.mark.parametrize("event", ["resume", "resume and advance", "withdraw"])
def test_known_ground_is_not_paid_for_again_after_a_search_is_rebuilt(event, tmp_path):
    def calls(search):
        before = lock.calls
        planner.plan(search, search.decision().rollouts + 20)
        return lock.calls - before

    lock = Lock(12, 4, back=True)
    planner, whole = gpvoc.Planner(lock), after_rollouts(lock, 0, 100)
    planner.plan(0, 100, journal=tmp_path / "journal")
    with planner.search(0, journal=tmp_path / "journal") as search:
        if event == "withdraw":
            (trial,) = search.ask()
            search.tell(trial, 0.0)
            search.withdraw(trial)
        elif event == "resume and advance":
            search.advance(1), whole.advance(1)
        assert calls(search) < 2 * calls(whole)


def test_hundreds_of_actions_that_mostly_do_nothing_are_sorted_out():
    lock = Lock(2, 300, back=False)
    lock.horizon = 15
    assert played(lock, 0, 12, 32) >= -6


def test_what_is_learnt_of_a_part_serves_more_actions_than_there_are_rollouts():
    gains, actions = np.linspace(-1, 1, 10), tuple(itertools.product((0, 1), repeat=10))
    problem = Table({}, actions=lambda s: actions, transitions=None, horizon=1)
    problem.step = lambda s, a, rng: (s, gains @ a + rng.normal() / 10)
    assert gains @ gpvoc.Planner(problem).plan(0, 60).action > gains.clip(min=0).sum() - 0.4


@settings(max_examples=10)
@given(seeds, st.integers(1, 12), st.integers(1, 30), st.booleans())
def test_calls_stay_within_the_rollouts_times_the_horizon(seed, horizon, budget, chance):
    problem = sampled(random_problem(seed, stochastic=chance, states=400, horizon=horizon))
    assert gpvoc.Planner(problem).plan(0, budget).model_calls <= budget * horizon


@settings(max_examples=10)
@given(seeds)
def test_without_chance_the_best_line_is_found_and_its_value_is_exact(seed):
    problem = random_problem(seed, stochastic=False)
    problem.horizon_value = math.sin
    decision, best = gpvoc.Planner(sampled(problem)).plan(0, 100), action_values(problem, 0)
    assert decision.values[decision.action] == pytest.approx(max(best.values()))
    assert best[decision.action] == pytest.approx(max(best.values()))


class Swing(gpvoc.MDP):
    """Only pushes in time with the swing build it up. No state recurs."""

    horizon = 60

    def actions(self, state):
        return (-1, 0, 1) if state[0] < 2.6 else ()

    def step(self, state, push, rng):
        speed = state[1] + 0.2 * (0.6 * push - state[0])
        return (state[0] + 0.2 * speed, speed), -1.0

    def features(self, state):
        return state


def test_a_far_goal_is_reached_and_its_plan_is_kept_and_journalled(tmp_path):
    assert max(gpvoc.Planner(Swing(), "uct").plan((0.0, 0.0), 200).values.values()) == -60
    planner = gpvoc.Planner(Swing())
    with planner.search((0.0, 0.0), journal=tmp_path / "journal") as search:
        decision = planner.plan(search, 40)
    assert decision.values[decision.action] == pytest.approx(-len(decision.path))
    assert len(decision.path) < 60
    again = planner.plan((0.0, 0.0), 42, journal=tmp_path / "journal")
    assert again.values[again.action] >= decision.values[decision.action]
    assert len(again.path) == round(-again.values[again.action])
    search.advance(Swing().step((0.0, 0.0), decision.action, None)[0])
    assert len(planner.plan(search, 1).path) < len(decision.path)


@pytest.mark.parametrize(
    ("reward", "planned"),
    [(lambda x: -1.0, True), (lambda x: 0.0, True), (lambda x: 1.0, False), (lambda x: -x, False)],
)
def test_the_best_line_is_the_answer_only_if_nothing_shows_on_the_way(reward, planned, tmp_path):
    problem = Table({}, actions=lambda x: (1, 2) * (x < 9), transitions=None)
    problem.step = lambda x, a, rng: (x + a, reward(x) if x + a < 9 else 5.0)
    for budget in (8, 12):
        decision = gpvoc.Planner(problem).plan(0, budget, journal=tmp_path / "journal")
        assert (sum(decision.path) >= 9) == planned


def test_beside_a_plan_no_action_is_worth_less_than_its_own_best_line():
    overrated = belief.independent_prior(np.array([300.0, 20.0, 30.0, 400.0]), 1.0).surrogate()
    lines = np.array([170.0, 9.0, -np.inf, -np.inf])
    values = belief.under_plan(overrated, lines, 1, 0, 170.0).belief.means
    assert values == pytest.approx([170, 9, 9, 170])
    assert values.argmax() == 0


def test_a_lucky_line_is_no_plan():
    def step(line, action, rng):
        last = len(line) == 3
        return (*line, action), (line[0] + 5 * (1 - line[0]) * rng.normal()) if last else 0.0

    problem = Table({}, actions=lambda s: (0, 1) * (len(s) < 4), step=step, transitions=None)
    decision = gpvoc.Planner(problem).plan((), 300)
    assert (decision.path[:1], max(decision.values.values()) < 2) == ((1,), True)


def test_a_worker_is_sent_only_the_ground_near_the_root():
    small, large = (after_rollouts(Swing(), (0.0, 0.0), n).ask()[0] for n in (100, 200))
    assert len(pickle.dumps(large)) < 1.5 * len(pickle.dumps(small)) < 2**21
