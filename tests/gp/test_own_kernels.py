import contextlib

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from gpytorch import kernels, means
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import NormalPrior

import gpvoc
from gpvoc.envs import ChoiceTree
from tests.problems import Deep, after_rollouts

X = np.random.default_rng(0).random((40, 2))
Y = np.sin(6 * X[:, 0]) + X[:, 1] / 2 + np.random.default_rng(1).normal(0, 0.05, 40)
TREE = ChoiceTree(dict.fromkeys("ab", gpvoc.Interval(0, 1)), lambda d: 100 * np.sin(6 * d["a"]))


def fitted(kernel, where):
    """The kernel as `fit_prior` or a search learns it, from outcomes of about 100."""
    if where == "fit_prior":
        return gpvoc.fit_prior(X, 100 * Y, kernel=kernel).kernel
    return after_rollouts(TREE, (), 10, kernel=kernel).prior.kernel


everywhere = pytest.mark.parametrize("where", ["fit_prior", "search"])


def test_the_fit_is_the_one_that_botorch_finds_by_itself():
    def kernel():
        return kernels.ScaleKernel(get_covar_module_with_dim_scaled_prior(2))

    x, y = torch.tensor(X), torch.tensor(Y)[:, None]
    theirs = SingleTaskGP(x, y, covar_module=kernel(), outcome_transform=None)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(theirs.likelihood, theirs))
    ours = gpvoc.fit_prior(X, Y, kernel=kernel()).kernel
    assert torch.allclose(
        ours.base_kernel.lengthscale, theirs.covar_module.base_kernel.lengthscale, rtol=0.05
    )


@everywhere
@pytest.mark.parametrize("transform", [None, torch.sigmoid], ids=["bare", "sigmoid"])
def test_bounds_hold(where, transform):
    bounds = Interval(2.0, 3.0, transform=transform)
    length = fitted(
        kernels.MaternKernel(lengthscale_constraint=bounds), where
    ).base_kernel.lengthscale
    assert 2 <= length.item() <= 3


@everywhere
@pytest.mark.parametrize("how", ["frozen", "prior", "bounds"])
@pytest.mark.parametrize("nested", [False, True])
def test_what_is_said_of_an_output_scale_holds_in_the_units_of_the_data(where, how, nested):
    prior = NormalPrior(20_000.0, 100.0) if how == "prior" else None
    bounds = Interval(19_500, 20_500) if how == "bounds" else None
    kernel = kernels.ScaleKernel(kernels.RBFKernel(), prior, bounds)
    if how == "frozen":
        kernel.outputscale = 20_000.0
        kernel.raw_outputscale.requires_grad_(False)
    found = fitted(kernel * kernels.RBFKernel() if nested else kernel, where)
    assert found(torch.zeros(1, 2).double(), diag=True).item() == pytest.approx(20_000, rel=0.03)


@pytest.mark.parametrize(("of_x", "of_y"), [(1e3, 1), (1e9, 1e-9), (1e-6, 1e9)])
def test_the_units_of_the_data_do_not_change_the_fit(of_x, of_y):
    def error(of_x, of_y):
        kernel = kernels.MaternKernel(ard_num_dims=2, lengthscale_constraint=GreaterThan(1e-12))
        return gpvoc.fit_prior(X * of_x, (Y + 50) * of_y, kernel=kernel).report.rmse / of_y

    assert error(of_x, of_y) == pytest.approx(error(1, 1), rel=0.02)


@pytest.mark.parametrize("kind", ["spectral", "periodic", "cosine"])
def test_frequencies_are_found(kind):
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 100, 80)
    y = np.sin(0.22 * np.pi * t) + (kind == "spectral") * np.sin(0.08 * np.pi * t)
    y += rng.normal(0, 0.05, 80)
    if kind == "spectral":
        found = gpvoc.fit_prior(t, y, kernel=kernels.SpectralMixtureKernel(2)).kernel.base_kernel
        assert sorted(found.mixture_means.ravel().tolist()) == pytest.approx([0.04, 0.11], rel=0.05)
    else:
        kernel = kernels.PeriodicKernel() if kind == "periodic" else kernels.CosineKernel()
        assert gpvoc.fit_prior(t, y, kernel=kernel).report.rmse < 0.07


@everywhere
@pytest.mark.filterwarnings("ignore:Sparse invariant")
def test_a_kernel_that_caches_its_matrices_is_fitted(where):
    grid = [(-0.2, 1.2)] * 2
    kernel = kernels.GridInterpolationKernel(kernels.RBFKernel(), 12, grid_bounds=grid)
    assert fitted(kernel, where).base_kernel.base_kernel.raw_lengthscale.item() != 0


def test_fit_prior_trains_a_network_and_a_search_leaves_it_alone_in_eval_mode():
    torch.manual_seed(0)
    x = np.random.default_rng(0).normal(size=(300, 6))
    y, kernel = np.sin(x[:, 0] + x[:, 1]), Deep(6)
    mean, _ = gpvoc.fit_prior(x[:100], y[:100], kernel=kernel).predict(x[:100], y[:100], x[100:])
    assert np.sqrt(np.mean((mean.numpy() - y[100:]) ** 2)) < 0.1

    kernel = Deep(2)
    found = fitted(kernel, "search").base_kernel
    assert torch.equal(found.net[0].weight.float(), kernel.net[0].weight)
    assert found.top.raw_lengthscale.any()
    assert (found.net.training, kernel.net.training) == (False, True)


@pytest.mark.parametrize("kernel", [None, kernels.RBFKernel()])
def test_a_mean_is_fitted_in_the_units_of_the_data(kernel):
    y = 1e4 * (np.sin(20 * X[:, 0]) / 9 + 3 * X[:, 1])
    prior = gpvoc.fit_prior(X, y, kernel=kernel, mean=means.LinearMean(2))
    assert prior.mean.weights[1].item() == pytest.approx(3e4, rel=0.1)
    with pytest.raises(gpvoc.DataError, match="mean cannot take 2 features"):
        gpvoc.fit_prior(X, y, mean=means.LinearMean(3))


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
@pytest.mark.parametrize("kernel", [None, kernels.RBFKernel()])
def test_learning_is_the_same_under_and_after_a_mode_without_gradients(mode, kernel):
    def learn(context):
        with context():
            path = gpvoc.Planner(TREE, kernel=kernel).plan((), 7).path
            return path, gpvoc.fit_prior(X[:9], Y[:9], kernel=kernel).noise

    assert learn(mode) == learn(contextlib.nullcontext)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_botorch_model_takes_in_a_result_as_the_belief_does_in_any_units(unit):
    rng = np.random.default_rng(0)
    tree = ChoiceTree({"a": range(12)}, lambda d: unit * (np.sin(d["a"]) + rng.normal(0, 0.1)))
    search = after_rollouts(tree, (), 10)
    model, x, belief = search.model, search.features, search.belief
    model.posterior(x)
    y, noise = belief.mean[3] + unit, belief.noise[3]
    after = model.condition_on_observations(x[3:4], y.view(1, 1), noise=noise.view(1, 1))
    exact = belief.mean + belief.covariance[3] * unit / (belief.covariance[3, 3] + noise)
    assert torch.allclose(after.posterior(x).mean[:, 0] / unit, exact / unit, atol=1e-5)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", ["AdditiveStructureKernel", "NewtonGirardAdditiveKernel"])
def test_additive_kernels_take_as_many_results_as_features(kind):
    kernel = getattr(kernels, kind)(kernels.RBFKernel(), num_dims=3)
    tree = ChoiceTree(dict.fromkeys("abc", range(5)), lambda d: d["a"] - d["b"])
    assert gpvoc.Planner(tree, kernel=kernel).plan((), 14).path[:2] == (4, 0)
