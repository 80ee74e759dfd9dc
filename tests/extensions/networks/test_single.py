import math
from collections import Counter

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel
from hypothesis import example, given
from hypothesis import strategies as st

import gpvoc
from experiments.problems.layered import Layered
from gpvoc.extensions.networks.single.graph import Known
from tests.problems import Table, action_values, after_rollouts, frontier_of, random_problem, seeds


def planner_of(graph, calls=None, **options):
    def evaluate(state, rng):
        (calls if calls is not None else []).append(state)
        return graph.estimates[state]

    return gpvoc.Planner(graph, rollout=evaluate, **options)


@given(seeds, st.booleans(), st.booleans())
@example(381, True, False)  # a state that is evaluated at one depth, and met at another
def test_however_wrong_the_evaluator_a_small_problem_ends_up_solved(seed, stochastic, game):
    problem = random_problem(seed, stochastic=stochastic, game=game, horizon=4)
    problem.horizon_value = math.sin
    decision = gpvoc.Planner(problem, rollout=lambda s, rng: 9 * math.cos(s)).plan(0, 100)
    assert decision.stopped == "solved"
    assert decision.values == pytest.approx(action_values(problem, 0))


def test_no_state_is_evaluated_or_guided_twice_and_only_evaluated_ones_are_guided():
    graph, evaluated, guided = Layered(30, 6, 8, 0.5, 2, 0), [], []
    planner = planner_of(graph, evaluated, guide=lambda s: guided.append(s) or graph.logits[s])
    search = planner.search((0, 0))
    action = planner.plan(search, 60).action
    search.advance(graph.transitions((0, 0), action)[0][1])
    planner.plan(search, 20, batch=4)
    assert max(Counter(evaluated).values()) == max(Counter(guided).values()) == 1
    assert set(guided) <= {(0, 0), *evaluated}


def test_looking_deeper_beats_evaluating_each_child_once():
    graph = Layered(200, 8, 6, 0.5, 1, 0)
    planner, truth = planner_of(graph), graph.truth[0]
    ours = [truth[r].max() - truth[r, planner.plan((0, r), 24).action] for r in range(40)]
    assert sum(ours) < 0.7 * sum(
        truth[r].max() - truth[r, graph.one_ply((0, r))] for r in range(40)
    )


def test_the_weight_of_a_guide_and_the_flaw_of_an_evaluator_are_learnt():
    def trust(flaw, kind):
        graph = Layered(400, 8, 10, flaw, 1, 1)
        search = planner_of(graph, guide=graph.hints(kind).__getitem__).search((0, 0))
        planner_of(graph).plan(search, 200)
        return frontier_of(search).calibration.model[0]

    assert trust(0.2, "noise")["logit_slope"] < 0.15 < 0.5 < trust(0.2, "network")["logit_slope"]
    assert trust(0.05, "none")["error_variance"] < trust(1.0, "none")["error_variance"] / 5


def test_a_guide_makes_hundreds_of_actions_workable():
    graph = Layered(2000, 400, 3, 0.15, 1, 0)
    planner, truth = planner_of(graph, guide=graph.logits.__getitem__), graph.truth[0]
    ours = [truth[r].max() - truth[r, planner.plan((0, r), 24).action] for r in range(12)]
    assert sum(ours) < 0.7 * sum(
        truth[r].max() - truth[r, graph.logits[0, r].argmax()] for r in range(12)
    )


def test_an_action_that_is_ruled_out_is_neither_tried_nor_taken():
    graph, calls = Layered(500, 3, 4, 0.1, 1, 0), []
    best = int(graph.truth[0, 0].argmax())
    decision = planner_of(
        graph, calls, guide=lambda s: np.where(np.arange(3) == best, -np.inf, 0)
    ).plan((0, 0), 30)
    assert decision.action != best
    assert decision.prob_best[best] == 0
    assert graph.transitions((0, 0), best)[0][1] not in calls


@pytest.mark.parametrize(
    ("logits", "message"),
    [
        ([0, 0], "2 logits; expected 3"),
        ([0, math.nan, 0], "NaN"),
        ([-math.inf] * 3, "every action"),
        ("abc", "numbers"),
    ],
)
def test_a_bad_guide_is_named(logits, message):
    with pytest.raises(gpvoc.ProblemError, match=message):
        gpvoc.Planner(Layered(5, 3, 3, 0.1, 1, 0), guide=lambda state: logits).plan((0, 0), 4)


def test_sampled_chance_is_averaged_and_a_journal_resumes(tmp_path):
    def step(state, action, rng):
        return (state[0] + 1, state[1] + (state[0] == 0) * (rng.normal() + action)), 0.0

    problem = Table({}, actions=lambda s: (0, 1), step=step, transitions=None, horizon=10_000)
    planner = gpvoc.Planner(problem, rollout=lambda state, rng: state[1])
    planner.plan((0, 0.0), 30, journal=tmp_path / "journal")
    decision = planner.plan((0, 0.0), 60, journal=tmp_path / "journal")
    assert (decision.rollouts, decision.action) == (60, 1)
    assert decision.values[1] - decision.values[0] == pytest.approx(1, abs=0.5)


def test_a_failing_evaluator_is_passed_over_and_the_search_can_be_looked_at():
    graph = Layered(50, 4, 6, 0.3, 1, 0)
    graph.estimates[:, ::5] = math.nan
    assert planner_of(graph).plan((0, 1), 20, on_error="skip").failures > 0
    search = after_rollouts(graph, (0, 1), 10, guide=graph.logits.__getitem__)
    assert search.belief.mean.tolist() == pytest.approx(list(search.decision().values.values()))
    assert "digraph" in gpvoc.view.to_dot(search)


class Tunnels(gpvoc.MDP):
    """A choice, a run of forced moves with a coin in each, and another choice."""

    def __init__(self, length, chance=False):
        self.length, self.coins = length, (0, 1)[: 1 + chance]

    def actions(self, state):
        return (0, 1) if state[1] in (0, self.length) else ("on",) * (state[1] < self.length)

    def transitions(self, state, action):
        tunnel, steps, _ = state
        tunnel = tunnel if steps else action
        reward = float(tunnel == action == 1 and steps > 0)
        return [(1 / len(self.coins), (tunnel, steps + 1, coin), reward) for coin in self.coins]


@pytest.mark.parametrize(("length", "chance"), [(3000, False), (12, True)])
def test_forced_moves_are_passed_without_an_evaluation_each(length, chance):
    planner = gpvoc.Planner(Tunnels(length, chance), rollout=lambda state, rng: state[0] / 2)
    decision = planner.plan((0, 0, 0), 100, batch=1 + chance)
    assert decision.stopped == "solved"
    assert decision.values == pytest.approx({0: 0, 1: 1})
    assert decision.path == (1, *["on"] * (length - 1), 1)
    assert decision.rollouts < 40


@given(seeds, st.booleans(), st.sampled_from([0.5, 0.9, 0.99]))
def test_an_exact_evaluator_is_followed_through_cycles_chance_and_discounts(seed, chance, discount):
    problem = random_problem(seed, stochastic=chance, horizon=None)
    problem.discount, values = discount, np.zeros(6)

    def worth(state):
        rows = problem.table.get(state, {}).values()
        return [sum(p * (r + discount * values[after]) for p, after, r in row) for row in rows]

    for _ in range(1500):
        values = np.array([max(worth(state), default=0) for state in range(6)])
    decision = gpvoc.Planner(problem, rollout=lambda state, rng: values[state]).plan(0, 30)
    assert worth(0)[decision.action] > values[0] - 0.2


@pytest.mark.parametrize("length", [5, 8, 40])
def test_an_action_that_is_all_but_proven_still_counts(length):
    corridor = Table(
        {},
        actions=lambda cell: (-1, 1) if cell < length else (),
        transitions=lambda cell, move: [(1.0, max(cell + move, 0), -1.0)],
    )
    decision = gpvoc.Planner(corridor, rollout=lambda cell, rng: cell - length).plan(1, 60)
    assert decision.action == 1
    assert decision.values[1] == pytest.approx(1 - length, rel=0.2)


def test_a_long_line_of_evaluations_is_brought_along_to_the_next_root():
    corridor = Table({}, actions=lambda s: (0, 1), transitions=lambda s, a: [(1.0, s + a, a)])
    planner = gpvoc.Planner(corridor, rollout=lambda cell, rng: 0.0)
    search = planner.search(0)
    frontier_of(search).graph._known.update({cell: Known([0.0], {}) for cell in range(1200)})
    search.advance(1)
    assert search.decision().action == 1


FORMS = {
    "array": np.array,
    "column": lambda row: np.array(row, np.float32)[:, None],
    "batch of one": lambda row: torch.tensor([row], requires_grad=True),
    "half precision": lambda row: torch.tensor(row, dtype=torch.bfloat16),
    "tensors one by one": lambda row: list(torch.tensor(row, requires_grad=True)),
    "boxed and bare": lambda row: [torch.tensor(row[:1], requires_grad=True), *row[1:]],
    "generator": iter,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_numbers_may_come_in_any_ordinary_form(form):
    def decide(form, batch):
        problem = Table({}, actions=lambda s: (0, 1, 2), horizon=3)
        problem.transitions = lambda s, a: [(form([1.0]), (*s, a), form([a / 2]))]
        problem.features = lambda s: form([float(sum(s)), 1.0])
        problem.horizon_value = lambda s: form([float(s[0])])
        options = {"rollout": lambda s, rng: form([float(s[0])])}
        if batch:
            options = {"batch_rollout": lambda states: form([float(s[0]) for s in states])}
        options |= {"guide": lambda s: form([0.5, 0.0, -math.inf]), "kernel": RBFKernel()}
        return gpvoc.Planner(problem, **options).plan((), 4)

    assert decide(form, False) == decide(list, False)
    assert decide(form, True) == decide(list, True)


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize("discount", [0.9, 0.99])
@pytest.mark.parametrize("estimate", [0.0, 0.9, 1.0])
@pytest.mark.parametrize("player", [0, 1])
def test_a_win_now_beats_a_wait_and_no_value_passes_it(player, estimate, discount, listed):
    sign = 1 - 2 * player
    door = Table({}, actions=lambda s: ("wait", "pace", "leave") if s >= 0 else ())
    door.discount, door.player = discount, lambda s: player
    door.step = lambda s, a, rng: (-1, sign) if a == "leave" else (s + (a == "pace"), 0)
    door.transitions = (lambda s, a: [(1, *door.step(s, a, None))]) if listed else None
    guide = {"guide": lambda s: [3, 1, 0]}
    decision = gpvoc.Planner(door, rollout=lambda s, rng: sign * estimate, **guide).plan(0, 40)
    assert decision.action == "leave"
    assert max(sign * decision.values[a] for a in ("wait", "pace")) <= discount


@pytest.mark.parametrize("budget", [1, 2, 8, 30])
@pytest.mark.parametrize("level", [0.0, 7.0])
def test_a_guide_alone_invents_no_values(level, budget):
    words = Table({}, actions=lambda s: (0, 1, 2), transitions=lambda s, a: [(1, (*s, a), 0)])
    planner = gpvoc.Planner(words, rollout=lambda s, rng: level, guide=lambda s: [0, 3, 0])
    decision = planner.plan((), budget)
    assert list(decision.values.values()) == pytest.approx([level] * 3)
    assert decision.action == max(decision.policy, key=decision.policy.get) == 1


def test_a_cut_state_is_worth_what_the_network_says():
    walk = Table({}, actions=lambda s: (-1, 1), horizon=4)
    walk.transitions = lambda s, a: [(1.0, s + a, -1.1 if a == 1 else -1.0)]
    decision = gpvoc.Planner(walk, rollout=lambda s, rng: -1.1 * (20 - s)).plan(0, 32)
    assert (decision.action, decision.stopped) == (1, "exhausted")
    assert decision.values[1] == pytest.approx(-22, abs=0.3)


def test_the_policy_is_free_of_units_and_better_than_the_guide():
    def policy(root, unit):
        graph = Layered(60, 6, 6, 0.4, 2, 0)
        graph.rewards, graph.estimates = unit * graph.rewards, unit * graph.estimates
        decision = planner_of(graph, guide=graph.logits.__getitem__).plan((0, root), 16)
        return np.array(list(decision.policy.values()))

    graph = Layered(60, 6, 6, 0.4, 2, 0)
    policies = np.array([policy(root, 1) for root in range(12)])
    assert policies.sum(axis=1) == pytest.approx(np.ones(12))
    assert policy(0, 1e5) == pytest.approx(policies[0], abs=1e-4)
    priors = torch.tensor(graph.logits[0, :12]).softmax(dim=1).numpy()
    assert ((policies - priors) * graph.truth[0, :12]).sum(axis=1).mean() > 0.1


def test_chance_that_is_not_from_rng_is_found():
    own = np.random.default_rng(0)
    problem = Table({}, actions=lambda s: (0, 1) if s == 0 else (), transitions=None)
    problem.step = lambda s, a, rng: (1, a + own.normal())
    assert gpvoc.Planner(problem, rollout=lambda s, rng: 0.0).plan(0, 20).stopped != "solved"


def test_a_kernel_tells_which_of_many_actions_to_try():
    def regret(**options):
        line = Table({}, actions=lambda s: range(30) if len(s) < 9 else ())
        line.transitions = lambda s, a: [(1.0, (*s, a), 0.0)]
        line.features = lambda s: [s[0] if s else 0]
        planner = gpvoc.Planner(line, rollout=lambda s, rng: -((s[0] - 21) ** 2) / 50, **options)
        return abs(planner.plan((), 14).action - 21)

    assert regret(kernel=RBFKernel()) <= 2 < regret()


def test_confidence_ends_a_search_whose_errors_have_shrunk():
    graph = Layered(200, 4, 8, 0.1, 2, 0)
    planner = planner_of(graph, guide=graph.logits.__getitem__)
    early, late = planner.plan((0, 0), 2), planner.plan((0, 0), confidence=0.9, tolerance=0.1)
    assert late.stopped == "confidence"
    assert 0 < late.errors[late.action] < early.errors[late.action]
    assert graph.regrets([late.action]) < 0.1
