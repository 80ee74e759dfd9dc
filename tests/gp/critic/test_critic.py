import numpy as np
import pytest
from hypothesis import given

from gpvoc.gp.critic import effects, regression
from gpvoc.gp.critic.induction import FOLDS, Steps, criticise
from tests.problems import action_values, random_problem, seeds


@given(seeds)
def test_eliminating_each_actions_weights_gives_plain_ridge_regression(seed):
    rng = np.random.default_rng(seed)
    bases = regression.Bases(rng.normal(size=(6, 2)), rng.normal(size=(3, 6, 4)))
    counts = rng.integers(3, size=(1, 3, 6)).astype(float)
    sums = counts * rng.normal(size=counts.shape)
    design = np.hstack([np.kron(np.eye(3), bases.own), bases.shared.reshape(18, 4)])
    ridge = np.diag([regression.OWN_RIDGE] * 6 + [regression.SHARED_RIDGE] * 4)
    weights = np.linalg.solve(design.T * counts.ravel() @ design + ridge, design.T @ sums.ravel())
    assert regression.Smooth(counts, bases)(sums).ravel() == pytest.approx(design @ weights)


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
    critique = criticise(steps, regression.Tabular, problem.discount, 0, problem.horizon)
    truth = action_values(problem, 0)
    assert critique.values[0, list(truth)] == pytest.approx(list(truth.values()), abs=3e-3)


@given(seeds)
def test_shared_luck_gives_the_posterior_of_the_full_covariance(seed):
    rng = np.random.default_rng(seed)
    actions, rounds = rng.integers(3, size=14), rng.integers(4, size=14)
    results, mean = rng.normal(size=14) + 3 * rng.normal(size=4)[rounds], rng.normal(size=3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(effects, "_variances", lambda *_: (0.7, 5.0))
        patch.setattr(effects, "SCORES", np.zeros(1))
        found = effects.effects(results, actions, rounds, mean, np.eye(3), 0.2)
    residuals = results - mean[actions]
    prior = np.eye(3) + residuals.var() * (1 + 0.2 * np.eye(3))
    joint = prior[np.ix_(actions, actions)] + 5 * (rounds[:, None] == rounds) + 0.7 * np.eye(14)
    gain = prior[:, actions] @ np.linalg.inv(joint)
    assert found.mean == pytest.approx(
        mean + residuals.mean() + gain @ (residuals - residuals.mean())
    )
    assert found.covariance == pytest.approx(prior - gain @ prior[actions], abs=1e-8)
