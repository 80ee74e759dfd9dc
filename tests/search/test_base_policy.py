from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import gpvoc
from gpvoc.envs import ChoiceTree
from tests.problems import Table, frontier_of

ROOMS = 14


class Corridor(gpvoc.MDP):
    """Only one door of four leads on from each room, so random play never gets to the prize.

    At the start, "walk" takes the corridor, and "cash" takes a sure 1.
    """

    def actions(self, room):
        return ("cash", "walk") if room == 0 else (0, 1, 2, 3) * (0 < room < ROOMS)

    def step(self, room, action, rng):
        if action not in ("walk", 7 * room % 4):
            return -1, float(action == "cash")
        return room + 1, (5 + rng.normal() / 10) * (room + 1 == ROOMS)


class ListedCorridor(Corridor):
    step = gpvoc.MDP.step

    def transitions(self, room, action):
        if action not in ("walk", 7 * room % 4):
            return [(1.0, -1, float(action == "cash"))]
        return [(1.0, room + 1, 5.0 * (room + 1 == ROOMS))]


class Duel(ListedCorridor):
    """The opponent moves in odd rooms, and a wrong door loses 5 to whoever takes it."""

    def player(self, room):
        return room % 2

    def transitions(self, room, action):
        ((_, after, reward),) = super().transitions(room, action)
        lost = after < 0 and action != "cash"
        return [(1.0, after, (5.0 if room % 2 else -5.0) if lost else reward)]


def knows_the_doors(room, rng):
    return 7 * room % 4 if room else "cash"


@pytest.mark.parametrize("problem", [Corridor, ListedCorridor, Duel])
@pytest.mark.parametrize(
    ("options", "budget"),
    [({}, 12), ({"policy": "psi"}, 4), ({"depth": 1}, 2), ({"policy": "uct"}, 4)],
)
def test_rollouts_follow_it_and_the_decision_improves_on_it(problem, options, budget):
    planner = gpvoc.Planner(problem(), base_policy=knows_the_doors, **options)
    decision = planner.plan(0, budget)
    assert decision.values["walk"] > decision.values["cash"]
    assert decision.action == "walk" or budget == 2  # one rollout each is no evidence


def test_without_it_that_prize_is_not_found():
    assert gpvoc.Planner(Corridor()).plan(0, 12).action == "cash"


@pytest.mark.parametrize(("budget", "depth"), [(0, None), (1, None), (24, None), (0, 1), (1, 1)])
def test_its_action_stands_where_nothing_is_better(budget, depth):
    flat = Table({}, actions=lambda s: range(5), transitions=None, horizon=4)
    flat.step = lambda state, action, rng: (int(rng.integers(3)), rng.normal())
    for action in (0, 3):
        planner = gpvoc.Planner(flat, base_policy=lambda s, rng, a=action: a, depth=depth)
        assert planner.plan(0, budget).action == action


def test_rounds_that_have_all_gone_alike_are_not_enough_to_depart():
    def step(day, action, rng):
        luck, stock_out = 10 * rng.normal(), rng.random() < 0.02
        return day + 1, luck + action * (-20.0 if stock_out else 0.2)

    problem = Table({}, actions=lambda day: (0, 1), step=step, transitions=None, horizon=1)
    planners = [gpvoc.Planner(problem, base_policy=lambda day, rng: 0, seed=s) for s in range(10)]
    assert [planner.plan(0, 32).action for planner in planners] == [0] * 10


def test_each_move_at_which_it_is_beaten_lowers_the_evidence_that_is_needed():
    def step(day, action, rng):
        return day + 1, action * (5.0 if day < 0 else 0.25) + rng.normal(size=2)[action]

    def departures(first_day):
        count = 0
        for seed in range(20):
            planner = gpvoc.Planner(problem, depth=1, base_policy=lambda day, rng: 0, seed=seed)
            search = planner.search(first_day)
            for day in range(first_day, 0):
                assert planner.plan(search, 12).action == 1
                search.advance(day + 1)
            count += planner.plan(search, 12).action
        return count

    problem = Table({}, actions=lambda day: (0, 1), step=step, transitions=None, horizon=1)
    assert departures(-4) >= departures(0) + 6


def test_the_critic_takes_over_from_a_bad_one_and_the_values_become_the_optimal_ones():
    problem = Table({}, actions=lambda s: (0, 1), transitions=None, horizon=5)
    problem.step = lambda state, action, rng: (int(rng.integers(3)), action + rng.normal() / 10)
    planner = gpvoc.Planner(problem, base_policy=lambda state, rng: 0)
    decision = planner.plan(search := planner.search(0), 400)
    assert not frontier_of(search).critic._evaluations.base_leads
    assert decision.values == pytest.approx({0: 4, 1: 5}, abs=0.2)


class Glide(gpvoc.MDP):
    horizon = 5

    def actions(self, position):
        return gpvoc.Interval(-2.0, 2.0)

    def step(self, position, push, rng):
        after = position + push + 0.05 * rng.normal()
        return after, -abs(after - 1)

    def features(self, position):
        return [position]


@pytest.mark.parametrize("policy", [None, "uct"])
def test_on_an_interval_it_is_tried_first_and_improved_on(policy):
    def timid(position, rng):
        return float(np.clip(0.3 * (1 - position), -2, 2))

    planner = gpvoc.Planner(Glide(), policy, base_policy=timid)
    assert planner.plan(0.0, 0).action == planner.plan(0.0, 1).action == 0.3
    assert planner.plan(0.0, 64).action == pytest.approx(1, abs=0.65 if policy else 0.2)


def test_workers_and_journals_give_the_same_decision(tmp_path):
    planner = gpvoc.Planner(Corridor(), base_policy=knows_the_doors)
    alone = planner.plan(0, 20, journal=tmp_path / "journal")
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert planner.plan(0, 20, executor=pool).values == pytest.approx(alone.values, abs=0.2)
    again = planner.plan(0, 20, journal=tmp_path / "journal")
    assert again.values == pytest.approx(alone.values, abs=0.01)


@pytest.mark.parametrize("options", [{}, {"depth": 1}], ids=str)
@pytest.mark.parametrize(
    ("fault", "told"), [(lambda: "window", "returned 'window'"), (lambda: 1 / 0, "ZeroDivision")]
)
def test_an_illegal_action_or_an_exception_names_the_state(options, fault, told):
    def policy(room, rng):
        return fault() if room == 3 else knows_the_doors(room, rng)

    with pytest.raises(gpvoc.ProblemError, match=rf"base_policy\(3, rng\).*{told}"):
        gpvoc.Planner(Corridor(), base_policy=policy, **options).plan(0, 12)


@pytest.mark.parametrize("other", ["rollout", "batch_rollout", "guide"])
def test_it_is_refused_beside_what_replaces_the_rollouts(other):
    with pytest.raises(ValueError, match="base_policy steers"):
        gpvoc.Planner(Corridor(), base_policy=knows_the_doors, **{other: print})


def test_it_is_refused_for_designs():
    tree = ChoiceTree({"x": [1, 2]}, lambda design: 0.0)
    with pytest.raises(gpvoc.ProblemError, match="base_policy= is not for a ChoiceTree"):
        gpvoc.Planner(tree, base_policy=knows_the_doors).plan(tree.root)
