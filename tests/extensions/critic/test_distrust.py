"""Where the critic's GP cannot follow the rewards, returns take its place."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import gpvoc
from tests.problems import after_rollouts, frontier_of


class Drift(gpvoc.MDP):
    """A point drifts to a wall at 20, so no state recurs, and lines shorten on the way."""

    def __init__(self, kind="rough", horizon=None):
        self.kind, self.horizon, self.calls = kind, horizon, 0

    def actions(self, x):
        return (0, 1, 2) if x < 20 else ()

    def features(self, x):
        return [x]

    def step(self, x, action, rng):
        self.calls += 1
        after, noise = x + rng.random() + action / 100, rng.normal()
        rewards = {
            "rough": np.sin(1e4 * (x + 1) * (action + 1)),
            "smooth": np.sin(x / 4 + action),
            "noisy": 1 + noise,
            "rare": float(10 < x < 10.3),
            "constant": 1.0,
        }
        return after, rewards[self.kind]


def critic_of(search):
    return frontier_of(search).critic.pilot.critic()


def near_the_wall(problem, journal=None, **options):
    planner = gpvoc.Planner(problem)
    search = planner.search(0.0)
    planner.plan(search, 12)
    search.advance(16.0, journal=journal)
    return search, planner.plan(search, 8, **options)


@pytest.mark.parametrize("kind", ["rough", "smooth", "noisy", "rare", "constant"])
def test_only_rewards_that_are_certain_and_yet_missed_lose_the_critic_all_trust(kind):
    distrust = critic_of(after_rollouts(Drift(kind), 0.0, 40)).distrust
    assert distrust == 1 if kind == "rough" else distrust < 0.3


def test_spare_calls_go_to_more_lines_in_common_rounds():
    search, _ = near_the_wall(Drift())
    split = critic_of(search).split
    assert len(split.parts) > 16
    assert len(set(split.rounds)) < 0.7 * len(split.parts)
    assert len(set(zip(split.actions, split.rounds, strict=True))) == len(split.parts)
    assert len(critic_of(near_the_wall(Drift("smooth"))[0]).split.parts) == 8


def test_those_lines_stay_within_the_budget():
    problem = Drift(horizon=24)
    _, decision = near_the_wall(problem)
    assert 8 * 12 < decision.model_calls <= 1.1 * 8 * 24
    assert problem.calls <= 1.1 * (12 + 8) * 24


def test_a_journal_keeps_those_lines(tmp_path):
    search, _ = near_the_wall(Drift(), tmp_path / "journal")
    search.close()
    again = gpvoc.Planner(Drift()).search(16.0, journal=tmp_path / "journal")
    kept, found = critic_of(search).split, critic_of(again).split
    assert len(kept.parts) > again.rollouts
    assert found.rounds.tolist() == kept.rounds.tolist()


def test_workers_bring_those_lines_back():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert near_the_wall(Drift(), executor=pool)[1] == near_the_wall(Drift())[1]
