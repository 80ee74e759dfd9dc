"""Searches that choose among fidelities, as their users see them."""

import io
import math
import pickle
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from gpytorch.kernels import RQKernel
from hypothesis import given, settings
from hypothesis import strategies as st

import gpvoc
from gpvoc.core.policies import POLICIES
from gpvoc.envs import BanditTree, ChoiceTree, When
from gpvoc.errors import JournalError

COSTS = {"rough": 1, "fine": 10}
GRID = {"x": range(12), "y": range(12)}


def height(design):
    return math.sin(design["x"] / 2) - abs(design["y"] - 4) / 5


class Score:
    """A score whose rough results are in other units, and that keeps a list of its calls."""

    def __init__(self, rough=lambda design: 100 + 30 * height(design) + math.cos(design["x"])):
        self.rough, self.calls = rough, []

    def __call__(self, design, *, fidelity):
        self.calls.append((tuple(design.values()), fidelity))
        return height(design) if fidelity == "fine" else self.rough(design)

    def count(self, fidelity):
        return sum(name == fidelity for _, name in self.calls)


def plain_score(design, fidelity):
    return height(design) * (1 if fidelity == "fine" else 7)


def tree_of(score=plain_score, choices=GRID, **options):
    return ChoiceTree(choices, score, **{"fidelities": COSTS, "noisy": False, **options})


class TwoPulls(BanditTree):
    def __init__(self, seed=0):
        super().__init__(3, seed=seed)
        self.fidelities, self.calls = COSTS, []

    def payoff(self, state, rng, fidelity):
        self.calls.append((state, fidelity))
        pull = super().payoff(state, rng)
        return pull if fidelity == "fine" else 50 + 10 * pull + state[1] % 2


class SampledPulls(TwoPulls):
    transitions = gpvoc.MDP.transitions

    def step(self, state, action, rng):
        return (state[0] + 1, (2 * state[1] + (action == "right")) ^ (rng.random() < 0.25)), 0.0


def both(score, fidelity):
    factor = 1 if fidelity == "fine" else -3
    return {"high": factor * height(score), "low": factor * score["x"]}


KINDS = {
    "designs": lambda: tree_of(),
    "outcomes": lambda: tree_of(both, outcomes={"high": "max", "low": "min, <=8"}),
    "listed chance": TwoPulls,
    "sampled chance": SampledPulls,
}
each_kind = pytest.mark.parametrize("kind", KINDS)


def searched(problem, spend, journal=None, **options):
    planner = gpvoc.Planner(problem, **options)
    search = planner.search(problem.root, journal=journal)
    planner.plan(search, spend=spend)
    return planner, search


# What counts, and what is learnt


@pytest.mark.parametrize("factor", [30, -30], ids=["alike", "opposite"])
@pytest.mark.parametrize("minimise", [False, True])
def test_cheap_results_in_any_units_lead_to_an_answer_that_was_measured_in_full(factor, minimise):
    score = Score(lambda design: 100 + factor * height(design))
    tree = tree_of(score, minimise=minimise)
    decision = gpvoc.Planner(tree).plan((), spend=80)
    heights = sorted(
        (height({"x": x, "y": y}) for x in range(12) for y in range(12)), reverse=not minimise
    )
    assert (decision.path, "fine") in score.calls
    assert decision.values[decision.action] == height(tree.design(decision.path))
    assert decision.values[decision.action] in heights[:3]
    assert max(map(abs, decision.values.values())) < 10
    assert score.count("rough") > score.count("fine")
    assert len(set(score.calls)) == len(score.calls)


@pytest.mark.parametrize(
    "rough",
    [lambda d: math.sin(1e3 * (12 * d["x"] + d["y"]) ** 2), lambda _: 3],
    ids=["noise", "flat"],
)
def test_a_useless_fidelity_is_left(rough):
    score = Score(rough)
    decision = gpvoc.Planner(tree_of(score)).plan((), spend=200)
    assert score.count("fine") >= 15
    assert decision.values[decision.action] > 0.7


def test_a_fidelity_that_costs_more_than_the_last_is_never_used():
    score = Score()
    gpvoc.Planner(tree_of(score, fidelities={"rough": 2, "fine": 1})).plan((), spend=10)
    assert (score.count("rough"), score.count("fine")) == (0, 10)


def test_few_designs_are_all_measured_in_full_and_then_the_search_ends():
    score = Score(lambda _: 0)
    decision = gpvoc.Planner(tree_of(score, {"x": [1, 3, 5], "y": [4]})).plan((), spend=1000)
    assert (decision.path, decision.stopped, score.count("fine")) == ((3, 4), "exhausted", 3)


@pytest.mark.parametrize("policy", [None, "phi", "psi"])
def test_behind_chance_cheap_pulls_value_the_actions_in_the_units_of_the_costly_one(policy):
    tree = TwoPulls()
    decision = gpvoc.Planner(tree, policy).plan(tree.root, spend=80)
    pulls = Counter(fidelity for _, fidelity in tree.calls)
    assert pulls["rough"] > pulls["fine"] > 0
    assert decision.values == pytest.approx(tree.optimal_values(), abs=0.6)


# Spending and stopping


@settings(max_examples=8)
@given(
    st.lists(st.floats(0.2, 1.2), min_size=1, max_size=7),
    st.floats(1, 4),
    st.sampled_from([1, 3]),
    st.booleans(),
)
def test_no_sum_is_passed_and_the_answer_is_always_measured_in_full(cheap, spend, batch, threads):
    costs, calls = dict(enumerate([*cheap, 1.0])), []

    def score(design, fidelity):
        calls.append((tuple(design.values()), fidelity))
        return height(design) + fidelity

    planner = gpvoc.Planner(tree_of(score, fidelities=costs))
    with ThreadPoolExecutor(3) as pool:
        decision = planner.plan((), spend=spend, batch=batch, executor=pool if threads else None)
    assert decision.spent == pytest.approx(sum(costs[fidelity] for _, fidelity in calls))
    assert spend - 1 < decision.spent <= spend + 1e-11
    assert decision.stopped == "spend"
    assert (decision.path, len(cheap)) in calls


@each_kind
def test_workers_keep_to_the_sum(kind):
    problem = KINDS[kind]()
    with ThreadPoolExecutor(4) as pool:
        decision = gpvoc.Planner(problem).plan(problem.root, spend=35, executor=pool, batch=2)
    assert 25 < decision.spent <= 35
    assert decision.stopped == "spend"


def test_the_last_full_result_waits_for_the_previews_under_way():
    running, lock, seen = set(), threading.Lock(), []

    def score(design, fidelity):
        with lock:
            running.add(design["x"])
            seen.append((fidelity, len(running)))
        threading.Event().wait(0.02)
        running.discard(design["x"])
        return height(design)

    with ThreadPoolExecutor(4) as pool:
        gpvoc.Planner(tree_of(score)).plan((), spend=15, executor=pool)
    assert [name for name, _ in seen] == ["rough"] * 5 + ["fine"]
    assert seen[-1] == ("fine", 1)


def test_rounding_loses_no_result():
    tree = tree_of(fidelities={"rough": 1, "fine": 0.1})
    decision = gpvoc.Planner(tree).plan((), spend=0.3)
    assert (decision.rollouts, decision.spent) == (3, 0.3)


def test_a_sum_too_small_for_one_full_result_is_refused_before_anything_is_run():
    score = Score()
    with pytest.raises(ValueError, match=r"spend=9.9 is too little.*'fine', which costs 10"):
        gpvoc.Planner(tree_of(score)).plan((), spend=9.9)
    assert not score.calls


def test_a_search_goes_on_with_a_larger_sum_or_with_none():
    planner, search = searched(tree_of(), 25)
    assert planner.plan(search, spend=25).spent == search.spent <= 25
    assert 35 < planner.plan(search, spend=45).spent <= 45
    assert len(search.ask(2)) == 2


def test_trials_that_were_asked_for_before_are_run_only_as_far_as_the_sum_allows():
    score = Score()
    planner = gpvoc.Planner(tree_of(score))
    search = planner.search(())
    assert [trial.fidelity for trial in search.ask(8)] == ["fine"] + ["rough"] * 7
    assert (
        planner.plan(search, spend=13).spent
        == 13
        == 10 * score.count("fine") + score.count("rough")
    )
    assert len(search.pending) == 4


def test_a_budget_of_results_ends_with_one_in_full():
    score = Score()
    decision = gpvoc.Planner(tree_of(score)).plan((), 9)
    assert (decision.rollouts, decision.stopped, score.calls[-1][1]) == (9, "budget", "fine")


@pytest.mark.parametrize("kind", ["designs", "outcomes", "listed chance"])
def test_cost_is_the_price_of_one_unit_of_spending(kind):
    problem = KINDS[kind]()
    problem.fidelities = {"rough": 4, "fine": 10}
    decision = gpvoc.Planner(problem).plan(problem.root, spend=400, cost=1.0)
    assert decision.stopped == "cost"
    assert 40 <= decision.spent < 200


def test_costs_in_other_units_change_no_decision():
    decisions = [
        gpvoc.Planner(tree_of(fidelities={"rough": unit, "fine": 8 * unit})).plan(
            (), cost=0.02 / unit
        )
        for unit in (1, 1024)
    ]
    assert decisions[0].stopped == "cost"
    assert (decisions[0].path, 1024 * decisions[0].spent) == (decisions[1].path, decisions[1].spent)


def test_confidence_stops_a_noisy_search_at_the_right_answer():
    def score(design, rng, fidelity):
        own = np.random.default_rng([design["x"], rng.integers(2**32)]).normal()
        return design["x"] + rng.normal() + own / 2 if fidelity == "fine" else design["x"] + own

    tree = ChoiceTree({"x": range(5)}, score, noisy=True, paired=True, fidelities=COSTS)
    decision = gpvoc.Planner(tree).plan((), confidence=0.9, spend=2000)
    assert (decision.action, decision.stopped) == (4, "confidence")


def test_cheap_results_alone_give_no_confidence():
    search = gpvoc.Planner(tree_of()).search(())
    for x in range(12):
        for y in range(12):
            search.add((x, y), height({"x": x, "y": y}), fidelity="rough")
    assert (search.confidence(100.0), search.worth(100.0), search.spent) == (0, True, 0)
    with pytest.warns(gpvoc.GpvocWarning, match="no result is at the last fidelity"):
        assert search.decision().path == (3, 4)
    assert search.ask()[0].fidelity == "fine"


def test_the_progress_bar_shows_what_has_been_spent(monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    decision = gpvoc.Planner(tree_of()).plan((), spend=22, progress=True)
    assert f"spent {decision.spent:g}/22" in capsys.readouterr().err
    assert f"spent: {decision.spent:g}, stopped: spend" in str(decision)


# Other features


@each_kind
def test_a_journal_brings_back_fidelities_spending_and_pending_trials(kind, tmp_path):
    planner, search = searched(KINDS[kind](), 35, tmp_path / "journal")
    failed, *pending = search.ask(3)
    search.fail(failed)
    search.close()
    with planner.search(planner.problem.root, journal=tmp_path / "journal") as resumed:
        assert (resumed.spent, resumed.rollouts) == (search.spent, search.rollouts)
        assert resumed.pending == pending
        assert sorted(resumed.observations()[1]) == sorted(search.observations()[1])
        assert 55 < planner.plan(resumed, spend=65).spent <= 65


def test_a_journal_never_takes_one_fidelity_for_another(tmp_path):
    class Known(ChoiceTree):
        def identity(self):
            return "the same"

    def resumed(fidelities):
        tree = Known(GRID, lambda design, fidelity="fine": 0, fidelities=fidelities)
        return gpvoc.Planner(tree).search((), journal=tmp_path / "journal")

    with resumed(COSTS) as search:
        search.add((0, 0), 1.0)
        search.add((0, 1), 2.0, fidelity="rough")
    with resumed({"fine": 1, "rough": 10}) as search:
        assert search.observations()[1].tolist() == [2.0]
    for others in (None, {"coarse": 1, "fine": 10}):
        with pytest.raises(JournalError, match="trials at the fidelity"):
            resumed(others)


@each_kind
def test_the_model_has_the_cheap_results_and_gives_the_belief(kind):
    _, search = searched(KINDS[kind](), 35, kernel=RQKernel())
    model, belief = search.model, search.belief
    posterior, scale = model.posterior(search.features).distribution, belief.covariance.max()
    assert torch.allclose(posterior.mean, belief.mean, rtol=0, atol=1e-3 * scale**0.5)
    assert torch.allclose(posterior.covariance_matrix, belief.covariance, atol=1e-3 * scale)
    assert len(model.train_targets) > len(search.observations()[1])
    assert len(search.voc()) == len(search.leaves)


@each_kind
def test_a_search_is_pickled_looked_at_and_advanced(kind):
    planner, search = searched(KINDS[kind](), 30)
    copy = pickle.loads(pickle.dumps(search))
    search.worth(0.1), search.confidence(), gpvoc.view.plot(search).savefig(io.BytesIO())
    assert planner.plan(copy, spend=45) == planner.plan(search, spend=45)
    problem = planner.problem
    search.advance(
        problem.step(problem.root, search.decision().action, np.random.default_rng(0))[0]
    )
    assert search.spent == 0
    assert planner.plan(search, spend=20).spent <= 20


def test_intervals_conditions_constraints_and_descriptors_hold_at_every_fidelity():
    designs = []

    def score(design, fidelity):
        designs.append((design, fidelity))
        return gpvoc.Measurement(design["a"] + design.get("b", 0) + (fidelity == "rough"), 0.01)

    choices = {
        "kind": ["one", "two", "three"],
        "a": gpvoc.Interval(0.0, 1.0),
        "b": When({"kind": ["two"]}, gpvoc.Interval(0.0, 1.0)),
    }
    descriptors = {"kind": {"one": [1], "two": [2], "three": [3]}}
    tree = tree_of(score, choices, constraints=["a <= 0.6"], descriptors=descriptors, noisy=None)
    decision = gpvoc.Planner(tree).plan((), spend=40)
    assert all(d["a"] <= 0.6 + 1e-9 and ("b" in d) == (d["kind"] == "two") for d, _ in designs)
    assert (tree.design(decision.path), "fine") in designs
    assert decision.values["two"] > 1.4


def test_the_front_and_its_bounds_are_of_the_last_fidelity():
    tree = KINDS["outcomes"]()
    decision = gpvoc.Planner(tree).plan((), spend=70)
    assert len(decision.front) > 1
    for path, outcomes in decision.front.items():
        assert outcomes == both(tree.design(path), "fine")
        assert outcomes["low"] <= 8


def test_a_cheap_result_may_lack_an_outcome():
    def score(design, fidelity):
        return both(design, "fine") if fidelity == "fine" else {"high": height(design)}

    decision = gpvoc.Planner(tree_of(score, outcomes={"high": "max", "low": "<=8"})).plan(
        (), spend=60
    )
    assert decision.front[decision.path]["high"] > 0.7


def test_an_earlier_search_teaches_by_its_full_results():
    earlier = gpvoc.Planner(tree_of()).search(())
    for x in range(0, 12, 1):
        for y in (0, 4, 9):
            earlier.add((x, y), height({"x": x, "y": y}))
            earlier.add((x, y + 1), -1e3 * x, fidelity="rough")
    decision = gpvoc.Planner(tree_of(), past=[earlier]).plan((), spend=25)
    assert decision.values[decision.action] > 0.7


def test_paired_runs_share_their_seeds_within_a_fidelity():
    draws = {}

    def score(design, rng, fidelity):
        draws.setdefault(fidelity, {}).setdefault(design["x"], []).append(luck := rng.normal())
        return design["x"] / 10 + luck + np.random.default_rng(len(str(draws))).normal()

    tree = ChoiceTree({"x": range(3)}, score, noisy=True, paired=True, fidelities=COSTS)
    gpvoc.Planner(tree).plan((), spend=90)
    for runs in draws.values():
        longest = max(runs.values(), key=len)
        assert len(longest) > 1
        assert all(own == longest[: len(own)] for own in runs.values())
    assert len(draws) == 2


@pytest.mark.parametrize("broken", ["a region", "the rough fidelity", "the first full result"])
def test_failures_are_paid_for_and_avoided(broken):
    calls = []

    def score(design, fidelity):
        fails = {
            "a region": design["x"] > 7,
            "the rough fidelity": fidelity == "rough",
            "the first full result": not calls,
        }
        calls.append((fidelity, fails[broken]))
        return math.nan if fails[broken] else height(design)

    decision = gpvoc.Planner(tree_of(score)).plan((), spend=80, on_error="skip")
    assert decision.spent == sum(COSTS[fidelity] for fidelity, _ in calls) <= 80
    assert 0 < sum(COSTS[fidelity] for fidelity, failed in calls if failed) <= 30
    assert decision.values[decision.action] > 0.7


def test_an_added_result_is_free_and_a_cheap_one_is_never_the_answer():
    _, search = searched(tree_of(), 30)
    spent, before = search.spent, search.decision()
    cheap = search.add((11, 11), 1e3, fidelity="rough")
    assert (cheap.fidelity, search.decision().path, search.spent) == ("rough", before.path, spent)
    search.withdraw(cheap)
    search.tell(cheap, 2e3)
    assert search.decision().path == before.path
    assert search.add((11, 11), 5.0).fidelity == "fine"
    assert search.decision().path == (11, 11)


def test_the_plot_has_the_best_result_at_each_fidelity_against_the_spending():
    search = gpvoc.Planner(tree_of(minimise=True)).search(())
    for x, value, fidelity in [(0, 5, "rough"), (0, 0.5, "fine"), (1, 3, "rough"), (2, 4, "rough")]:
        search.add((x, 0), value, fidelity=fidelity)
    rough, fine = (axes.lines[1].get_xydata().tolist() for axes in gpvoc.view.plot(search).axes)
    assert rough == [[1, 5], [12, 3], [13, 3], [13, 3]]
    assert fine == [[11, 0.5], [13, 0.5]]


# Refusals


@pytest.mark.parametrize("cost", [0, -1, math.inf, math.nan, "3", None, True])
def test_a_cost_that_is_not_positive_and_finite_is_refused(cost):
    with pytest.raises(gpvoc.ProblemError, match=r"gives 'rough' the cost .*positive, finite"):
        tree_of(fidelities={"rough": cost, "fine": 1})


@pytest.mark.parametrize("given", [{}, {"fine": 1}, dict.fromkeys(range(9), 1), ["rough", "fine"]])
def test_fidelities_are_two_to_eight_names_with_costs(given):
    problem = TwoPulls()
    problem.fidelities = given
    with pytest.raises(gpvoc.ProblemError, match=r"TwoPulls.fidelities is .*2 to 8"):
        gpvoc.Planner(problem)


def test_a_function_that_takes_no_fidelity_is_refused():
    with pytest.raises(gpvoc.ProblemError, match=r"score\(design, fidelity=...\)"):
        tree_of(height)
    with pytest.raises(gpvoc.ProblemError, match=r"score\(design, rng=..., fidelity=...\)"):
        tree_of(paired=True)
    problem = BanditTree()
    problem.fidelities = COSTS
    with pytest.raises(gpvoc.ProblemError, match=r"BanditTree.payoff\(state, rng, fidelity=...\)"):
        gpvoc.Planner(problem)


def test_an_unknown_fidelity_is_refused_and_nothing_is_kept():
    search = gpvoc.Planner(tree_of()).search(())
    with pytest.raises(gpvoc.ProblemError, match=r"'medium' is not among \['rough', 'fine'\]"):
        search.add((0, 0), 1.0, fidelity="medium")
    assert search.ask()[0].id == 0
    planner = gpvoc.Planner(ChoiceTree(GRID, height))
    with pytest.raises(gpvoc.ProblemError, match="has no fidelities"):
        planner.search(()).add((0, 0), 1.0, fidelity="fine")
    with pytest.raises(ValueError, match="spend is in the costs of fidelities"):
        planner.plan((), spend=10)


@pytest.mark.parametrize("policy", [name for name in POLICIES if name])
def test_a_policy_that_cannot_weigh_costs_is_refused_by_name(policy):
    for problem in [tree_of()] if policy in ("phi", "psi") else [tree_of(), TwoPulls()]:
        with pytest.raises(gpvoc.ProblemError, match=f"policy='{policy}' cannot weigh costs"):
            gpvoc.Planner(problem, policy).plan(problem.root, spend=20)


@pytest.mark.parametrize(
    "option",
    [
        {"depth": 2},
        {"prior": gpvoc.Prior(0.0)},
        {"guide": lambda _: [0, 0]},
        {"rollout": lambda *_: 0.0},
        {"base_policy": lambda *_: "left"},
    ],
    ids=min,
)
def test_an_option_that_has_no_price_is_refused_by_name(option):
    problem = TwoPulls()
    with pytest.raises(gpvoc.ProblemError, match=f"fidelities need .* but {min(option)}="):
        gpvoc.Planner(problem, **option).plan(problem.root, spend=20)
    assert not problem.calls
