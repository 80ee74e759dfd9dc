import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, ScaleKernel
from gpytorch.means import LinearMean

import gpvoc
from gpvoc.envs import BanditTree, PegSolitaire
from gpvoc.gp import belief
from tests.problems import Arms, Reference, Table, after_rollouts


def assert_same(distribution, search):
    assert torch.allclose(distribution.mean, search.belief.mean, rtol=0, atol=1e-8)
    assert torch.allclose(
        distribution.covariance_matrix, search.belief.covariance, rtol=0, atol=1e-8
    )


@pytest.mark.parametrize("dense_leaves", [1024, 4])
def test_the_belief_is_gpytorchs_posterior_after_1000_observations(monkeypatch, dense_leaves):
    monkeypatch.setattr(belief, "DENSE_LEAVES", dense_leaves)
    kernel = ScaleKernel(MaternKernel()) + LinearKernel()
    kernel.kernels[0].base_kernel.lengthscale = 6.0
    prior = gpvoc.Prior(LinearMean(1).initialize(weights=0.01, bias=0.3), kernel, 0.2)
    tree = BanditTree(5)
    search = after_rollouts(tree, tree.root, 1000, policy="uniform", depth=4, prior=prior)
    with torch.no_grad(), gpytorch.settings.max_cholesky_size(2000):
        assert_same(Reference(prior, *search.observations()).eval()(search.features), search)
    assert_same(search.model.posterior(search.features).distribution, search)


@pytest.mark.parametrize("dense_leaves", [1024, 1])
def test_independent_leaves_follow_the_conjugate_formula(monkeypatch, dense_leaves):
    monkeypatch.setattr(belief, "DENSE_LEAVES", dense_leaves)
    arms = Arms(noise=0)
    search = after_rollouts(
        arms, "root", 20, policy="uniform", depth=1, prior=gpvoc.Prior.independent(3, 2, 0.5)
    )
    pulls = np.bincount(arms.pulls, minlength=3)
    precision = 1 / 2 + pulls / 0.5
    assert search.belief.mean.numpy() == pytest.approx(
        (3 / 2 + pulls * arms.means / 0.5) / precision
    )
    assert search.belief.covariance.numpy() == pytest.approx(np.diag(1 / precision))


@pytest.mark.parametrize("rollouts", [0, 1, 40])
@pytest.mark.parametrize("kind", ["features", "path", "duplicates", "grown"])
def test_a_learnt_belief_is_a_botorch_model_too(kind, rollouts):
    problem = PegSolitaire(size=5, pegs=14) if kind == "grown" else BanditTree(4)
    if kind in ("path", "duplicates"):
        problem.features = None if kind == "path" else lambda state: [state[1] % 2]
    search = after_rollouts(problem, problem.root, rollouts)
    assert_same(search.model.posterior(search.features).distribution, search)


def test_a_leafs_features_are_averaged_over_its_outcomes():
    problem = Table({0: {"a": [(0.25, 4, 0), (0.75, 8, 0)], "b": [(1, 2, 0)]}})
    problem.features = lambda state: [state, 1]
    search = gpvoc.Planner(problem, depth=1, prior=gpvoc.Prior()).search(0)
    assert search.features.tolist() == [[7, 1], [2, 1]]


@pytest.mark.parametrize("prior", [gpvoc.Prior(), None])
def test_without_features_closer_kin_are_more_correlated(prior):
    tree = BanditTree(3, slip=0)
    tree.features = None
    row = gpvoc.Planner(tree, depth=3, prior=prior).search(tree.root).belief.covariance[0]
    assert row[0] > row[1] > row[2] > row[4:].max()


def test_without_noise_each_leaf_is_tried_once():
    arms = Arms(noise=0)
    decision = gpvoc.Planner(arms, "phi", 1, gpvoc.Prior(noise=0)).plan("root", 50)
    assert (sorted(arms.pulls), decision.stopped) == ([0, 1, 2], "exhausted")
    assert list(decision.values.values()) == pytest.approx(arms.means, abs=1e-8)


def test_duplicate_features_without_noise_are_no_error():
    arms = Arms((0, 0, 1, 1), noise=0)
    arms.features = lambda state: [state // 2]
    assert gpvoc.Planner(arms, "phi", 1, gpvoc.Prior(noise=0)).plan("root", 50).action in (2, 3)


def test_a_given_prior_is_left_untouched():
    kernel = MaternKernel()
    gpvoc.Planner(Arms(), prior=gpvoc.Prior(kernel=kernel)).plan("root", 5)
    assert (kernel.lengthscale.dtype, kernel.training) == (torch.float32, True)
