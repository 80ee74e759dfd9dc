import numpy as np
import pytest

import gpvoc
from tests.problems import Table


class Day(gpvoc.MDP):
    """Action 3 is the best, and the day's luck is the same for all."""

    def actions(self, line):
        return [(0, 1, 2, 3), ("go on",), ()][len(line)]

    def step(self, line, action, rng):
        return (*line, action), 10 * rng.normal() if line else 0.1 * action


def rest_of_day(line, rng):
    return 10 * rng.normal()


@pytest.mark.parametrize("options", [{}, {"depth": 1}, {"policy": "psi"}], ids=str)
def test_luck_that_the_rollouts_share_does_not_hide_a_small_lead(options):
    planners = [gpvoc.Planner(Day(), rollout=rest_of_day, seed=s, **options) for s in range(20)]
    assert [planner.plan((), 32).action for planner in planners] == [3] * 20


def test_the_luckiest_draws_do_not_become_the_values():
    line = Table({}, actions=lambda s: (0, 1) * (len(s) < 12), transitions=None, horizon=None)
    line.step = lambda s, action, rng: ((*s, action), float(len(s) == 11 and s[0]))
    for seed in range(4):
        planner = gpvoc.Planner(line, rollout=lambda s, rng: s[0] + 3 * rng.normal(), seed=seed)
        decision = planner.plan((), 100)
        assert decision.values[decision.action] < 2.5


def test_a_noisy_rollout_is_repeated_where_the_tree_cannot_grow():
    states = []

    def rollout(line, rng):
        states.append(line)
        return rng.normal()

    wide = Table({}, actions=lambda s: range(100) if s else (0, 1), transitions=None, horizon=9)
    wide.step = lambda s, action, rng: ((*s, action), 0.0)
    wide.horizon_value = lambda s: 0.0
    gpvoc.Planner(wide, rollout=rollout).plan((), 40)
    assert min(sum(line[0] == action for line in states) for action in (0, 1)) > 3


def test_a_journal_knows_that_its_rollouts_were_noisy(tmp_path):
    planner = gpvoc.Planner(Day(), rollout=rest_of_day)
    first, again = (planner.plan((), 32, journal=tmp_path / "journal") for _ in "12")
    assert again.action == first.action == 3
    assert np.diff(list(again.values.values())) == pytest.approx([0.1] * 3, abs=0.08)


def test_the_rollouts_of_a_round_on_an_interval_share_their_numbers():
    numbers = []
    glide = Table({}, actions=lambda x: gpvoc.Interval(-1.0, 1.0), transitions=None, horizon=3)
    glide.step, glide.horizon_value = lambda x, push, rng: (x + push, 0.0), lambda x: 0.0
    gpvoc.Planner(glide, rollout=lambda x, rng: numbers.append(rng.random()) or x).plan(0.0, 8)
    assert len(set(numbers)) == 2
