import math
import pickle
import random
import time

import numpy as np
import pytest
import torch
from hypothesis import given, settings

import gpvoc
from gpvoc.envs import BanditTree
from tests.problems import Arms, Table, action_values, after_rollouts, random_problem, seeds

BANDITS = ["uct", "voi", "halving"]
POLICIES = [None, "phi", "psi", "psi-ross", "bayes-uct", "thompson", "uniform", *BANDITS]


class Loop(gpvoc.MDP):
    def actions(self, state):
        return "ab"

    def step(self, state, action, rng):
        return state, float(action == "b")


@pytest.mark.filterwarnings("ignore:depth= has no effect")
@pytest.mark.parametrize("depth", [None, 2])
@pytest.mark.parametrize("policy", POLICIES)
def test_a_large_budget_finds_value_iterations_action(policy, depth):
    for seed in range(3):
        problem = random_problem(seed, horizon=3)
        values = action_values(problem, 0)
        decision = gpvoc.Planner(problem, policy, depth).plan(0, 3000)
        assert values[decision.action] > max(values.values()) - 0.03


@pytest.mark.parametrize("policy", POLICIES)
def test_every_policy_minimises_for_player_one(policy):
    arms = Arms((1.0, -1.0, 0.5), noise=0.3)
    arms.player = lambda state: 1
    decision = gpvoc.Planner(arms, policy).plan("root", 60)
    assert decision.action == 1
    assert decision.values[1] == pytest.approx(-1, abs=0.4)


@pytest.mark.parametrize("budget", [0, 1, 7])
@pytest.mark.parametrize("policy", POLICIES)
def test_a_decision_is_whole_at_any_budget(policy, budget):
    arms = Arms()
    decision = gpvoc.Planner(arms, policy).plan("root", budget)
    assert decision.rollouts == len(arms.pulls) == budget
    assert decision.path == (decision.action,)
    assert decision.stopped == "budget"
    assert all(map(math.isfinite, decision.values.values()))
    if policy in BANDITS:
        assert decision.prob_best is None
    else:
        assert sum(decision.prob_best.values()) == pytest.approx(1)
    assert f"Take {decision.action}" in str(decision)


@pytest.mark.filterwarnings("ignore:depth= has no effect")
@pytest.mark.parametrize("depth", [None, 1, 5])
@pytest.mark.parametrize("policy", POLICIES)
def test_one_action_dead_ends_and_none_as_a_state_are_no_errors(policy, depth):
    problem = Table({None: {None: [(0.5, 1, 1), (0.5, 2, 0)]}, 1: {0: [(1, 3, 2)]}})
    assert gpvoc.Planner(problem, policy, depth).plan(None, 9).action is None


@pytest.mark.parametrize("policy", POLICIES)
def test_plan_is_ask_and_tell_and_looking_leaves_no_trace(policy):
    tree = BanditTree(4)
    planner = gpvoc.Planner(tree, policy, seed=3)
    search = planner.search(tree.root)
    for _ in range(16):
        (trial,) = search.ask()
        search.decision(), search.voc(), search.belief
        search.tell(
            trial,
            tree.payoff(trial.state, trial.rng()) if trial.terminal else play_out(tree, trial),
        )
    assert search.decision().values == planner.plan(tree.root, 16).values


def play_out(tree, trial):
    rng, state = trial.rng(), trial.state
    while actions := tree.actions(state):
        state, _ = tree.step(state, actions[int(rng.random() * len(actions))], rng)
    return tree.payoff(state, rng)


def test_seeds_decide_the_result_and_nothing_global_is_touched():
    def global_state():
        numpy_state = pickle.dumps(np.random.get_state())  # noqa: NPY002
        settings = torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()
        return random.getstate(), numpy_state, torch.get_rng_state().tolist(), settings

    tree, before = BanditTree(4), global_state()
    first, again, other = (gpvoc.Planner(tree, seed=seed).plan(tree.root, 30) for seed in (1, 1, 2))
    gpvoc.fit_prior([0, 1, 2], [0, 1, 0])
    assert first == again != other
    assert global_state() == before


def test_depth_counts_actions_and_equal_states_are_merged():
    assert len(gpvoc.Planner(BanditTree(), depth=4).search((0, 0)).leaves) == 16
    leaves = gpvoc.Planner(BanditTree(2), depth=5).search((0, 0)).leaves
    assert [(leaf.state, leaf.action) for leaf in leaves] == [((2, arm), None) for arm in range(4)]


def test_the_search_adds_the_rewards_on_the_way_and_honours_the_horizon():
    chain = {state: {"on": [(1, state + 1, 2.0)]} for state in range(9)}
    search = gpvoc.Planner(Table(chain, discount=0.5, horizon=2), "uct").search(0)
    (first,) = search.ask()
    search.tell(first, 10)
    assert search.decision().values == {"on": 2 + 0.5 * 10}
    (second,) = search.ask()
    search.tell(second, 1000)
    assert (second.steps_left, search.observations()[1].tolist()) == (0, [7, 3])


def test_a_users_rollout_replaces_the_playout_but_not_the_payoff():
    seen, tree = [], BanditTree(2)
    planner = gpvoc.Planner(
        tree, "uct", rollout=lambda state, rng: seen.append(state) or torch.ones(1)
    )
    assert planner.plan(tree.root, 40).rollouts == 40
    assert sorted(seen) == [(1, 0), (1, 1)]


@pytest.mark.parametrize("policy", [None, "uct"])
def test_a_rollout_that_would_never_end_is_refused(policy, monkeypatch):
    monkeypatch.setattr("gpvoc.problem.dynamics.MAX_STEPS", 1000)
    with pytest.raises(gpvoc.ProblemError, match=r"1,000 steps, .*; give the problem a horizon"):
        gpvoc.Planner(Loop(), policy).plan(0, 2)


def test_a_discount_ends_a_rollout_without_a_warning():
    loop = Loop()
    loop.discount = 0.5
    assert gpvoc.Planner(loop).plan(0, 50).action == "b"


@pytest.mark.parametrize("depth", [None, 10_000])
def test_a_deep_problem_hits_no_recursion_limit(depth):
    chain = {state: {"on": [(1, state + 1, 1.0)]} for state in range(10_000)}
    decision = gpvoc.Planner(Table(chain), depth=depth).plan(0, 2)
    assert len(decision.path) == 10_000


def test_50000_leaves_need_no_dense_covariance():
    arms = Arms(-(np.linspace(-3, 1, 50_000) ** 2), noise=0.01)
    arms.features = lambda state: [state]
    search = after_rollouts(arms, "root", 20)
    assert arms.means[search.decision().action] > -0.05
    assert (
        max(value.size for value in vars(search.belief).values() if isinstance(value, np.ndarray))
        < 100 * 50_000
    )


def test_seconds_end_a_search(monkeypatch):
    arms = Arms()
    monkeypatch.setattr(time, "monotonic", lambda: float(len(arms.pulls)))
    decision = gpvoc.Planner(arms).plan("root", seconds=199.5)
    assert (decision.rollouts, decision.stopped) == (200, "seconds")


@pytest.mark.parametrize("problem", [Arms((0, 0.1, 0.2)), BanditTree(5)])
def test_a_lower_cost_buys_more_rollouts(problem):
    planner = gpvoc.Planner(problem, prior=gpvoc.Prior())
    decisions = [
        planner.plan(getattr(problem, "root", "root"), cost=cost) for cost in (10, 1e-2, 1e-5)
    ]
    assert [decision.stopped for decision in decisions] == ["cost"] * 3
    assert 0 == decisions[0].rollouts <= decisions[1].rollouts < decisions[2].rollouts


def test_repeats_can_be_worth_a_cost_that_one_rollout_is_not():
    problem = Table(
        {0: {"known": [(1, 1, 1.0)], "unknown": [(1, 2, 0.0)]}, 2: {"go": [(1, 3, 0.0)]}}
    )
    search = gpvoc.Planner(problem, "phi", 2, gpvoc.Prior.independent(0, 1, 10)).search(0)
    best_average = max(
        gpvoc.knowledge_gradient([1, 0], np.diag([0, 1]), 10 / k)[1] / k
        for k in (1, 2, 4, 8, 16, 32)
    )
    assert search.voc().item() < best_average / 20
    assert search.worth(0.99 * float(best_average))
    assert not search.worth(1.01 * float(best_average))


def test_progress_is_reported(capsys):
    counts = []
    gpvoc.Planner(Arms()).plan("root", 3, progress=lambda search: counts.append(search.rollouts))
    gpvoc.Planner(Arms()).plan("root", 3, progress=True)
    assert counts == [1, 2, 3]
    assert not capsys.readouterr().out


@settings(max_examples=8)
@given(seeds)
def test_a_sample_only_problem_comes_close_to_the_exact_one(seed):
    exact = random_problem(seed, horizon=3)
    sampled = Table(
        exact.table, horizon=3, discount=exact.discount, transitions=None, step=exact.step
    )
    values = action_values(exact, 0)
    for depth in (None, 2):
        decision = gpvoc.Planner(sampled, depth=depth).plan(0, 400)
        assert decision.stopped != "solved"
        assert values[decision.action] > max(values.values()) - 0.15


@pytest.mark.parametrize("depth", [None, 2])
def test_continuous_outcomes_make_a_bounded_tree(depth):
    drift = Table({}, horizon=4, transitions=None, actions=lambda state: (-1, 1))
    drift.step = lambda state, action, rng: (state + action + 0.1 * rng.normal(), state)
    search = after_rollouts(drift, 0.0, 150, depth=depth)
    assert search.decision().action == 1
    assert len(search.leaves) == (48 if depth else 2)


def test_a_noisy_step_is_never_taken_for_a_known_value():
    bandit = Table({0: {"a": None, "b": None}}, transitions=None)
    bandit.step = lambda state, action, rng: (1, rng.normal())
    search = after_rollouts(bandit, 0, 200)
    assert (search.rollouts, len(search.leaves)) == (200, 2)
