import numpy as np
import pytest
import torch
from hypothesis import given
from scipy.optimize import minimize_scalar

import gpvoc
from gpvoc.core.voc import ross
from tests.problems import Table, after_rollouts, knowledge_of, seeds


def test_the_corrected_bound_has_its_reference_value():
    means, stds = np.array([0, 0.5, 1]), np.array([1, 2, 0.5])
    assert ross.tightest_threshold(means, stds) == pytest.approx(1.0489222293, abs=1e-9)
    assert gpvoc.ross_bound(means, stds) == pytest.approx(1.8540129558, abs=1e-9)


@pytest.mark.parametrize(
    ("mean", "std", "bound"), [([3], [2], 3), ([1, 4], [0, 0], 4), ([0, 0], [0, 1], 0.3989423)]
)
def test_single_and_certain_variables(mean, std, bound):
    assert gpvoc.ross_bound(mean, std) == pytest.approx(bound)


@given(seeds)
def test_the_bound_is_tightest_and_holds_under_any_correlation(seed):
    rng = np.random.default_rng(seed)
    m = rng.integers(2, 7)
    means, loadings = rng.normal(size=m), rng.normal(size=(m, rng.integers(1, m + 1)))
    stds = np.linalg.norm(loadings, axis=1)
    best = (means[:, None] + loadings @ rng.normal(size=(loadings.shape[1], 20_000))).max(0)
    bound = gpvoc.ross_bound(means, stds)
    assert bound >= best.mean() - 4 * best.std() / 20_000**0.5
    assert bound <= minimize_scalar(lambda c: ross.bound_at(means, stds, c)).fun + 1e-9


@given(seeds)
def test_the_sensitivity_agrees_with_autograd(seed):
    prior_mean, seen, c, prior_variance, noise, count = np.random.default_rng(seed).uniform(
        0.1, 3, 6
    )
    n = torch.tensor(count, requires_grad=True)
    precision = 1 / prior_variance + n / noise
    mean, std = (prior_mean / prior_variance + n * seen / noise) / precision, precision**-0.5
    z = (mean - c) / std
    (std * (torch.exp(-(z**2) / 2) / (2 * np.pi) ** 0.5 + z * torch.special.ndtr(z))).backward()
    assert ross.sensitivity(mean.item(), std.item(), c, noise, seen) == pytest.approx(
        n.grad.item(), abs=1e-12
    )


def test_sampled_trees_weigh_each_outcome_by_its_probability():
    arms = {action: [(1, "end", 0)] for action in "ab"}
    problem = Table({0: {"go": [(0.8, 1, 0), (0.2, 2, 0)]}, 1: arms, 2: arms})
    tree = knowledge_of(after_rollouts(problem, 0, 0, policy="psi-ross", depth=2)).tree
    uniforms = np.random.default_rng(0).random((4000, len(tree.kind)))
    zeros, ones = np.zeros(4), np.ones(4)
    change = ross.mean_sensitivities(tree, zeros, ones, ones, zeros, uniforms)
    alone = ross.sensitivity(0.0, 1.0, 0.0, 1.0, 0.0)
    assert change / alone == pytest.approx([0.8, 0.8, 0.2, 0.2], abs=0.02)
