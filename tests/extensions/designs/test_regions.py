import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpvoc
from gpvoc.envs import ChoiceTree, When
from gpvoc.extensions.designs.model.regions import DOUBT, RADIUS, Regions, mean_excess
from gpvoc.gp.columns import Column, Columns

UNIT = gpvoc.Interval(0, 1)


@given(seed=st.integers(0, 2**31))
@settings(max_examples=20)
def test_novelty_is_that_of_the_nearest_design_of_the_same_category(seed):
    rng = np.random.default_rng(seed)
    points = np.column_stack([rng.random((30, 2)), rng.integers(3, size=30)])
    candidates, tried = points[:24], points[24:]
    regions = Regions(Columns([Column(), Column(), Column(3)]), candidates, tried, None)
    regions.visit(0)
    for point, novelty in zip(candidates, regions.novelty, strict=True):
        alike = [math.dist(point, other) for other in [*tried, points[0]] if other[2] == point[2]]
        nearest = min(alike, default=math.inf)
        assert novelty == pytest.approx(1 - math.exp(-((nearest / RADIUS) ** 2)))


def test_an_unseen_region_is_worth_what_one_more_draw_adds_to_an_exponential_maximum():
    rng = np.random.default_rng(0)
    draws = rng.exponential(3, (4000, 13))
    gained = (draws[:, -1] - draws[:, :-1].max(axis=1)).clip(min=0).mean()
    regions = Regions(Columns([Column(13)]), np.array([[12.0]]), np.arange(12.0)[:, None], None)
    expected = np.mean([regions.gains([row[:-1]], 0.0) for row in draws])
    assert expected / DOUBT == pytest.approx(gained, rel=0.15)


def test_results_heaped_on_the_leader_do_not_shrink_the_gain_elsewhere():
    spread = np.array([[0.0], [0.3], [0.6]])
    heaped = np.vstack([spread, np.full((50, 1), 0.6)])
    gains = [
        Regions(Columns([Column()]), np.array([[1.0]]), tried, None).gains([tried[:, 0]], 0.0)
        for tried in (spread, heaped)
    ]
    assert gains[0] == gains[1] > 0
    assert mean_excess(np.array([5.0])) == 0


def test_a_category_whose_first_results_were_bad_is_tried_again():
    def score(design):
        x, y = design["x"], design["y"]
        if design["kind"] == "steady":
            return 0.8 + 0.1 * math.tanh(8 * (x + y))
        return 0.1 + 0.9 * math.exp(-(((x - 0.6) / 0.25) ** 4) - ((y - 0.35) / 0.25) ** 4)

    tree = ChoiceTree({"kind": ["steady", "fussy"], "x": UNIT, "y": UNIT}, score, noisy=False)
    actions = [gpvoc.Planner(tree, seed=seed).plan((), 60).action for seed in range(4)]
    assert actions == ["fussy"] * 4


@pytest.mark.parametrize("seed", range(3))
def test_a_branch_without_settings_is_tried(seed):
    kinds = list("abcdefghij")
    choices = {"kind": [*kinds, "none"]} | dict.fromkeys("xy", When({"kind": kinds}, UNIT))

    def score(design):
        return 1.0 if design["kind"] == "none" else -(design["x"] ** 2) - design["y"] ** 2

    assert gpvoc.Planner(ChoiceTree(choices, score), seed=seed).plan((), 15).action == "none"


def test_a_cost_does_not_stop_a_search_whose_first_results_all_missed_the_peak():
    def score(design):
        return 50 * math.exp(-((design["x"] - 0.3) ** 2 + (design["y"] - 0.7) ** 2) / 0.18**2)

    tree = ChoiceTree({"x": UNIT, "y": UNIT}, score, noisy=False)
    for seed in range(5):
        decision = gpvoc.Planner(tree, seed=seed).plan((), cost=0.5)
        assert decision.values[decision.action] > 40
        assert decision.rollouts < 50


def test_no_claim_is_certain_while_most_of_the_space_is_unseen():
    choices = {"side": ["left", "right"]} | dict.fromkeys("abcdef", UNIT)
    tree = ChoiceTree(choices, lambda d: 100 * (d["side"] == "left") + d["a"], noisy=False)
    decision = gpvoc.Planner(tree).plan((), 25)
    assert 0.9 < decision.prob_best["left"] < 1 - DOUBT / 3
    assert sum(decision.prob_best.values()) == pytest.approx(1)


def test_a_past_that_ended_on_the_edge_of_its_range_lets_a_wider_search_leave_it():
    def tree(top):
        choices = {"x": gpvoc.Interval(0, top), "y": UNIT}
        return ChoiceTree(choices, lambda d: -((d["x"] - 0.85) ** 2) - (d["y"] - 0.3) ** 2)

    planner = gpvoc.Planner(tree(0.4))
    planner.plan(earlier := planner.search(()), 25)
    path = gpvoc.Planner(tree(1.0), past=[earlier]).plan((), 12).path
    assert path == pytest.approx((0.85, 0.3), abs=0.1)


def test_a_paired_search_over_an_interval_does_not_fit_the_luck_of_its_first_seed():
    def profit(design, rng):  # a newsvendor, who should order the median demand
        return 2 * min(design["order"], rng.random()) - design["order"]

    tree = ChoiceTree({"order": UNIT}, profit, paired=True)
    orders = [gpvoc.Planner(tree, seed=seed).plan((), 120).action for seed in range(8)]
    # The median of one seed's demand misses by 0.083 in the square, and that of eleven by 0.019.
    assert np.mean(np.square(np.subtract(orders, 0.5))) < 0.045
