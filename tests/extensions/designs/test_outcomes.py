import io
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from gpytorch.kernels import RQKernel
from scipy.stats import norm

import gpvoc
from gpvoc.envs import ChoiceTree

UNIT = gpvoc.Interval(0, 1)
GRID = {"x": range(11), "y": range(11)}
GOALS = {"yield": "max", "cost": "min", "purity": ">=95"}


def react(design):
    """Only y = 3 is on the front, and there x up to 7."""
    x, y = design["x"], design["y"]
    return {"yield": x - (y - 3) ** 2 / 4, "cost": x**2 + abs(y - 3), "purity": 102.5 - x}


def started(score=react, choices=GRID, outcomes=GOALS, journal=None, kernel=None, **options):
    planner = gpvoc.Planner(ChoiceTree(choices, score, outcomes=outcomes, **options), kernel=kernel)
    return planner, planner.search((), journal=journal)


@pytest.mark.parametrize("batch", [1, 5])
def test_the_front_is_found_and_the_path_is_its_middle(batch):
    tree = ChoiceTree(GRID, react, outcomes=GOALS, noisy=False)
    decisions = [gpvoc.Planner(tree, seed=seed).plan((), 25, batch=batch) for seed in range(9)]
    decisions.sort(key=lambda each: len(each.front.keys() & {(x, 3) for x in range(8)}))
    decision = decisions[4]
    assert len(decision.front.keys() & {(x, 3) for x in range(8)}) >= 7
    assert all(found == react({"x": x, "y": y}) for (x, y), found in decision.front.items())
    assert decision.path in [(4, 3), (5, 3)]
    assert decision.action == max(decision.values, key=decision.values.get)
    assert sum(decision.prob_best.values()) == pytest.approx(1)
    assert "outcomes: yield" in str(decision)


def test_the_front_of_added_results_is_that_of_brute_force():
    rng, goals = np.random.default_rng(0), {"a": "max", "b": "min", "c": "=2", "d": ">0, <=3"}
    _, search = started(outcomes=goals)
    results = {(x, y): rng.integers(5, size=4) for x in range(11) for y in range(4)}
    for path, values in results.items():
        search.add(path, dict(zip(goals, values, strict=True)))
    merits = {
        p: np.array([a, -b, -abs(c - 2)]) for p, (a, b, c, d) in results.items() if 0 < d <= 3
    }
    beaten = {
        p for p, m in merits.items() for o in merits.values() if (o >= m).all() & (o > m).any()
    }
    assert search.decision().front.keys() == merits.keys() - beaten


def test_a_value_is_aimed_at_and_a_bound_is_approached_from_inside():
    def score(design):
        return {"ph": 14 * design["x"], "gain": design["y"], "heat": 100 * design["y"]}

    goals = {"ph": "=7", "gain": "max", "heat": "<=60"}
    planner, search = started(score, {"x": UNIT, "y": UNIT}, goals)
    front = planner.plan(search, 25).front.values()
    assert any(abs(found["ph"] - 7) < 0.3 and 0.57 < found["gain"] <= 0.6 for found in front)


def test_four_objectives_and_eight_bounds_work():
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    goals = {f"o{i}": "min" for i in range(4)} | {f"b{i}": "<=0.3" for i in range(8)}

    def score(design):
        point, angles = np.array(list(design.values())), np.arange(8) * math.pi / 4
        sides = (point - 0.5) @ [np.cos(angles), np.sin(angles)]
        return dict(zip(goals, [*np.linalg.norm(point - corners, axis=1), *sides], strict=True))

    planner, search = started(score, {"x": UNIT, "y": UNIT}, goals)
    assert len(planner.plan(search, 16, batch=4).front) >= 8  # of which chance would give 5


def test_under_noise_the_front_is_of_estimates_that_beat_single_results():
    rng = np.random.default_rng(0)
    planner, search = started(
        lambda design: {name: x + rng.normal() for name, x in react(design).items()},
        {"x": range(0, 11, 2), "y": [2, 3, 6]},
        noisy=True,
    )
    front = planner.plan(search, 45, batch=3).front
    errors = [found["yield"] - react({"x": x, "y": y})["yield"] for (x, y), found in front.items()]
    assert search.rollouts == 45
    assert np.std(errors) < 0.6
    assert max(x for x, _ in front) <= 8


def test_results_that_lack_outcomes_teach_the_others_but_are_not_on_the_front():
    planner, search = started(outcomes={"yield": "max", "purity": ">=95"})
    for x in range(0, 11, 2):
        search.add((x, 10 - x), {"purity": 102.5 - x, "yield": math.nan})
        for y in (0, 2, 5, 9):
            search.add((x, y), {"yield": react({"x": x, "y": y})["yield"], "purity": None})
    with pytest.warns(gpvoc.GpvocWarning, match="every outcome"):
        assert search.decision().front == {}
    for _ in range(3):
        (trial,) = search.ask()
        found = react(planner.problem.design(trial.state))
        search.tell(trial, {name: found[name] for name in ("yield", "purity")})
    (best,) = search.decision().front.values()
    assert best["yield"] > 5.5  # as for 5 of the 121 designs


def test_an_outcome_that_never_comes_does_not_stop_the_others():
    planner, search = started(lambda design: {"yield": react(design)["yield"]})
    with pytest.warns(gpvoc.GpvocWarning, match="every outcome"):
        assert planner.plan(search, 20).path == (10, 3)


def test_it_says_when_nothing_meets_the_bounds_and_names_the_nearest():
    planner, search = started(outcomes=GOALS | {"purity": ">=200"})
    with pytest.warns(gpvoc.GpvocWarning, match="meets the bounds"):
        decision = planner.plan(search, 10)
    assert (decision.front, decision.path[0]) == ({}, 0)
    assert "meets the bounds" in str(decision)


def test_a_bound_that_gives_no_lead_is_met_by_roaming():
    def score(design):
        return {"gain": -design["x"], "ok": float(design["x"] > 0.9)}

    planner, search = started(score, {"x": UNIT}, {"gain": "max", "ok": ">=0.5"})
    assert 0.9 < planner.plan(search, 20).path[0] < 0.95


def test_bounds_alone_are_a_goal_and_combine_with_constraints():
    planner, search = started(
        lambda design: {"ph": 14 * design["x"]},
        dict.fromkeys("xyz", UNIT),
        {"ph": ">=6.8, <=7.2"},
        constraints=["x + y + z = 1"],
    )
    front = planner.plan(search, 14).front
    assert len(front) >= 4
    assert [sum(path) for path in front] == pytest.approx([1] * len(front))


def test_failures_are_kept_away_from():
    def score(design):
        return react(design) if design["y"] > 1 else {}

    planner, search = started(score)
    with ThreadPoolExecutor(2) as pool:
        decision = planner.plan(search, 20, executor=pool, on_error="skip")
    assert decision.rollouts == 20
    assert 0 < decision.failures < 10


def test_the_record_survives_a_journal_a_pickle_a_withdrawal_and_a_move(tmp_path):
    planner, search = started(journal=tmp_path / "j", kernel=RQKernel())
    front, slip = planner.plan(search, 10).front, {"yield": 99, "cost": -1, "purity": 99}
    added = search.add((10, 10), slip)
    assert search.decision().front == {(10, 10): slip}
    search.tell(added, dict(slip))
    with pytest.raises(ValueError, match="different"):
        search.tell(added, slip | {"cost": 0})
    search.withdraw(added)
    search.close()
    assert search.decision().front == front == pickle.loads(pickle.dumps(search)).decision().front
    with planner.search((), journal=tmp_path / "j") as resumed:
        assert (resumed.rollouts, resumed.decision().front) == (10, front)
    with started(outcomes={"cost": "min"}, journal=tmp_path / "j")[1] as other_goals:
        assert len(other_goals.decision().front) == 1
        assert other_goals.prior.noise >= 0
    with pytest.raises(gpvoc.JournalError, match="its results are the outcomes"):
        started(outcomes=None, journal=tmp_path / "j")
    x, y = next(iter(front))
    search.advance((x,))
    assert search.decision().front[y,] == front[x, y]


def test_a_given_prior_is_taken_at_its_word_in_the_claim_for_a_goal():
    tree = ChoiceTree({"x": range(12)}, dict, outcomes={"yield": "max"}, noisy=False)
    search = gpvoc.Planner(tree, prior=gpvoc.Prior.independent(0.0, 1.0, 0.0)).search(())
    search.add((0,), {"yield": 2.5})
    assert search.decision().prob_best[0] == pytest.approx(norm.cdf(2.5) ** 11, abs=0.03)


def test_it_stops_by_cost_and_can_be_looked_at():
    planner, search = started(noisy=False)
    assert planner.plan(search, 60, cost=5.0).stopped == "cost"
    assert len(search.model.train_targets) == search.rollouts
    figure = gpvoc.view.plot(search)
    figure.savefig(io.BytesIO())
    assert len(figure.axes[0].collections[1].get_offsets()) == len(search.decision().front)
    with pytest.raises(gpvoc.ProblemError, match="one outcome"):
        _ = search.prior


@pytest.mark.parametrize(
    "options", [{"policy": "thompson"}, {"depth": 1}, {"prior": gpvoc.Prior()}, {"rollout": max}]
)
def test_an_option_for_one_outcome_is_refused_by_name(options):
    with pytest.raises(gpvoc.ProblemError, match=f"outcomes need .* {next(iter(options))}="):
        gpvoc.Planner(ChoiceTree(GRID, react, outcomes=GOALS), **options).search(())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcomes": {"a": "most"}}, "'a' has the goal 'most'; expected 'max'"),
        ({"outcomes": {"a": "max, =3"}}, "only one of"),
        ({"outcomes": {"a": ">=3, <=2"}}, "no room"),
        ({"outcomes": ["a"]}, "expected {name: goal}"),
        ({"outcomes": dict.fromkeys("abcde", "max")}, "5 objectives pass the limit of 4"),
        ({"outcomes": dict.fromkeys("abcdefghi", ">0")}, "limit of 8"),
        ({"minimise": True}, "both minimise and outcomes"),
    ],
)
def test_a_bad_goal_is_named(options, message):
    with pytest.raises(gpvoc.ProblemError, match=message):
        started(**options)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (3.0, "expected {name: number}"),
        ({"yeild": 1}, "'yeild', which is not among"),
        ({"cost": math.inf}, "inf for 'cost'"),
        ({"cost": "12"}, "'12' for 'cost'"),
        ({"cost": None}, "at least one"),
    ],
)
def test_a_bad_result_is_named_and_its_trial_stays_pending(result, message):
    _, search = started()
    (trial,) = search.ask()
    with pytest.raises(gpvoc.RolloutError, match=message):
        search.tell(trial, result)
    assert search.pending == [trial]


@pytest.mark.parametrize("excess", [np.sign, float], ids=["step", "kink"])
@pytest.mark.parametrize("side", [1, -1])
def test_an_outcome_that_sits_on_its_bound_is_searched_without_repeats(excess, side):
    tried = set()

    def measure(design):
        x, y = design.values()
        tried.add((x, y))
        return {"output": x + y, "defects": side * excess(max(x * x + y * y - 0.5, 0))}

    goals = {"output": "max", "defects": "<=0" if side > 0 else ">=0"}
    tree = ChoiceTree(dict.fromkeys("xy", gpvoc.Interval(0, 1)), measure, outcomes=goals)
    assert 0.95 < sum(gpvoc.Planner(tree).plan((), 25).path) <= 1
    assert len(tried) >= 22


def test_a_result_that_breaks_a_bound_is_not_put_down_to_noise_that_its_repeats_do_not_show():
    rng, goals = np.random.default_rng(1), {"yield": "max", "purity": ">=95"}
    tree = ChoiceTree({"heat": range(50, 151)}, len, outcomes=goals)
    search = gpvoc.Planner(tree).search(())
    for heat in [50, *range(50, 151, 5)]:
        made, purity = np.array([heat / 2, 60 if heat == 150 else 98]) + rng.normal(0, 0.3, 2)
        search.add([heat], {"yield": made, "purity": purity})
    decision = search.decision()
    assert (150,) not in decision.front
    assert decision.path in decision.front
    assert "(estimated)" in str(decision)
