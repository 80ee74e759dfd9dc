import numpy as np
import pytest

import gpvoc
from gpvoc.envs import ChoiceTree, When

UNIT, SHARES = gpvoc.Interval(0, 1), range(0, 101, 5)
IDEAL = {"a": 0.5, "b": 0.3, "c": 0.2, "d": 0.0, "e": 0.0, "f": 0.0}
SUM = "a + b + c + d + e + f"


def searched(choices, budget, scale=1, kind=ChoiceTree, planner=None, batch=1, **options):
    tried = []

    def score(design):
        tried.append(design)
        return -sum((design.get(name, 0) / scale - share) ** 2 for name, share in IDEAL.items())

    tree = kind(choices, score, noisy=False, **options)
    decision = gpvoc.Planner(tree, **planner or {}).plan(tree.root, budget, batch=batch)
    return tried[:], score(tree.design(decision.path)), decision


def amounts(tried):
    return np.array([[design.get(name, 0) for name in IDEAL] for design in tried])


@pytest.mark.parametrize("batch", [1, 5])
def test_a_sparse_blend_is_found_and_every_proposal_is_one(batch):
    rules = [f"{SUM} = 1", "count(a, b, c, d, e, f) <= 3"]
    tried, best, _ = searched(dict.fromkeys(IDEAL, UNIT), 35, batch=batch, constraints=rules)
    assert amounts(tried).sum(axis=1) == pytest.approx(1, abs=1e-9)
    assert np.count_nonzero(amounts(tried), axis=1).max() == 3
    assert best > -0.01


@pytest.mark.parametrize(
    "way",
    [{"constraints": [f"{SUM} = 100"]}, {"forbidden": lambda d: sum(d.values()) != 100}],
    ids=["constraint", "function"],
)
def test_a_thousandth_of_a_grid_is_searched(way):
    tried, best, decision = searched(dict.fromkeys(IDEAL, SHARES), 35, 100, **way)
    assert set(amounts(tried).sum(axis=1)) == {100}
    assert len(np.unique(amounts(tried), axis=0)) == 35
    assert best >= -0.021
    assert sum(decision.prob_best.values()) == pytest.approx(1)


def test_a_small_allowed_set_is_exhausted():
    choices = {"a": range(100), "b": range(100), "c": gpvoc.Interval(0, 99, integer=True)}
    tried, _, decision = searched(choices, 20, constraints="a + b + c = 2", forbidden=[{"a": 2}])
    assert (len(tried), decision.stopped, list(decision.values)) == (5, "exhausted", [0, 1])


def test_the_inside_of_a_thin_region_is_reached():
    def score(design):
        assert sum(design.values()) <= 0.01 + 1e-9
        return -sum((amount - 0.002) ** 2 for amount in design.values())

    tree = gpvoc.envs.ChoiceTree(
        dict.fromkeys("abc", UNIT), score, constraints=["a + b + c <= 0.01"]
    )
    assert gpvoc.Planner(tree).plan((), 20).path == pytest.approx([0.002] * 3, abs=0.0015)


def test_a_choice_that_is_not_made_counts_as_zero():
    choices = {"with": ["none", "some"], "a": UNIT, "b": When({"with": ["some"]}, UNIT), "c": UNIT}
    tried, best, _ = searched(choices, 20, constraints=["a + b + c = 1", "b >= 0.1"])
    assert amounts(tried).sum(axis=1) == pytest.approx(1)
    assert {design["with"] for design in tried} == {"none", "some"}
    assert all(design.get("b", 1) >= 0.1 for design in tried)
    assert best > -0.01


def test_a_pin_keeps_the_lessons_of_old_results_but_not_their_answer(tmp_path):
    def score(design):
        return 5 * (design["oven"] == "wood") - ((design["heat"] - 222) / 20) ** 2

    choices = {"oven": ["gas", "wood"], "heat": gpvoc.Interval(100, 300)}
    with gpvoc.Planner(ChoiceTree(choices, score)).search((), journal=tmp_path / "j") as old:
        for heat in range(100, 301, 20):
            old.add(("wood", heat), score({"oven": "wood", "heat": heat}))
    planner = gpvoc.Planner(ChoiceTree(choices, score, constraints=["oven = gas"]))
    with planner.search((), journal=tmp_path / "j") as search:
        search.add(("wood", 222), 5.0)
        assert search.decision().path[0] == "gas"
        assert list(search.decision().values) == ["gas"]
        oven, heat = planner.plan(search, 2).path
    assert (oven, heat) == ("gas", pytest.approx(222, abs=12))


@pytest.mark.parametrize("options", [{"policy": "uct"}, {"depth": 2}, {"policy": "thompson"}])
def test_other_policies_obey_or_are_refused_by_name(options):
    rules = [f"{SUM} = 100", "count(a, b, c, d, e, f) <= 3"]
    tried, *_ = searched(dict.fromkeys(IDEAL, SHARES[::2]), 8, planner=options, constraints=rules)
    assert set(amounts(tried).sum(axis=1)) == {100}
    if "thompson" not in options.values():
        with pytest.raises(gpvoc.ProblemError, match=f"on an Interval .* {next(iter(options))}="):
            searched(dict.fromkeys(IDEAL, UNIT), 8, planner=options, constraints=[f"{SUM} = 1"])


def test_a_subclass_keeps_its_own_features():
    class Roots(ChoiceTree):
        def features(self, state):
            return np.sqrt(super().features(state)[:3])

    tried, best, _ = searched(dict.fromkeys(IDEAL, UNIT), 20, kind=Roots, constraints=f"{SUM} = 1")
    assert amounts(tried).sum(axis=1) == pytest.approx(1)
    assert best > -0.05


def test_an_advanced_search_shares_out_what_is_left():
    tree = ChoiceTree(dict.fromkeys("abcd", UNIT), len, constraints=["a + b + c + d = 1"])
    search = gpvoc.Planner(tree).search(tree.root)
    search.advance((0.75,))
    states = np.array([trial.state for trial in search.ask(5)])
    assert (set(states[:, 0]), states.sum(axis=1)) == ({0.75}, pytest.approx(1))
