from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpvoc
from gpvoc.envs import ChoiceTree
from gpvoc.search.base_action import FIRST_STAGE, paired_trials
from gpvoc.search.search import log_of
from tests.problems import Table, after_rollouts, frontier_of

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
    "options", [{}, {"policy": "psi"}, {"depth": 1}, {"policy": "uct"}], ids=str
)
def test_rollouts_follow_it_and_the_decision_improves_on_it(problem, options):
    decision = gpvoc.Planner(problem(), base_policy=knows_the_doors, **options).plan(0, 12)
    assert decision.values["walk"] > decision.values["cash"]
    assert decision.action == "walk"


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


class Lottery(gpvoc.MDP):
    """Action 0 is the best by a little, and each of the eight has noise of its own."""

    def __init__(self, lead=0.3):
        self.lead = lead

    def actions(self, line):
        return range(8 if not line else len(line) < 2)

    def step(self, line, action, rng):
        noise = rng.normal(size=8)[line[0]] if line else 0.0
        return (*line, action), noise + (self.lead if not line and action == 0 else 0.0)


class PaidLottery(Lottery):
    def step(self, line, action, rng):
        return (*line, action), 0.0

    def payoff(self, line, rng):
        return self.lead * (line[0] == 0) + rng.normal()


class ChanceLottery(PaidLottery):
    def step(self, line, action, rng):
        return (*line, int(rng.integers(2)) if line else action), 0.0


def first(line, rng):
    return 0


KINDS = [
    (Lottery, {}),
    (Lottery, {"depth": 1}),
    (Lottery, {"depth": 2}),
    (Lottery, {"policy": "uct"}),
    (PaidLottery, {}),
    (ChanceLottery, {}),
]


@pytest.mark.parametrize(("problem", "options"), KINDS, ids=str)
def test_the_luckiest_of_several_worse_actions_is_not_taken(problem, options):
    def departures(lead):
        planners = (
            gpvoc.Planner(problem(lead), base_policy=first, seed=seed, **options)
            for seed in range(6)
        )
        return sum(planner.plan((), 32).action != 0 for planner in planners)

    assert departures(0.6) <= 1
    assert departures(-3.0) == 6


def test_pairs_share_their_random_numbers_and_come_last():
    search = gpvoc.Planner(Lottery(), base_policy=first).search(())
    trials = []
    for _ in range(16):
        trials += search.ask()
        search.tell(trials[-1], 5.0 * (trials[-1].state[0] == 1) + trials[-1].rng().normal())
        if len(trials) == 10:
            values = search.decision().values
            assert max(values, key=values.get) == 1
            assert search.decision().action == 0
    assert [trial.state[0] for trial in trials[10:]] == [0, 1] * 3
    assert len({trial.seed for trial in trials[10:]}) == 3
    assert trials[10].seed == trials[11].seed
    assert search.decision().action == 1
    for trial in trials[11:15]:
        search.withdraw(trial)
    assert search.decision().action == 0


@pytest.mark.parametrize(
    "limits",
    [{"model_calls": 80}, {"seconds": 60, "cost": 0.01}, {"budget": 32, "batch": 8}],
    ids=str,
)
@pytest.mark.parametrize("options", [{}, {"depth": 1}], ids=str)
def test_a_departure_is_confirmed_under_any_limit(limits, options):
    planner = gpvoc.Planner(Lottery(-3.0), base_policy=first, **options)
    assert planner.plan((), **limits).action != 0


def test_looking_at_the_decision_changes_nothing():
    planner = gpvoc.Planner(Lottery(-1.0), base_policy=first)
    assert planner.plan((), 40, progress=lambda search: search.decision()) == planner.plan((), 40)


@pytest.mark.parametrize(("problem", "options"), KINDS[::2], ids=str)
def test_a_journal_keeps_the_pairs(problem, options, tmp_path):
    planner = gpvoc.Planner(problem(-3.0), base_policy=first, **options)
    assert planner.plan((), 32, journal=tmp_path / "journal").action != 0
    with planner.search((), journal=tmp_path / "journal") as search:
        assert search.decision().action != 0


def test_an_action_of_its_that_only_fails_is_left_without_pairs():
    class Broken(Lottery):
        def step(self, line, action, rng):
            return super().step(line, 1 // line[0] * action if line else action, rng)

    assert gpvoc.Planner(Broken(), base_policy=first).plan((), 24, on_error="skip").action != 0


def test_moves_at_which_it_was_beaten_lower_the_evidence_that_is_needed():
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
    assert departures(-4) >= departures(0) + 4


@given(st.integers(0, 5000), st.none() | st.integers(1, 5000))
def test_each_trial_lies_in_a_stage_and_the_last_one_ends_with_the_budget(trials, budget):
    first_pair, end = paired_trials(trials, budget)
    assert trials < end <= max(2 * trials + 1, 3 * FIRST_STAGE)
    assert paired_trials(end - 1, budget) == (first_pair, end)
    if budget:
        assert paired_trials(budget - 1, budget)[1] == budget


def test_rollouts_that_meet_leave_calls_for_more_pairs_whose_leads_are_unbiased():
    def step(state, action, rng):
        luck = rng.normal()
        return (state[0] + 1, 0 if state[0] else action), (1 + luck) * state[1] + 5 * luck

    problem = Table({}, actions=lambda s: (0, 1), step=step, transitions=None, horizon=20)
    search = after_rollouts(problem, (0, 0), 32, base_policy=first)
    leads = log_of(search)._confirmation._pairs(1).leads
    assert len(leads) > 32 * 0.4 / 2
    assert leads.mean() == pytest.approx(1, abs=2.5 / len(leads) ** 0.5)
    assert search.decision().model_calls <= 1.05 * 32 * 20


class Bait(gpvoc.MDP):
    """Playing safe is worth 0. After the bait the opponent may blunder, or punish it for -1."""

    def __init__(self, noise):
        self.noise = noise

    def actions(self, line):
        return {(): ("safe", "bait"), ("bait",): ("blunder", "punish")}.get(line, ())

    def player(self, line):
        return len(line) % 2

    def step(self, line, action, rng):
        luck = self.noise and self.noise * rng.normal()
        return (*line, action), {"blunder": 4, "punish": -1}.get(action, 0) + luck


@pytest.mark.parametrize(("opening", "budget"), [("safe", 32), ("safe", 300), ("bait", 300)])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_its_blunders_for_the_opponent_do_not_hide_a_refutation(opening, budget, noise):
    for seed in range(3):
        planner = gpvoc.Planner(
            Bait(noise), base_policy=lambda line, rng: "blunder" if line else opening, seed=seed
        )
        decision = planner.plan((), budget)
        assert decision.action == "safe"
        if noise and budget > 32:
            assert decision.values["bait"] == pytest.approx(-1, abs=0.4)


def test_the_critic_takes_over_from_a_bad_one_and_the_values_become_the_optimal_ones():
    problem = Table({}, actions=lambda s: (0, 1), transitions=None, horizon=5)
    problem.step = lambda state, action, rng: (int(rng.integers(3)), action + rng.normal() / 10)
    planner = gpvoc.Planner(problem, base_policy=lambda state, rng: 0)
    decision = planner.plan(search := planner.search(0), 400)
    assert frontier_of(search).outplays_base_policy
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
