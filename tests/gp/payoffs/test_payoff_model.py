import numpy as np
import pytest
import torch
from hypothesis import given
from scipy.stats import multivariate_normal

import gpvoc
from gpvoc.gp.evidence import Evidence, pool
from gpvoc.gp.payoffs import chains, kernel
from gpvoc.gp.payoffs.columns import Column, Columns
from gpvoc.gp.payoffs.learner import Learner
from gpvoc.gp.payoffs.module import DesignKernel
from gpvoc.gp.payoffs.process import Learnt, Process
from gpvoc.gp.payoffs.warp import Warp
from tests.problems import seeds

SIZES = [1, 2, 3, 5, 8, 20, 50]
COLUMNS = Columns([Column(3), Column.ranking(SIZES), Column(0, (1e-3, 10), log=True)])


def points_and_hypothesis(rng, count):
    points = np.c_[rng.integers(-1, 3, count), rng.integers(7, size=count) / 6, rng.random(count)]
    sampler = chains.Chains(COLUMNS)
    shape, noise = sampler.shape(rng.normal(size=sampler.scores.shape[1]) / 2)
    return points, Learnt(COLUMNS, 0.3, shape, noise)


@given(seeds)
def test_the_compiled_posterior_is_that_of_the_gpytorch_kernel(seed):
    rng = np.random.default_rng(seed)
    points, hypothesis = points_and_hypothesis(rng, 14)
    y, features = rng.normal(size=9), COLUMNS.features(points)
    evidence = Evidence(np.ones(9), y, np.zeros(9))
    earlier = Process(hypothesis, points[:5], evidence.at(np.arange(5)))
    process = Process(hypothesis, points[:9], evidence, earlier)
    ours = process.at(points, np.r_[0:9, -5:0])
    mean, variance = gpvoc.Prior(*hypothesis.modules(), hypothesis.noise).predict(
        features[:9], y, features
    )
    assert ours.mean == pytest.approx(mean.numpy(), abs=1e-7)
    assert ours.variance + hypothesis.noise == pytest.approx(variance.numpy(), abs=1e-7)
    assert process.smoothed() == pytest.approx(ours.mean[:9], abs=1e-7)
    assert COLUMNS.points(features) == pytest.approx(points)


@given(seeds)
def test_the_log_density_is_scipys(seed):
    rng = np.random.default_rng(seed)
    root, y = rng.normal(size=(7, 12)), rng.normal(size=7)
    expected = multivariate_normal(cov=root @ root.T).logpdf(y) + 3.5 * np.log(2 * np.pi)
    assert kernel.log_density(root @ root.T, y, np.empty(7)) == pytest.approx(expected)


def test_the_chains_sample_the_posterior_that_importance_weights_give():
    rng, columns = np.random.default_rng(0), Columns.plain(1)
    x = np.repeat(rng.random((4, 1)), 2, axis=0)
    y = np.sin(5 * x[:, 0]) + 0.5 * rng.normal(size=8)
    sampler, (points, evidence, _) = chains.Chains(columns), pool(x, y)
    passed = sampler.run(points, evidence, False, 20_000, rng)
    draws, logs = rng.normal(size=(20_000, passed.shape[-1])), []
    for scores in draws:
        shape, noise = sampler.shape(scores)
        covariance = shape.between(x, x) + shape.own * (x == x.T) + noise * np.eye(8)
        logs.append(-(np.linalg.slogdet(covariance)[1] + y @ np.linalg.solve(covariance, y)) / 2)
    expected = np.average(draws, axis=0, weights=np.exp(logs))
    assert np.abs(expected).max() > 0.4
    assert passed.mean(axis=(0, 1)) == pytest.approx(expected, abs=0.15)


def test_neighbouring_sizes_are_learnt_to_be_unlike_only_where_they_are():
    rng, sizes = np.random.default_rng(0), Column.ranking(range(16))
    x, quirks = rng.integers(16, size=(80, 2)), rng.normal(size=16)
    y = quirks[x[:, 0]] * np.cos(x[:, 1] / 6) + x[:, 1] / 8
    sampler = chains.Chains(Columns([sizes, sizes, Column()]))
    points, evidence, _ = pool(np.c_[x / 15, np.zeros(80)], (y - y.mean()) / y.std())
    passed = sampler.run(points, evidence, True, 2000, rng)
    rough, smooth, continuous = sampler.shape(sampler.average(passed[:, 1000:]))[0].jumps
    assert rough > 100 * smooth > continuous == 0


@given(seeds)
def test_a_warp_keeps_the_order_and_the_better_half_and_can_be_undone(seed):
    rng = np.random.default_rng(seed)
    losses = np.sort(np.r_[rng.lognormal(0, 2, 10), 1e10])
    evidence = Evidence(np.ones(11), losses, np.zeros(11))
    warp = Warp.of(evidence, -1, 0.5)
    warped = warp(evidence).mean
    assert (np.diff(warped) > 0).all()
    assert warped[:6].tolist() == losses[:6].tolist()
    assert warped[-1] - warped[5] < 10 * (warped[5] - warped[0])
    assert warp.undo(warped) == pytest.approx(losses, rel=1e-6)


@pytest.mark.parametrize("skewed", [False, True])
def test_many_results_earn_a_warp_for_a_mild_skew_and_none_without(skewed):
    rng = np.random.default_rng(0)
    x = rng.random((200, 3))
    losses = np.sin(3 * x).sum(axis=1) + rng.normal(0, 0.1, 200)
    evidence = Evidence(np.ones(200), np.exp(0.7 * losses) if skewed else losses, np.zeros(200))
    assert Learner(Columns.plain(3), 0).warp(x, evidence, -1).sign == -skewed


@pytest.mark.parametrize(("before", "after"), [(3, 9), (9, 3)])
def test_a_learner_inherits_no_chains_that_have_other_hyperparameters(before, after):
    earlier, heir, fresh = (
        Learner(Columns([Column.ranking(range(levels))]), 0) for levels in (before, after, after)
    )
    points, evidence, _ = pool(np.array([[0.0], [0.5], [1.0]]), np.array([0.0, 2.0, 1.0]))
    earlier.learn(points, evidence, False)
    heir.inherit(earlier)
    for learner in (heir, fresh):
        learner.learn(points, evidence, False)
    assert heir.central().between(points, points) == pytest.approx(
        fresh.central().between(points, points)
    )


def test_one_hot_features_are_found_to_be_one_choice():
    rng = np.random.default_rng(0)
    x = np.c_[np.eye(4)[rng.integers(4, size=60)], rng.random(60), np.eye(3)[np.arange(60) % 3]]
    assert [column.categories for column in Columns.of(x).columns] == [4, 0, 3]


def test_a_fitted_prior_has_the_searchs_kernel_and_ignores_a_diverged_run():
    x = np.linspace(0, 3, 30)
    prior = gpvoc.fit_prior(x, np.r_[np.sin(x[:-1]), 1e10])
    assert isinstance(prior.kernel.base_kernel, DesignKernel)
    assert prior.kernel(torch.zeros(1, 1).double(), diag=True).item() < 10
