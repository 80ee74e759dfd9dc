"""A search says "solved", "exhausted" or that it is sure only if it has grounds to."""

import warnings
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpvoc
from gpvoc.core.tree.odds import SamplingErrors
from gpvoc.core.voc.phi import static_values
from tests.problems import Table, frontier_of


def sampled(table, **members):
    return Table(table, transitions=None, step=Table(table).step, **members)


def claim(chance=0.1, **members):
    """Settling gives 8. Suing gives 100 now and then."""
    table = {
        "start": {
            "settle": [(1.0, "settled", 0.0)],
            "sue": [(chance, "won", 0.0), (1 - chance, "lost", 0.0)],
        }
    }
    payoffs = {"settled": 8.0, "won": 100.0, "lost": 0.0}
    return sampled(table, payoff=lambda state, rng: payoffs[state], **members)


@pytest.mark.parametrize("options", [{}, {"policy": "phi", "depth": 2}], ids=str)
@pytest.mark.parametrize("noisy", [None, False])
def test_sampled_odds_go_on_being_sampled_and_are_not_sure_when_wrong(options, noisy):
    for seed in range(6):
        planner = gpvoc.Planner(claim(noisy=noisy), seed=seed, **options)
        search = planner.search("start")
        for budget in (8, 60, 400):
            decision = planner.plan(search, budget)
            assert (decision.stopped, decision.rollouts) == ("budget", budget)
            assert decision.prob_best["settle"] < (0.99 if options else 0.9)
        assert options or decision.values["sue"] == pytest.approx(10, abs=1.7)


@pytest.mark.parametrize("wait", [0, 1], ids=["at the root", "below it"])
def test_the_sampling_error_is_that_of_the_trees_values_over_seeds(wait):
    table = {
        0: {"a": [(1.0, 1, 0.0)]},
        1: {"a": [(0.3, 2, 1.0), (0.7, 3, 0.0)]},
        2: {"a": [(1.0, "won", 0.0)]},
        3: {"a": [(1.0, "lost", 0.0)]},
    }
    problem = sampled(table)
    values = []
    quartile_ranges = []
    for seed in range(200):
        cut = frontier_of(gpvoc.Planner(problem, depth=2 + wait, seed=seed).search(1 - wait)).cut
        means = np.array([5.0 * (cut.leaf(k).state == 2) for k in range(cut.tree.num_leaves)])
        values.append(static_values(cut.tree, means)[0])
        errors = SamplingErrors(cut, means).drawn(400, np.random.default_rng(seed))
        quartile_ranges.append(np.subtract(*np.quantile(errors, [0.75, 0.25])))
    # Outcomes that have not been seen widen the errors by a quarter or so.
    assert 1 < np.mean(quartile_ranges) / (1.349 * np.std(values)) < 1.5


def random_payoffs(seed, listed, players):
    """Three levels of chance before noisy payoffs. Returns the problem and the root's values."""
    rng = np.random.default_rng(seed)
    table = {}
    for depth in range(3):
        for place in range(3 if depth else 1):
            table[depth, place] = {
                action: [(p, (depth + 1, k), 0.0) for k, p in enumerate(rng.dirichlet([0.5] * 3))]
                for action in range(2)
            }
    means = rng.normal(size=3)
    members = {"payoff": lambda state, rng: means[state[1]] + 0.1 * rng.normal()}
    if players == 2:
        members["player"] = lambda state: state[0] % 2

    @cache
    def q(state, action):
        return sum(p * v(after) for p, after, _ in table[state][action])

    def v(state):
        if state not in table:
            return means[state[1]]
        best = min if players == 2 and state[0] % 2 else max
        return best(q(state, action) for action in table[state])

    problem = Table(table, **members) if listed else sampled(table, **members)
    return problem, np.array([q((0, 0), action) for action in range(2)])


@settings(max_examples=20, derandomize=True)
@given(st.integers(0, 10**6), st.booleans(), st.integers(1, 2), st.sampled_from([None, 0, 1]))
def test_with_payoffs_the_decision_nears_value_iteration_and_is_not_sure_when_wrong(
    seed, listed, players, habit
):
    problem, truth = random_payoffs(seed, listed, players)
    base_policy = None if habit is None else lambda state, rng: habit
    decision = gpvoc.Planner(problem, base_policy=base_policy).plan((0, 0), 300)
    regret = truth.max() - truth[decision.action]
    assert regret < 0.15
    assert decision.values[decision.action] == pytest.approx(truth[decision.action], abs=0.3)
    assert regret < 1e-9 or decision.prob_best[decision.action] < 0.95


@pytest.mark.parametrize("listed", [True, False])
def test_chance_that_random_designs_miss_counts_as_soon_as_it_is_met(listed):
    """Four settings give their sum. From 68 up the engine breaks three times in ten."""

    def transitions(state, level):
        if len(state) == 3 and sum(state) + level >= 68:
            return [(0.7, (*state, level), 0.0), (0.3, ("broken",), 0.0)]
        return [(1.0, (*state, level), 0.0)]

    engine = Table({}, transitions=transitions)
    engine.actions = lambda state: range(20) if len(state) < 4 and "broken" not in state else ()
    engine.payoff = lambda state, rng: 0.0 if "broken" in state else float(sum(state))
    engine.features = lambda s: [0] * 4 if "broken" in s else [*s, *[0] * (4 - len(s))]
    if not listed:
        engine.step, engine.transitions = Table({}, transitions=transitions).step, None
    for seed in range(2):
        decision = gpvoc.Planner(engine, seed=seed).plan((), 40)
        assert 60 <= sum(decision.path) < 68 or not listed
        assert decision.values[decision.action] < 69 or decision.prob_best[decision.action] < 0.8


class Town(gpvoc.MDP):
    tolls = None

    def actions(self, at):
        return [way for way, far in zip("EN", at, strict=True) if far < 6]

    def transitions(self, at, way):
        minutes = 1 + (7 * at[0] + 3 * at[1] + 5 * (way == "E")) % 4 + self.tolls.get((at, way), 0)
        return [(1.0, (at[0] + (way == "E"), at[1] + (way == "N")), -float(minutes))]

    def value(self, at):
        steps = (self.transitions(at, way)[0] for way in self.actions(at))
        return max((reward + self.value(after) for _, after, reward in steps), default=0)


@pytest.mark.parametrize("toll", [100, -100], ids=["a jam", "a short cut"])
@pytest.mark.parametrize(
    "street", [((x, y), "EN"[x % 2]) for x in (3, 4, 5) for y in (2, 5)], ids=str
)
def test_after_a_move_a_proof_holds_under_todays_transitions(street, toll):
    town = Town()
    town.tolls = {}
    planner = gpvoc.Planner(town)
    search = planner.search((0, 0))
    assert planner.plan(search, 200).stopped == "solved"
    town.tolls = {street: toll}
    with pytest.warns(gpvoc.GpvocWarning, match="taken to have changed"):
        search.advance((1, 0))
    decision = planner.plan(search, 200)
    assert (decision.stopped, decision.values[decision.action]) == ("solved", town.value((1, 0)))


def test_a_long_rollout_goes_on_to_its_end():
    """A panel costs 700, and earns 0.025 in each of a year's quarter-hours."""
    panel = Table({}, actions=lambda t: ("buy", "pass") if t == 0 else ("run",) * (0 < t <= 35_040))
    rewards = {"buy": -700.0, "pass": 0.0, "run": 0.025}
    panel.transitions = lambda t, action: [
        (1.0, -1 if action == "pass" else t + 1, rewards[action])
    ]
    decision = gpvoc.Planner(panel).plan(0, 2)
    assert decision.values == pytest.approx({"buy": 176, "pass": 0})


@pytest.mark.parametrize(("wage", "solved"), [(-1.0, True), (0.001, False)])
def test_a_cycle_is_solved_only_if_its_values_settle(wage, solved):
    table = {0: {"leave": [(1.0, "gone", 5.0)], "stay": [(1.0, 0, wage)]}}
    decision = gpvoc.Planner(Table(table)).plan(0, 20)
    assert (decision.stopped == "solved") == solved
    assert not solved or decision.values == {"leave": 5, "stay": 4}


def doses(levels):
    """The highest dose would be the best, but its simulation always fails."""

    def payoff(state, rng):
        if 5 in state[:levels]:
            raise RuntimeError("the simulation diverged")
        return sum(state) + rng.normal(0, 0.3)

    def transitions(state, dose):
        if len(state) + 1 < levels:
            return [(1.0, (*state, dose), 0.0)]
        return [(0.5, (*state, dose, weather), 0.0) for weather in (0, 1)]

    problem = Table({}, transitions=transitions, payoff=payoff)
    problem.actions = lambda state: range(3, 6) if len(state) < levels else ()
    problem.features = lambda state: [*state, *[0] * (levels + 1 - len(state))]
    return problem


@pytest.mark.parametrize(
    "options",
    [{}, {"policy": "psi"}, {"policy": "uct"}, {"depth": 2}, {"guide": lambda state: [0, 1, 2]}],
    ids=lambda options: str(list(options.items()))[:18],
)
@pytest.mark.parametrize("levels", [1, 2])
def test_an_action_that_has_only_failed_is_not_recommended(options, levels):
    for seed in range(3):
        search = gpvoc.Planner(problem := doses(levels), seed=seed, **options).search(())
        for _ in range(80):
            for trial in search.ask():
                state = trial.state
                while problem.actions(state):
                    state, _ = problem.step(state, 3, trial.rng())
                try:
                    search.tell(trial, problem.payoff(state, trial.rng()))
                except RuntimeError:
                    search.fail(trial)
        decision = search.decision()
        assert decision.failures
        assert decision.action != 5
        assert 5 not in decision.path or "guide" in options
        assert not decision.prob_best or decision.prob_best[5] == 0


@pytest.mark.parametrize("options", [{}, {"depth": 1}], ids=str)
def test_one_paired_result_rules_nothing_out(options):
    """The last action is the best by 2, but has ten times the others' share of the luck."""
    means = [0, -0.3, -0.6, -1, -0.5, 2]
    stake = Table({}, actions=lambda state: ["wait"] if state else range(6), horizon=5000)
    stake.transitions = lambda state, action: [(1.0, state or (action,), 0.0)]

    def rollout(state, rng):
        return means[state[0]] + (10 if state == (5,) else 1) * rng.normal()

    with warnings.catch_warnings(action="ignore"):
        planners = [gpvoc.Planner(stake, rollout=rollout, seed=s, **options) for s in range(20)]
        decisions = [planner.plan((), 32) for planner in planners]
    assert sum(d.action != 5 and d.prob_best[d.action] >= 0.95 for d in decisions) <= 2


@pytest.mark.parametrize(
    "options", [{}, {"policy": "uct"}, {"depth": 2}, {"lookahead": 0}], ids=str
)
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("players", [1, 2])
def test_among_equal_values_the_sooner_win_is_taken(options, order, players):
    def transitions(day, action):
        return [(1.0, -1, 1.0)] if action == "win" else [(1.0, day + 1, 0.0)]

    def actions(day):
        if players == 2 and day % 2:
            return ("wait",) * (day > 0)
        return () if day < 0 else ("wait", "win")[::order] if day < 6 else ("win",)

    problem = Table({}, actions=actions, transitions=transitions)
    if players == 2:
        problem.player = lambda day: day % 2
    for seed in range(3):
        assert gpvoc.Planner(problem, seed=seed, **options).plan(0, 30).action == "win"
