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


def flat_guide(line):
    return np.zeros(len(Day().actions(line)))


@pytest.mark.parametrize("options", [{}, {"depth": 1}, {"policy": "psi"}, {"guide": flat_guide}])
def test_luck_that_the_rollouts_share_does_not_hide_a_small_lead(options):
    planners = [gpvoc.Planner(Day(), rollout=rest_of_day, seed=s, **options) for s in range(20)]
    assert [planner.plan((), 32).action for planner in planners] == [3] * 20


@pytest.mark.parametrize("guide", [None, lambda line: [0.3, 0.0]])
def test_the_luckiest_draws_do_not_become_the_values(guide):
    line = Table({}, actions=lambda s: (0, 1) * (len(s) < 12), transitions=None, horizon=None)
    line.step = lambda s, action, rng: ((*s, action), float(len(s) == 11 and s[0]))
    for seed in range(4):
        planner = gpvoc.Planner(
            line, rollout=lambda s, rng: s[0] + 3 * rng.normal(), seed=seed, guide=guide
        )
        decision = planner.plan((), 100)
        assert decision.values[decision.action] < 2.5


@pytest.mark.parametrize("player", [0, 1])
def test_a_guide_is_asked_once_steers_and_rules_out(player):
    def guide(line):
        asked.append(line)
        return [*range(29), -np.inf] if not line else [0, -np.inf]

    def rollout(line, rng):
        started.append(line)
        return (-1) ** player * line[0] + rng.normal()

    asked, started = [], []
    wide = Table({}, actions=lambda s: range(2 if s else 30), horizon=40, player=lambda s: player)
    wide.transitions, wide.horizon_value = lambda s, a: [(1.0, (*s, a), 0.0)], lambda s: 0.0
    planner = gpvoc.Planner(wide, rollout=rollout, guide=guide)
    search = planner.search(())
    assert planner.plan(search, 8).action > 24
    decision = planner.plan(search, 80)
    assert (decision.action, decision.prob_best[29]) == (28, 0)
    assert abs(decision.values[29]) < 60
    assert 1 not in decision.path[1:]
    assert not any(line[0] == 29 or 1 in line[1:] for line in started)
    assert len(asked) == len(set(asked))
    search.advance((28,))
    assert planner.plan(search, 4).action == 0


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
