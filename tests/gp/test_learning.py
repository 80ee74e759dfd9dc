import numpy as np
import pytest
import torch
from gpytorch import kernels
from gpytorch.distributions import MultivariateNormal
from hypothesis import given, settings
from scipy.optimize import approx_fprime

import gpvoc
from gpvoc.envs import BanditTree, ChoiceTree
from gpvoc.gp.columns import Column, Columns
from gpvoc.gp.data import Inputs, TrainingData, Units, pool
from gpvoc.gp.kernels import Effect
from gpvoc.gp.learner import Learner
from gpvoc.gp.likelihood import log_likelihood
from gpvoc.gp.model import Hyperprior, Model
from gpvoc.gp.sampling import metropolis
from tests.problems import Arms, after_rollouts, seeds


def data_of(x, y, exact=False):
    points, targets, _ = pool(x, y)
    return TrainingData(Inputs.of(points, np.arange(len(points))), targets, exact)


@pytest.mark.parametrize("kernel", [None, kernels.MaternKernel(ard_num_dims=2)])
@settings(max_examples=10)
@given(seed=seeds)
def test_the_pooled_likelihood_and_its_gradient_are_those_of_the_single_returns(kernel, seed):
    rng = np.random.default_rng(seed)
    x, y = rng.integers(4, size=(30, 2)) / 3, rng.normal(size=30)
    model = Model.learnable(Columns.plain(2), Hyperprior(noise=(0.3, 1.0)), kernel, x)
    data, features = data_of(x, y), torch.from_numpy(x)
    pooled = log_likelihood(model, data, Units())

    def plain(scores):
        model.select(model.centres + model.widths * scores)
        own = model.effects.raw_variances.exp() * (torch.cdist(features, features) < 1e-6)
        covariance = model.kernel(features).to_dense() + model.level + own
        covariance = covariance + model.likelihood.noise * torch.eye(30)
        return (
            MultivariateNormal(torch.zeros(30).double(), covariance)
            .log_prob(torch.from_numpy(y))
            .item()
        )

    scores = rng.normal(size=len(model.centres)) / 2
    gradient, value = approx_fprime(scores, plain, 1e-6), plain(scores)
    density = (model.requires_grad_(True), pooled())[1]
    constant = np.log(data.targets.counts).sum() / 2 + 15 * np.log(2 * np.pi)
    assert density.item() - constant == pytest.approx(value)
    parts = torch.autograd.grad(density, model.hyperparameters(), materialize_grads=True)
    ours = model.widths * torch.cat([part.flatten() for part in parts]).detach().numpy()
    assert ours == pytest.approx(gradient, rel=1e-3, abs=1e-3)


def test_the_chains_sample_the_posterior_that_importance_weights_give():
    rng, model = np.random.default_rng(0), Model.learnable(Columns.plain(1), Hyperprior())
    x = np.repeat(rng.random((4, 1)), 2, axis=0)
    data = data_of(x, np.sin(5 * x[:, 0]) + 0.5 * rng.normal(size=8))
    likelihood, free = log_likelihood(model, data, Units()), model.chances > 0

    def density(scores):
        model.select(model.centres + model.widths * scores)
        return likelihood().numpy()

    draws = rng.normal(size=(40_000, len(free))) * free
    expected = np.average(draws, axis=0, weights=np.exp(density(draws)))
    walk, _ = metropolis(density, draws[:100], density(draws[:100]), model.chances, 800, rng)
    assert np.abs(expected).max() > 0.4
    assert walk[200:].mean(axis=(0, 1)) == pytest.approx(expected, abs=0.15)


def test_particles_follow_the_posterior_as_results_come_one_by_one():
    rng, model = np.random.default_rng(1), Model.learnable(Columns.plain(1), Hyperprior())
    x = rng.random((14, 1))
    y = np.sin(9 * x[:, 0]) + 0.1 * rng.normal(size=14)
    found, data = [], data_of(x, y)
    for seed in range(12):
        learner = Learner(model, seed)
        for count in range(2, 15):
            learner = learner.updated(data_of(x[:count], y[:count]))
        found.append(learner.samples(16))
    draws = model.centres + model.widths * rng.normal(size=(40_000, len(model.centres)))
    model.select(draws)
    weights = log_likelihood(model, data, data.units())().exp().numpy()
    expected, ours = np.average(draws, axis=0, weights=weights), np.vstack(found).mean(axis=0)
    free = model.chances > 0
    assert np.abs((expected - model.centres) / model.widths)[free].max() > 0.5
    assert ((ours - expected) / model.widths)[free] == pytest.approx(0, abs=0.3)


def test_a_single_hyperparameter_is_learnt_without_chains():
    model = Model(Columns([]), None, Hyperprior(0.0, [Effect(0.0)], (0.3, 1.5), 0.0))
    y = np.random.default_rng(0).normal(0, 2, 50)
    data = data_of(np.arange(50.0)[:, None], y)
    learner = Learner(model, 0).in_units(Units()).learnt(data, 0)
    assert learner.central(data).noise[0] == pytest.approx(np.mean(y**2), rel=0.2)


def test_neighbouring_sizes_are_learnt_to_be_unlike_only_where_they_are():
    rng, sizes = np.random.default_rng(0), Column.ranking(range(16))
    x, quirks = rng.integers(16, size=(80, 2)), rng.normal(size=16)
    y = quirks[x[:, 0]] * np.cos(x[:, 1] / 6) + x[:, 1] / 8
    model = Model.learnable(Columns([sizes, sizes, Column()]), Hyperprior(), points=np.inf)
    data = data_of(np.c_[x / 15, np.zeros(80)], y, exact=True)
    model.select(Learner(model, 0).updated(data).learnt(data).values)
    rough, smooth, continuous = model.kernel.factors[3]
    assert rough > 100 * smooth > continuous == 0


@pytest.mark.parametrize(("before", "after"), [(3, 9), (9, 3)])
def test_a_learner_inherits_chains_from_a_kernel_with_other_jumps(before, after):
    def model(levels):
        return Model.learnable(Columns([Column.ranking(range(levels))]), Hyperprior(), points=99)

    data = data_of(np.array([[0.0], [0.5], [1.0]]), np.array([0.0, 2.0, 1.0]))
    heir = Learner(model(after), 0, Learner(model(before), 0).updated(data)).updated(data)
    heir.model.select(heir.values)
    assert (heir.model.kernel.factors[3][0] > 0) == (after == 9)


def test_the_noise_is_learnt():
    search = after_rollouts(BanditTree(4), (0, 0), 300, policy="uniform")
    assert search.belief.noise[0].item() == pytest.approx(0.1, rel=0.25)


@pytest.mark.parametrize("policy", [None, "uct"])
@pytest.mark.parametrize(("factor", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e6)])
def test_the_units_of_the_payoffs_do_not_matter(factor, shift, policy):
    def search(factor, shift):
        arms = Arms(np.random.default_rng(0).normal(size=12) * factor + shift, 0.5 * factor)
        arms.features = lambda arm: [arm**1.5]
        decision = gpvoc.Planner(arms, policy).plan("root", 40)
        return arms.pulls, decision.action

    assert search(factor, shift) == search(1, 0)


@pytest.mark.parametrize("level", [0.0, 1e6])
def test_equal_first_returns_do_not_end_the_search(level):
    needle = Arms(level + np.eye(40)[17], noise=0)
    assert gpvoc.Planner(needle).plan("root", 60, cost=0.01).action == 17


def test_options_that_span_orders_of_magnitude_are_compared_by_their_logarithms():
    rates = np.geomspace(1e-7, 1, 57)
    tree = ChoiceTree({"rate": rates}, lambda design: -((np.log10(design["rate"]) + 5) ** 2))
    assert gpvoc.Planner(tree).plan((), 10).action == pytest.approx(1e-5, rel=0.4)


def test_hyperparameters_at_which_a_kernel_breaks_down_are_passed_over():
    class Brittle(kernels.RBFKernel):
        def forward(self, x1, x2, **options):
            return super().forward(x1, x2, **options) * (1 if self.lengthscale < 2 else np.nan)

    arms = Arms(np.arange(6.0), noise=0.01)
    arms.features = lambda arm: [arm]
    search = after_rollouts(arms, "root", 30, depth=1, kernel=Brittle())
    assert search.decision().action == 5
    assert search.prior.kernel.base_kernel.lengthscale < 2
