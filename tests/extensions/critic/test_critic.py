from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import gpvoc
from experiments.problems.simulators import Blinded, Inventory, Machines, Sailing
from experiments.support.ablations import without
from gpvoc.core.tree.frontier import TreeFrontier
from gpvoc.extensions.critic.learning import replay
from gpvoc.search.journal.replay import MIN_CALLS
from tests.problems import Table, after_rollouts, frontier_of


class Counted(Inventory):
    calls = 0

    def step(self, *move):
        self.calls += 1
        return super().step(*move)


def test_values_are_near_those_of_best_play():
    problem = Sailing()
    truth, decision = problem.exact_values((1, 1, 2)), gpvoc.Planner(problem).plan((1, 1, 2), 300)
    at_random = gpvoc.Planner(problem, "uct").plan((1, 1, 2), 300).values[decision.action]
    best = truth[decision.action]
    assert abs(decision.values[decision.action] - best) < (best - at_random) / 4
    assert truth[decision.action] > max(truth.values()) - 0.3
    assert decision.model_calls <= 1.1 * 300 * 16


def test_common_random_numbers_show_a_small_difference_under_much_noise():
    """One action draws more numbers than the other, which must not shift the later steps'."""

    def step(state, action, rng):
        draw = rng.normal(size=1 + action * (state == 0))[0]
        return (len(state or ()) + 1) * (rng.random(),), 10 * draw + 0.5 * action * (state == 0)

    problem = Table({}, actions=lambda s: (0, 1), step=step, transitions=None, horizon=3)
    problem.step = lambda s, a, rng: step(s or 0, a, rng)
    for seed in range(5):
        search = after_rollouts(problem, (), 20, seed=seed)
        values = search.decision().values
        assert values[1] - values[0] == pytest.approx(0.5, abs=0.35)
        assert len({trial.seed for trial in search.ask(6)}) == 6


def test_a_few_long_lines_do_not_drown_what_the_first_step_shows():
    def step(state, action, rng):
        after = (*state[-1:], action, int(rng.integers(2**31)))
        return after, 3 * np.random.default_rng([*state, *after]).normal() if state else 2 * action

    problem = Table({}, actions=lambda s: (0, 1), step=step, transitions=None, horizon=100)
    assert sum(gpvoc.Planner(problem, seed=seed).plan((), 8).action for seed in range(10)) >= 9


def test_of_two_safe_steps_the_one_away_from_the_edge_is_chosen():
    """Best play never falls after either, but the search has not seen enough to play best."""

    def step(state, push, rng):
        speed = state[1] + 0.02 * (15 * state[0] - 14 * push)
        return (state[0] + 0.02 * state[1], speed), 1.0

    def actions(state):
        return (-1, 1) * (abs(state[0]) < 0.21)

    pole = Table({}, actions=actions, step=step, features=list, transitions=None, horizon=100)
    assert sum(gpvoc.Planner(pole, seed=s).plan((0.05, 0.2), 48).action == 1 for s in range(8)) >= 7


def test_the_critic_survives_a_move():
    problem = Sailing()
    search = after_rollouts(problem, (1, 1, 2), 200)
    search.advance((2, 2, 2))
    decision, truth = search.decision(), problem.exact_values((2, 2, 2))
    assert decision.rollouts == 0
    assert truth[decision.action] > max(truth.values()) - 1


def test_the_critic_outlasts_a_forced_move():
    class Becalmed(Sailing):
        def actions(self, state):
            return super().actions(state)[: 1 if state == (1, 2, 2) else None]

    problem, decisions = Becalmed(), []
    for way in ([], [(1, 2, 2)]):
        search = after_rollouts(problem, (1, 1, 2), 100)
        for state in [*way, (2, 2, 2)]:
            search.advance(state)
        decisions.append(search.decision().values)
    assert len(set(decisions[0].values())) > 1
    assert decisions[1] == pytest.approx(decisions[0])


def test_a_journal_resumes_without_its_steps_and_with_the_same_values(tmp_path):
    first = gpvoc.Planner(Counted()).plan(3, 60, journal=tmp_path / "journal")
    problem = Counted()
    again = gpvoc.Planner(problem).plan(3, 60, journal=tmp_path / "journal")
    assert problem.calls <= MIN_CALLS + problem.horizon < first.model_calls / 3
    problem.calls = 0
    assert again.values == pytest.approx(first.values, abs=0.3)
    assert gpvoc.Planner(problem).plan(3, 70, journal=tmp_path / "journal").rollouts == 70
    assert 10 <= problem.calls <= 11 * problem.horizon + MIN_CALLS


def test_workers_bring_their_steps_back():
    planner = gpvoc.Planner(Inventory())
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert planner.plan(3, 30, executor=pool) == planner.plan(3, 30)


def test_memory_stays_within_its_bound(monkeypatch):
    monkeypatch.setattr(replay, "MAX_STATES", 300)
    search = after_rollouts(Blinded(Inventory(), 2, True), (3, 0), 200)
    assert 100 < len(frontier_of(search).critic.agent.buffer.infos) <= 300
    assert np.isfinite(list(search.decision().values.values())).all()


def test_the_belief_can_be_looked_at_and_stops_a_costly_search():
    planner = gpvoc.Planner(Inventory())
    search = planner.search(3)
    decision = planner.plan(search, 2000, cost=0.05)
    assert decision.stopped == "cost"
    assert search.model.posterior(search.features).mean[:, 0].tolist() == pytest.approx(
        list(decision.values.values())
    )
    assert len(search.voc()) == len(search.leaves) == 9


def test_a_caller_with_estimates_of_their_own_is_believed():
    search = gpvoc.Planner(Inventory()).search(0)
    for _ in range(150):
        (trial,) = search.ask()
        search.tell(trial, 100.0 * trial.state)
    assert search.decision().action >= 16


@pytest.mark.parametrize("exact", [True, False])
def test_a_game_without_chance_is_left_to_the_tree(exact):
    game = gpvoc.adapters.from_openspiel("connect_four")
    game.transitions = game.transitions if exact else None
    search = after_rollouts(game, game.start(np.random.default_rng(0)), 40)
    assert type(frontier_of(search)) is TreeFrontier
    assert frontier_of(search).forest.returns.count == 40


def test_fifty_rollouts_find_an_order_near_the_best():
    problem, regrets = Inventory(), []
    for stock in range(10):
        truth = problem.exact_values(stock)
        action = gpvoc.Planner(problem, seed=stock).plan(stock, 50).action
        regrets.append(max(truth.values()) - truth[action])
    assert np.median(regrets) < 0.3


def test_the_factored_model_sharpens_the_differences_between_actions():
    def error(seed, *parts):
        state = problem.start(np.random.default_rng(seed))
        planner = without(gpvoc.Planner(problem, "uniform", seed=seed), parts)
        values = planner.plan(state, 100).values
        return np.std([values[a] - value for a, value in problem.exact_values(state).items()])

    problem = Machines()
    plain = sum(error(seed, "factored model") for seed in range(8))
    assert sum(map(error, range(8))) < 0.92 * plain


def test_a_search_is_no_surer_for_being_read_back_from_its_journal(tmp_path):
    live, resumed = (
        gpvoc.Planner(Sailing()).plan((1, 1, 2), 40, journal=tmp_path / "journal") for _ in range(2)
    )
    assert resumed.prob_best == pytest.approx(live.prob_best, abs=0.01)
