import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpvoc.extensions.critic.learning.replay import ACTION, DEPTH, DRAW
from gpvoc.extensions.critic.learning.returns import SplitReturns
from tests.problems import seeds


def steps_of(lengths, actions=2):
    """Lines that take the actions in turn, round after round."""
    lines = np.repeat(np.arange(len(lengths)), lengths)
    steps = np.zeros((len(lines), 5), np.int64)
    steps[:, DRAW], steps[:, ACTION] = divmod(lines, actions)
    steps[:, DEPTH] = np.concatenate([np.arange(length) for length in lengths])
    return steps


def split(rewards):
    """Of `[rounds, actions, depths]`, with no critic."""
    rounds, actions, length = rewards.shape
    steps, nothing = steps_of([length] * rounds * actions, actions), np.zeros(rewards.size)
    return SplitReturns.of(steps, rewards.ravel(), nothing, nothing, 1.0, 0.0)


def lead(rewards):
    """Of the second action over the first."""
    return np.diff(split(rewards).shrunk(1000)[0].reshape(-1, 2).mean(axis=0))[0]


@given(seeds, st.floats(0.5, 1), st.floats(0, 1))
def test_the_parts_sum_to_the_return_with_the_trusted_regrets_given_back(seed, discount, trust):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(1, 40, 5)
    each_step = rng.normal(size=(3, lengths.sum()))
    found = SplitReturns.of(steps_of(lengths), *each_step, discount, trust)
    for line, (rewards, regrets, rests) in enumerate(np.hsplit(each_step, lengths.cumsum()[:-1])):
        whole = rests[-1]
        for depth in reversed(range(len(rewards))):
            whole = rewards[depth] + trust * regrets[depth] * (depth > 0) + discount * whole
        assert found.near[line] + found.far[line] == pytest.approx(whole)
        if len(rewards) > 1:
            assert found.near[line] == pytest.approx(rewards[0] + discount * trust * rests[0])


@given(seeds, st.integers(1, 6), st.integers(1, 4), st.integers(1, 40))
def test_shrinking_keeps_the_mean_return(seed, rounds, actions, length):
    rewards = np.random.default_rng(seed).exponential(size=(rounds, actions, length))
    returns, doubt = split(rewards).shrunk(1000)
    assert returns.mean() == pytest.approx(rewards.sum(axis=2).mean())
    assert 0 <= doubt < np.inf


def test_a_horizon_that_is_short_for_so_many_rounds_counts_whole():
    rewards = np.random.default_rng(0).normal(size=(4, 2, 16))
    assert split(rewards).shrunk(16)[0] == pytest.approx(rewards.sum(axis=2).ravel())


def test_late_noise_is_left_out_of_a_comparison():
    rewards = np.random.default_rng(0).normal(size=(50, 4, 2, 100))
    whole = np.diff(rewards.sum(axis=3).mean(axis=1))
    assert np.median(np.abs(list(map(lead, rewards)))) < np.median(np.abs(whole)) / 5


@pytest.mark.parametrize(("rounds", "noise"), [(8, 0.01), (100, 1.0)])
def test_a_late_payoff_that_stands_out_of_the_noise_counts(rounds, noise):
    rewards = noise * np.random.default_rng(0).normal(size=(rounds, 2, 31))
    rewards[:, 1, [0, 30]] += -1, 5
    assert lead(rewards) == pytest.approx(4, abs=1)
