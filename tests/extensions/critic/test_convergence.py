"""More rollouts lead to the true values, and confidence waits for them."""

import copy
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpvoc
from experiments.problems.random_mdp import ListedRandomMdp, RandomMdp
from gpvoc.extensions.critic.rollouts.empirical_model import KEPT_SAMPLES
from gpvoc.search.search import log_of
from tests.problems import Table, after_rollouts


def simulator(actions, step, **members):
    return Table({}, actions=actions, step=step, transitions=None, **members)


@settings(max_examples=8, derandomize=True)
@given(st.integers(0, 10**6), st.booleans(), st.integers(1, 2), st.booleans())
def test_on_random_mdps_the_decision_nears_value_iteration_and_is_not_sure_when_wrong(
    seed, rare, players, listed
):
    problem = (ListedRandomMdp if listed else RandomMdp)(seed, rare, players)
    decision, truth = gpvoc.Planner(problem, lookahead=0).plan(0, 800), problem.true_values()
    regret = truth.max() - truth[decision.action]
    tolerance = 2.5 if rare and not listed else 0.4
    assert regret < tolerance
    assert decision.values[decision.action] == pytest.approx(truth[decision.action], abs=tolerance)
    assert regret < 1e-9 or decision.prob_best[decision.action] < 0.95


def base_policy_of(problem, quality):
    """A good one takes the best action far from the horizon, and a blundering one the worst."""
    ranked = {
        state: np.argsort((-1) ** problem.player(state) * problem.values_at(state, problem.horizon))
        for state, action in problem.table
        if action == 0
    }
    if quality == "random":
        return lambda state, rng: int(rng.integers(problem.width))
    if quality == "blundering opponent":
        return lambda state, rng: int(ranked[state][problem.player(state) - 1])
    return lambda state, rng: int(ranked[state][-1 if quality == "good" else 0])


@pytest.mark.parametrize(
    ("quality", "players"),
    [*product(["good", "random", "blundering"], [1, 2]), ("blundering opponent", 2)],
)
@settings(max_examples=2, derandomize=True)
@given(st.integers(0, 10**6), st.booleans())
def test_so_it_does_under_any_base_policy(quality, players, seed, listed):
    problem = (ListedRandomMdp if listed else RandomMdp)(seed, False, players)
    planner = gpvoc.Planner(problem, lookahead=0, base_policy=base_policy_of(problem, quality))
    decision, truth = planner.plan(0, 600), problem.true_values()
    regret = truth.max() - truth[decision.action]
    assert regret < 0.4
    assert decision.values[decision.action] == pytest.approx(truth[decision.action], abs=0.4)
    assert regret < 1e-9 or decision.prob_best[decision.action] < 0.95


@pytest.mark.parametrize("horizon", [None, 12])
@pytest.mark.parametrize("clock", [0, 1])
@pytest.mark.parametrize(("prize", "spare"), [(lambda u: 1.0, 0), (lambda u: 0.5 + u, 5)])
def test_a_search_that_can_win_now_or_later_does_not_wait(horizon, clock, prize, spare):
    def step(state, action, rng):
        luck, (time, place) = rng.random(), state
        if action == "go" and place == 1:
            return None, prize(luck)
        return (time + clock, place + (action == "go")), 0.0

    planner = gpvoc.Planner(simulator(lambda s: ("wait", "go") * bool(s), step, horizon=horizon))
    search, rng = planner.search(state := (0, 0)), np.random.default_rng(0)
    for _ in range(2 + spare):
        state, _ = step(state, planner.plan(search, 32).action, rng)
        if state is None:
            break
        search.advance(state)
    assert state is None


def test_one_unlucky_sample_does_not_put_an_erratic_action_out_of_the_race():
    def step(line, action, rng):
        luck = rng.normal()
        return (*line, action), luck * (10 if line == (5,) else 1) + 2 * (line == (5,))

    stake = simulator(lambda line: [range(6), ("wait",), ()][len(line)], step)
    for seed in range(6):
        search = after_rollouts(stake, (), 128, seed=seed)
        assert log_of(search).frontier.critic.tries.min() >= 4


def test_before_any_prize_is_found_a_way_that_may_end_all_chances_is_not_taken():
    """A ledge runs west, and jumping from it is mostly fatal. Every step costs the same."""

    def step(place, action, rng):
        falls = rng.random() < 0.9
        if place is None or (action == "jump" and falls):
            return None, -1.0
        return place + (action == "west"), -1.0

    ledge = simulator(lambda place: ("jump", "west"), step, horizon=10)
    assert all(gpvoc.Planner(ledge, seed=seed).plan(0, 32).action == "west" for seed in range(5))


@pytest.mark.parametrize(
    ("days", "discount", "horizon"), [(40, 1, 50), (300, 1, None), (150, 0.99, None)]
)
@pytest.mark.parametrize("noise", [0, 0.01])
def test_quitting_at_once_does_not_hide_a_far_reward(days, discount, horizon, noise):
    def step(day, action, rng):
        luck = noise and noise * rng.normal()
        return (-1, 1.0) if action == "quit" else (day + 1, 100.0 * (day == days - 1) + luck)

    def actions(day):
        return ("quit", "stay") if day == 0 else ("work",) * (0 < day < days)

    job = simulator(actions, step, discount=discount, horizon=horizon)
    decision = gpvoc.Planner(job).plan(0, 32)
    assert decision.action == "stay"
    assert decision.values["stay"] == pytest.approx(100 * discount ** (days - 1), abs=0.5)


def test_a_loop_that_ends_by_chance_is_worth_its_expected_length():
    def step(state, action, rng):
        return ("end", 14.0) if action == "sell" else (("kept", "end")[rng.random() < 0.1], 1.0)

    menus = {"start": ("sell", "keep"), "kept": ("wait",), "end": ()}
    values = gpvoc.Planner(simulator(menus.get, step, horizon=None)).plan("start", 400).values
    assert values["keep"] == pytest.approx(10, abs=2)
    assert values["sell"] == pytest.approx(14, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_an_action_that_ends_at_once_is_worth_its_reward_whatever_the_others_are(seed):
    def step(day, action, rng):
        return (-1, 1.0) if action == "quit" else (day + 1, 100.0 * (day == 19))

    job = simulator(lambda day: ("quit", "stay") if 0 <= day < 20 else (), step, horizon=None)
    values = gpvoc.Planner(job, seed=seed).plan(0, 100).values
    assert values == pytest.approx({"quit": 1, "stay": 100}, abs=0.5)


def test_a_step_that_is_sampled_without_end_keeps_few_samples_and_goes_on_drawing_fresh_ones():
    def step(state, action, rng):
        rewards.append(action + rng.random())
        return 0, rewards[-1]

    rewards = []
    planner = gpvoc.Planner(simulator(lambda state: (0, 1), step, horizon=30))
    values = planner.plan(search := planner.search(0), 300).values
    assert values == pytest.approx({0: 44, 1: 45}, abs=0.5)
    node = log_of(search).engine.frontier.critic.agent.model.node(planner.problem, 0)
    assert len(node.samples[1]) == KEPT_SAMPLES < len(rewards) / 4
    assert len(set(rewards)) > 0.95 * len(rewards)


def road(chance):
    table = {
        "home": {"safe": [(1.0, "end", 0.0)], "risky": [(1.0, "road", 0.0)]},
        "road": {"go": [(chance, "crash", -3 / chance), (1 - chance, "end", 1.0)]},
        "end": {},
        "crash": {},
    }
    return Table(table, horizon=None)


def test_a_rare_loss_below_the_root_is_found():
    listed = road(0.01)
    problem = simulator(listed.actions, listed.step, horizon=None)
    assert gpvoc.Planner(problem).plan("home", 3000).action == "safe"


def test_a_few_equal_samples_do_not_make_a_step_certain():
    listed = road(1e-6)
    planner = gpvoc.Planner(simulator(listed.actions, listed.step, horizon=None))
    few, many = (planner.plan("home", budget).prob_best["risky"] for budget in (6, 200))
    assert few < 0.97 < many


def test_a_listed_loss_counts_although_no_rollout_meets_it():
    problem = road(1e-6)
    problem.table["home"]["safe"] = [(0.5, "end", 0.1), (0.5, "crash", -0.1)]
    decision = gpvoc.Planner(problem, lookahead=0).plan("home", 20)
    assert decision.values == pytest.approx({"safe": 0, "risky": -2}, abs=0.05)


def test_luck_that_all_actions_share_does_not_hide_a_small_lead():
    def step(line, action, rng):
        return (*line, action), 10 * rng.normal() if line else 0.1 * action

    day = simulator(lambda line: [(0, 1, 2, 3), ("go on",), ()][len(line)], step)
    assert all(gpvoc.Planner(day, seed=seed).plan((), 24).action == 3 for seed in range(8))


def test_a_simulator_that_changes_between_moves_is_noticed():
    prices = {"a": 1.0, "b": 2.0}
    toll = simulator(
        lambda place: ("a", "b") if place == "home" else ("pay",),
        lambda place, action, rng: (action, 0.0) if place == "home" else ("home", -prices[place]),
        horizon=3,
    )
    planner = gpvoc.Planner(toll)
    planner.plan(search := planner.search("home"), 50)
    prices["a"] = 5.0
    search.advance("home")
    with pytest.warns(gpvoc.GpvocWarning, match="taken to have changed"):
        assert planner.plan(search, 50).action == "b"


@pytest.mark.parametrize("chance", [0.0, 0.3])
@pytest.mark.parametrize("options", [{}, {"depth": 2}, {"policy": "uct"}], ids=str)
def test_so_are_listed_transitions_that_change(chance, options):
    def paying(price):
        return {"pay": [(1 - chance, "home", -price), (chance, "end", -price)]}

    roads = {road: [(1.0, road, 0.0)] for road in "ab"}
    toll = Table({"home": roads, "a": paying(1.0), "b": paying(2.0), "end": {}}, horizon=3)
    planner = gpvoc.Planner(toll, **options)
    planner.plan(search := planner.search("home"), 50)
    search.advance("home")
    assert planner.plan(search, 50).action == "a"
    toll.table["a"] = paying(5.0)
    with pytest.warns(gpvoc.GpvocWarning, match="transitions now lists other outcomes"):
        search.advance("home")
    assert planner.plan(search, 50).action == "b"


class Machine:
    day, wear = 0, 0.9

    def work(self, action, rng):
        self.day, self.wear = self.day + 1, 0 if action == "fix" else self.wear + 0.3 * rng.random()
        return -3.0 if action == "fix" else -10.0 * (self.wear > 1)


def test_a_live_object_that_has_changed_is_planned_for_like_a_copy():
    def step(machine, action, rng):
        after = copy.copy(machine)
        return after, after.work(action, rng)

    def actions_taken(give):
        live, rng, taken = Machine(), np.random.default_rng(0), []
        search = planner.search(give(live))
        for _ in range(4):
            taken.append(planner.plan(search, 20).action)
            live.work(taken[-1], rng)
            search.advance(give(live))
        return taken

    upkeep = simulator(
        lambda machine: ("run", "fix") * (machine.day < 6),
        step,
        features=lambda machine: [machine.day, machine.wear],
        horizon=None,
    )
    planner = gpvoc.Planner(upkeep)
    assert actions_taken(lambda live: live) == actions_taken(copy.copy)
