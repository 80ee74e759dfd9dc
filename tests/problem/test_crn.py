from itertools import combinations, count, islice

import numpy as np
import pytest
from scipy import stats

import gpvoc
from gpvoc.problem.crn import STRATA, round_seed, set_to, step_generator
from gpvoc.problem.seeds import generator
from gpvoc.search.journal.seeds import recorded_generator
from tests.problems import Table

DRAWS = {
    "random": lambda rng: rng.random(3),
    "integers": lambda rng: rng.integers(2**20, size=3) / 2**20,
    "normal": lambda rng: stats.norm.cdf(rng.standard_normal(3)),
}


def streams(seed, first=0):
    rng = generator(2 * seed + first)
    for step in count(first):
        set_to(rng, (seed, step))
        yield rng


def numbers(draw, seed, number, steps):
    return np.array([draw(rng) for rng in islice(streams(round_seed(seed, number)), steps)])


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_one_rollout_gets_independent_uniform_numbers(draw):
    rollouts = np.array([numbers(draw, seed, 6, 18)[[0, 1, 16]].ravel() for seed in range(1000)])
    assert stats.kstest(rollouts, "uniform").pvalue.min() > 1e-3
    assert np.abs(np.corrcoef(rollouts.T) - np.eye(9)).max() < 0.12


@pytest.mark.parametrize("kind", ["random", "integers"])
def test_each_block_of_rounds_has_the_first_two_numbers_in_every_stratum(kind):
    rounds = np.array([numbers(DRAWS[kind], 7, 1 + n, 20)[:, :2] for n in range(3 * STRATA)])
    strata = np.sort((STRATA * rounds).astype(int).reshape(3, STRATA, -1), axis=1)
    assert (strata == np.arange(STRATA)[:, None]).all()


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
@pytest.mark.parametrize("seed", range(3))
def test_joint_events_come_at_their_true_rates_under_every_seed(draw, seed):
    """Pairs and triples of draws, within a step, across steps, and across stretches of steps."""
    rounds = np.array([numbers(draw, seed, 1 + n, 17)[[0, 1, 16]].ravel() for n in range(2000)])
    for size, bins in ((2, 16), (3, 6)):
        for together in combinations((0, 1, 2, 3, 4, 6), size):
            counts = np.histogramdd(rounds[:, together], bins, [(0, 1)] * size)[0]
            assert stats.chisquare(counts.ravel()).pvalue > 1e-5, together


def test_a_risk_that_takes_two_draws_together_is_seen():
    def step(state, action, rng):
        ours, theirs = rng.random(2)
        return "end", ours + (action == "go") * (-1250 if abs(ours - theirs) < 0.01 else 1)

    junction = Table({0: {"go": None, "wait": None}}, transitions=None, step=step)
    actions = [gpvoc.Planner(junction, seed=seed).plan(0, 600).action for seed in range(6)]
    assert actions.count("wait") >= 5


def test_a_mean_over_rounds_is_far_closer_than_one_over_independent_numbers():
    means = np.mean([numbers(DRAWS["random"], 3, 1 + n, 100) for n in range(16)], axis=0)
    spread, independent = means[:, :2].std(), means[:, 2].std()
    assert independent == pytest.approx((1 / 12 / 16) ** 0.5, rel=0.25)
    assert spread < independent / 4


def test_a_steps_numbers_do_not_depend_on_how_many_were_drawn_before():
    greedy = numbers(lambda rng: rng.random(50), 1, 2, 4)
    assert (greedy[:, :3] == numbers(DRAWS["random"], 1, 2, 4)).all()


def test_seeds_that_journals_hold_keep_their_numbers():
    assert step_generator(12345).random() == generator(12345).random()
    assert step_generator(round_seed(5, 1)).random(2) == pytest.approx([0.44, 0.93], abs=0.005)
    assert recorded_generator(2**64 + 5).random(2) == pytest.approx([0.40, 0.77], abs=0.005)


def test_generators_that_a_step_spawns_differ_between_rounds_and_steps():
    def spawned(number):
        later = islice(streams(round_seed(1, number), 1), 2)
        return [rng.spawn(1)[0].random() for rng in (step_generator(round_seed(1, number)), *later)]

    assert spawned(1) == spawned(1)
    assert len({*spawned(1), *spawned(2)}) == 6
