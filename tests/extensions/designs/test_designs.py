import gc
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from scipy.stats import norm

import gpvoc
from gpvoc import Interval
from gpvoc.envs import BanditTree, ChoiceTree, When
from gpvoc.extensions.designs.improvement import OneOutcome
from gpvoc.search.search import log_of
from tests.problems import Arms, Table, after_rollouts, knowledge_of, seeds

MODEL = {
    "kernel": ["rbf", "poly"],
    "C": Interval(1e-3, 1e3, log=True),
    "degree": When({"kernel": ["poly"]}, Interval(2, 5, integer=True)),
    "shift": When({"degree": [3, 4]}, Interval([0, -1], [1, 1])),
}


class Logged(ChoiceTree):
    def __init__(self, choices, score, **options):
        super().__init__(choices, lambda d: self.seen.append(d) or score(d), **options)
        self.seen = []


def model_score(d):
    return -((math.log10(d["C"]) - 1) ** 2) + d.get("degree", 0) / 5 + sum(d.get("shift", ()))


def sequence_problem(length, letters, **attributes):
    """Only `step`; the payoff counts the letters that equal their place, modulo the alphabet."""
    problem = Table({}, actions=lambda s: letters if len(s) < length else (), **attributes)
    problem.transitions, problem.step = None, lambda s, a, rng: ((*s, a), 0.0)
    problem.payoff = lambda s, rng: sum(a == letters[i % len(letters)] for i, a in enumerate(s))
    return problem


def test_a_space_of_billions_is_climbed_without_repeats():
    tree = Logged(
        dict.fromkeys("abcdefghij", range(10)),
        lambda d: -sum((v - 6) ** 2 for v in d.values()),
        noisy=False,
    )
    decision = gpvoc.Planner(tree).plan((), 80)
    assert len({tuple(d.values()) for d in tree.seen}) == 80
    assert decision.values[decision.action] == max(map(tree._score, tree.seen[:])) > -5
    assert decision.values[decision.action] == max(decision.values.values())
    assert list(decision.values) == list(range(10))


@pytest.mark.parametrize("features", [False, True])
def test_any_problem_with_a_payoff_is_searched_through_its_own_actions(features):
    problem = sequence_problem(8, "abcd")
    if features:
        problem.features = lambda s: [letter == other for letter in s for other in "abcd"]
    assert "".join(gpvoc.Planner(problem).plan((), 50).path) == "abcdabcd"


def test_where_order_makes_no_difference_an_action_counts_wherever_it_stands():
    problem = Table({}, actions=lambda s: sorted(set(range(30)) - s) if len(s) < 5 else [])
    problem.transitions = lambda picked, item: [(1.0, picked | {item}, 0.0)]
    problem.payoff = lambda picked, rng: len(picked & {7, 11, 23})
    assert {7, 11, 23} < set(gpvoc.Planner(problem).plan(frozenset(), 45).path)


def test_rewards_on_the_way_count_and_the_cheaper_line_to_a_design_is_taken():
    table = {0: {"dear": [(1, 1, -5.0)], "cheap": [(1, 1, -1.0)], "quit": [(1, "none", 0.0)]}}
    table[1] = {k: [(1, f"end {k}", 0.0)] for k in range(3)}
    payoffs = {"none": 0.5, "end 0": 0, "end 1": 8, "end 2": 4}
    problem = Table(table, payoff=lambda s, rng: payoffs[s], discount=0.5, noisy=False)
    decision = gpvoc.Planner(problem).plan(0)
    assert (decision.path, decision.values["cheap"], decision.rollouts) == (("cheap", 1), 1, 4)


@given(seed=seeds)
@settings(max_examples=10)
def test_without_noise_voc_is_the_expected_improvement(seed):
    rng = np.random.default_rng(seed)
    arms = Arms(rng.normal(size=12), 0)
    arms.features, arms.noisy = lambda arm: [arm / 2], False
    search = after_rollouts(arms, "root", 4, prior=gpvoc.Prior(), seed=seed)
    acquisition = knowledge_of(search).details
    x, y = search.observations()
    mean, variance = gpvoc.Prior(noise=0).predict(x, y, acquisition.points[4:])
    gain, std = (mean - y.max()).numpy(), variance.sqrt().numpy()
    expected = gain * norm.cdf(gain / std) + std * norm.pdf(gain / std)
    voc = np.exp(acquisition.log_voc(1, None))
    assert voc == pytest.approx(np.r_[np.zeros(4), expected], abs=1e-6)


@given(seed=seeds)
@settings(max_examples=10)
def test_with_noise_voc_is_the_knowledge_gradient_beside_the_best_measured_design(seed):
    arms = Arms(np.random.default_rng(seed).normal(size=12))
    arms.features = lambda arm: [arm / 2]
    search = after_rollouts(arms, "root", 5, prior=gpvoc.Prior(), seed=seed)
    acquisition, best = knowledge_of(search).details, [arms.features(search.decision().action)]
    gradient = gpvoc.DiscreteKnowledgeGradient(search.model, best, 1.0, include_candidates=True)
    others = (acquisition.points != best)[:, 0]
    theirs = gradient(torch.from_numpy(acquisition.points[others, None]))
    assert np.exp(acquisition.log_voc(1, None))[others] == pytest.approx(theirs.numpy(), abs=1e-9)


@pytest.mark.parametrize("policy", [None, "thompson", "uniform", "phi"])
def test_only_whole_allowed_designs_are_asked_for(policy):
    tree = Logged(MODEL, model_score, forbidden=lambda d: d["C"] > 100 or d.get("degree") == 5)
    with ThreadPoolExecutor(2) as pool:
        decision = gpvoc.Planner(tree, policy).plan((), 24, executor=pool, batch=3)
    for design in [*tree.seen, tree.design(decision.path)]:
        assert tree.design(tree.path(design)) == design
        assert 1e-3 <= design["C"] <= 100
        assert design.get("degree") in ((2, 3, 4) if design["kernel"] == "poly" else (None,))
        assert ("shift" in design) == (design.get("degree") in (3, 4))


def test_intervals_are_searched_closely_and_resumed_from_a_journal(tmp_path):
    tree = Logged(MODEL, model_score)
    gpvoc.Planner(tree).plan((), 25, journal=tmp_path / "journal")
    design = tree.design(gpvoc.Planner(tree).plan((), 50, journal=tmp_path / "journal").path)
    assert len(tree.seen) == 50
    assert (design["C"], design["shift"]) == (
        pytest.approx(10, rel=0.3),
        pytest.approx((1, 1), abs=0.02),
    )


def test_a_first_choice_from_an_interval_reports_the_values_tried():
    tree = Logged({"x": Interval(0, 1)}, lambda d: -abs(d["x"] - 0.3))
    decision = gpvoc.Planner(tree).plan((), 15)
    assert set(decision.values) == set(decision.prob_best) == {d["x"] for d in tree.seen}
    assert decision.action == pytest.approx(0.3, abs=0.02)
    assert 0 <= gpvoc.Planner(tree).plan((), 0).action <= 1


def test_absent_noise_is_learnt_and_ends_the_search():
    arms = Arms(np.arange(6.0), noise=0)
    decision = gpvoc.Planner(arms).plan("root", 40)
    assert (decision.stopped, decision.values) == ("exhausted", dict(enumerate(np.arange(6.0))))
    assert len(arms.pulls) < 12


def test_coin_flips_that_agree_are_not_taken_for_exact():
    for seed in range(8):
        arms = Arms((0.5, 0.6, 0.9))
        arms.payoff = lambda arm, rng, chances=arms.means: float(rng.random() < chances[arm])
        assert gpvoc.Planner(arms, seed=seed).plan("root", 40).stopped == "budget"


@pytest.mark.parametrize("seed", range(3))
def test_diverged_runs_neither_blind_the_search_nor_change_its_units(seed):
    def loss(d):
        return 1e10 if d["x"] > 0.8 else 5 + (d["x"] - 0.5) ** 2 + (d["y"] - 0.2) ** 2

    tree = ChoiceTree(dict.fromkeys("xy", Interval(0, 1)), loss, minimise=True)
    decision = gpvoc.Planner(tree, seed=seed).plan((), 35)
    assert decision.values[decision.action] == loss(tree.design(decision.path)) < 5.01


def test_a_failing_region_is_left_although_the_outcomes_point_into_it():
    tree = ChoiceTree(
        dict.fromkeys("xy", Interval(0, 1)),
        lambda d: d["x"] - abs(d["y"] - 0.5) if d["x"] < 0.7 else math.nan,
    )
    decision = gpvoc.Planner(tree).plan((), 25, on_error="skip")
    assert 0.6 < decision.action < 0.7
    assert 0 < decision.failures < 25
    assert f"failed: {decision.failures}" in str(decision)


def test_a_design_that_only_failed_is_never_the_answer():
    search = gpvoc.Planner(Arms((0, 1))).search("root")
    (trial,) = search.ask()
    search.fail(trial)
    assert search.decision().action != trial.state


def test_the_seed_chooses_a_start_that_tries_every_option():
    tree, starts = ChoiceTree(dict.fromkeys("uvwxyz", tuple("abcd")), len), set()
    for seed in range(4):
        states = [trial.state for trial in gpvoc.Planner(tree, seed=seed).search(()).ask(6)]
        assert all(len(set(column)) == 4 for column in zip(*states, strict=True))
        starts.add(states[0])
    assert len(starts) == 4


@pytest.mark.parametrize("choices", [MODEL, {"C": [1, 2, 5, 10, 30], "kernel": ["a", "b"]}])
def test_the_model_is_the_belief_and_looking_changes_nothing(choices):
    def run(look):
        tree = Logged(choices, lambda d: model_score(d) + len(tree.seen) % 3 / 50)
        search = gpvoc.Planner(tree).search(())
        gpvoc.Planner(tree).plan(search, 14, progress=look)
        return search, tree.seen

    search, seen = run(lambda search: (search.decision(), search.leaves, search.worth(0.1)))
    assert seen == run(None)[1]
    posterior = search.model.posterior(search.features)
    assert posterior.mean[:, 0].numpy() == pytest.approx(search.belief.mean.numpy(), abs=1e-5)
    assert len(search.voc()) == len(search.leaves)


def test_results_below_the_next_root_are_kept():
    tree = Logged(dict.fromkeys("wxyz", range(9)), lambda d: sum(d.values()))
    search = after_rollouts(tree, (), 20)
    search.advance((8,))
    assert len(search.observations()[1]) == sum(d["w"] == 8 for d in tree.seen) > 0
    assert gpvoc.Planner(tree).plan(search, 5).path == (8, 8, 8)


@pytest.mark.parametrize("sampled", [False, True])
def test_chance_is_backed_up_through_a_tree_too_large_to_list(sampled, tmp_path):
    """Thirty coin flips follow the root. Betting pays 10 one time in five, so it loses to 3."""

    def transitions(state, action):
        if not state:
            return [(0.2, (10,), 0), (0.8, (0,), 0)] if action else [(1, (3,), 0)]
        return [(0.5, (*state, 0), 0), (0.5, (*state, 1), 0)]

    problem = Table({}, actions=lambda s: (0, 1) if len(s) < 30 else (), transitions=transitions)
    problem.payoff, problem.features = lambda s, rng: s[0] + rng.normal() / 10, lambda s: s[:3]
    if sampled:
        problem.step, problem.transitions = Table({}, transitions=transitions).step, None
    gpvoc.Planner(problem).plan((), 5, journal=tmp_path / "journal")
    decision = gpvoc.Planner(problem).plan((), 8, journal=tmp_path / "journal")
    assert decision.values == pytest.approx({0: 3, 1: 2}, abs=0.7)
    assert len(decision.path) == 30


def test_a_whole_tree_with_chance_converges_to_its_true_values():
    tree = BanditTree(3, noise=1e-4)
    assert gpvoc.Planner(tree, "uniform").plan(tree.root, 80).values == pytest.approx(
        tree.optimal_values(), abs=0.02
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Interval(2, 1), "reversed"),
        (lambda: Interval(0, math.inf), "finite"),
        (lambda: Interval(math.nan, 1), "finite"),
        (lambda: Interval(0, 1, log=True), "logarithm"),
        (lambda: Interval(0.2, 0.8, integer=True), "whole number"),
        (lambda: Interval("a", 1), "two numbers"),
        (lambda: ChoiceTree({"a": When({"b": [1]}, [1]), "b": [1]}, len), "come before"),
        (lambda: ChoiceTree({"a": When({"c": [1]}, [1])}, len), "'c', which is not among"),
        (lambda: ChoiceTree({"a": [1], "b": When({"a": [2]}, [1])}, len), "a=2"),
        (lambda: ChoiceTree({"a": [1, 1.0]}, len), "equal"),
        (lambda: ChoiceTree({"a": [0, False]}, len), "equal"),
        (lambda: gpvoc.Planner(ChoiceTree({"a": [1]}, len, noisy="no")), "noisy"),
        (lambda: gpvoc.Planner(ChoiceTree(MODEL, len), "phi", 2).plan(()), "cannot search"),
    ],
)
def test_a_bad_space_is_named(make, message):
    with pytest.raises(gpvoc.ProblemError, match=message):
        make()


def test_a_plateau_along_a_continuous_choice_is_left_for_a_narrow_peak():
    def score(design):
        if design["kind"] == "flat":
            return 0.9 if design["x"] + design["y"] > 0.6 else 0.1
        return 1 / (1 + 12 * ((design["x"] - 0.7) ** 2 + (design["y"] - 0.35) ** 2))

    unit = gpvoc.Interval(0, 1)
    tree = ChoiceTree({"kind": ["flat", "peak"], "x": unit, "y": unit}, score)
    answers = [tree.design(gpvoc.Planner(tree, seed=seed).plan((), 40).path) for seed in range(4)]
    assert min(map(score, answers)) > 0.95


@pytest.mark.parametrize("fitted", [False, True])
def test_losses_that_span_magnitudes_are_resolved_at_the_low_end(fitted):
    def loss(design):
        return 10 ** (sum(abs(level - 3) for level in design.values()) / 3 - 6)

    tree = ChoiceTree(dict.fromkeys("abcde", range(8)), loss, minimise=True)
    paths = list(map(tuple, np.random.default_rng(0).integers(8, size=(80, 5)).tolist()))
    losses = [loss(tree.design(path)) for path in paths]
    prior = gpvoc.fit_prior(list(map(tree.features, paths)), losses) if fitted else None
    planner = gpvoc.Planner(tree, prior=prior)
    search = planner.search(())
    for path, value in zip(paths, losses, strict=True):
        search.add(path, value)
    assert planner.plan(search, 10).path == (3,) * 5


def test_a_steps_posterior_is_freed_without_the_garbage_collector():
    tree = ChoiceTree(dict.fromkeys("abc", range(30)), lambda design: sum(design.values()))
    gc.collect()
    gc.disable()
    try:
        gpvoc.Planner(tree).plan((), 12)
        assert not [each for each in gc.get_objects() if type(each) is OneOutcome]
    finally:
        gc.enable()


def test_the_inflation_follows_how_far_off_the_forecasts_have_been():
    def inflation(spike):
        tree = ChoiceTree(dict.fromkeys("abc", range(30)), len, noisy=False)
        search = gpvoc.Planner(tree).search(())
        for number in range(25):
            (trial,) = search.ask()
            search.tell(
                trial, -np.square(np.subtract(trial.state, 12)).sum() + spike * (number == 20)
            )
        return log_of(search).frontier.payoffs.inflation

    assert inflation(0) < 1.5 < 4 < inflation(10_000)


def test_a_third_of_the_draws_behind_a_claim_leave_more_room_for_unmeasured_designs():
    tree, rng = ChoiceTree({"a": range(60)}, len, noisy=False), np.random.default_rng(0)
    search = gpvoc.Planner(tree).search(())
    measured = [0, 6, 12, 18, 24, 30, 36, 42, 50, 59]
    for level in measured:
        search.add((level,), 10.0 * (level == 30) + level % 5)
    frontier = log_of(search).frontier
    (finalists,) = frontier._finalists(frontier._source.sample)

    def claim(factor):
        factors, wins = np.where(np.isin(range(60), measured), 1, factor), []
        for belief in finalists._beliefs:
            errors = rng.multivariate_normal(np.zeros(60), belief.whole(), 4000, method="eigh")
            wins.append((belief.means + factors * errors).argmax(axis=1) == 30)
        return np.mean(wins)

    assert claim(1) - claim(2.5) > 0.1
    mixed = (2 * claim(1) + claim(2.5)) / 3
    assert search.decision().prob_best[30] == pytest.approx(mixed, abs=0.02)


def test_the_settings_in_boxes_count_against_the_limit():
    box = gpvoc.Interval([0.0] * 600, [1.0] * 600)
    with pytest.raises(gpvoc.ProblemError, match="1,200 settings pass the limit"):
        ChoiceTree({"x": box, "y": box}, sum)
