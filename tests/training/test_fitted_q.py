from functools import partial

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel
from hypothesis import given

from gpvoc.training.critic import regression, rounds
from gpvoc.training.critic.inducing import Bases, StateSpace
from gpvoc.training.critic.induction import FOLDS, Steps, induce
from tests.problems import action_values, random_problem, seeds


@given(seeds)
def test_eliminating_each_actions_weights_gives_plain_ridge_regression(seed):
    rng = np.random.default_rng(seed)
    bases = Bases(rng.normal(size=(6, 2)), rng.normal(size=(3, 6, 4)))
    counts = rng.integers(3, size=(1, 3, 6)).astype(float)
    sums = counts * rng.normal(size=counts.shape)
    design = np.hstack([np.kron(np.eye(3), bases.own), bases.shared.reshape(18, 4)])
    ridge = np.diag([0.4 / regression.OWN_SHARE] * 6 + [0.4] * 4)
    weights = np.linalg.solve(design.T * counts.ravel() @ design + ridge, design.T @ sums.ravel())
    assert regression.Smooth(counts, 0.4, bases)(sums).ravel() == pytest.approx(design @ weights)


@given(seeds)
def test_with_every_step_seen_often_the_critic_is_value_iteration(seed):
    problem = random_problem(seed, stochastic=False, game=True)
    moves = [
        (s, a, *rows[0][:0:-1]) for s, acts in problem.table.items() for a, rows in acts.items()
    ]
    state, action, reward, after = (np.repeat(column, 2000) for column in zip(*moves, strict=True))
    signs = np.array(
        [(1 - 2 * problem.player(s)) * bool(problem.actions(s)) for s in range(6)], float
    )
    open_ = np.array([[a in problem.actions(s) for s in range(6)] for a in range(3)])
    folds = np.arange(len(state)) % FOLDS
    steps = Steps(state, action, reward, after, folds, folds + 1, folds < 0, signs, open_)
    critic = induce(
        steps, partial(regression.Tabular, ridge=0.3), problem.discount, 0, problem.horizon
    )
    truth = action_values(problem, 0)
    assert critic.values[0, list(truth)] == pytest.approx(list(truth.values()), abs=3e-3)


@given(seeds)
def test_common_random_numbers_give_the_posterior_of_the_full_covariance(seed):
    rng = np.random.default_rng(seed)
    actions, shared = rng.integers(3, size=14), rng.integers(4, size=14)
    values, mean = rng.normal(size=14) + 3 * rng.normal(size=4)[shared], rng.normal(size=3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rounds, "_variances", lambda *_: (0.7, 5.0))
        results = rounds.Results(values, actions, shared)
        found = rounds.action_values(rounds.action_learner(), results, mean, 0.2, np.eye(3))
    residuals, among = values - mean[actions], np.exp(found.learner.values[0])
    prior = np.eye(3) + residuals.var() * (1 + 0.2 * among * np.eye(3))
    joint = prior[np.ix_(actions, actions)] + 5 * (shared[:, None] == shared) + 0.7 * np.eye(14)
    gain = prior[:, actions] @ np.linalg.inv(joint)
    expected = mean + residuals.mean() + gain @ (residuals - residuals.mean())
    assert found.belief.means == pytest.approx(expected, abs=1e-6)
    assert found.belief.whole() == pytest.approx(prior - gain @ prior[actions], abs=1e-6)


@given(seeds)
def test_with_every_state_an_inducing_point_the_basis_gives_the_kernel(seed):
    rng = np.random.default_rng(seed)
    features, kernel = rng.normal(size=(12, 7)), MaternKernel().double()
    state = np.arange(12)
    zeros, live = np.zeros(12, np.int64), np.ones((1, 12), np.bool_)
    steps = Steps(
        state, zeros, rng.normal(size=12), state[::-1], zeros, zeros, zeros > 0, live[0], live
    )
    bases, variance = StateSpace(features, steps).bases(kernel)
    smooth = bases.own[:, :12]
    assert variance * smooth @ smooth.T == pytest.approx(kernel(torch.tensor(features)).numpy())
