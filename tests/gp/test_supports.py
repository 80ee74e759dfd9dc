"""A prior's support holds, and a fit that fails says so."""

import numpy as np
import pytest
import torch
from gpytorch import constraints, kernels, means, priors
from gpytorch.mlls import ExactMarginalLogLikelihood

import gpvoc
from gpvoc.envs import ChoiceTree
from gpvoc.gp.data import Inputs, Pooled, TrainingData
from gpvoc.gp.fit import untrained_model
from gpvoc.gp.objective import Block, Objective
from tests.problems import after_rollouts

X = np.random.default_rng(0).uniform(0, 100, (50, 1))
# The best lengthscale is about 16, and the noise is 0.0025.
Y = np.sin(X[:, 0] / 8) + np.random.default_rng(1).normal(0, 0.05, 50)
TREE = ChoiceTree({"x": gpvoc.Interval(0, 100)}, lambda design: np.sin(design["x"] / 8))
LOGS = np.log([30.0, 40.0]).tolist()


def rbf(prior, **options):
    return kernels.RBFKernel(lengthscale_prior=prior, **options)


def on_a_closure(prior, closure):
    kernel = kernels.RBFKernel()
    kernel.register_prior("own_prior", prior, closure)
    return kernel


@pytest.mark.parametrize(
    ("kernel", "low", "high"),
    [
        (rbf(priors.UniformPrior(8.0, 20.0)), 8, 20),
        (rbf(priors.UniformPrior(0.0, 7.7)), 7.69, 7.7),
        (rbf(priors.UniformPrior(30.0, 40.0, validate_args=False)), 30, 30.01),
        (rbf(priors.UniformPrior(*LOGS, transform=torch.log)), 30, 30.01),
        (on_a_closure(priors.UniformPrior(0.025, 1 / 30), lambda m: 1 / m.lengthscale), 30, 30.01),
        (on_a_closure(priors.HalfCauchyPrior(9.0), lambda m: m.lengthscale - 30), 30, 30.01),
        (rbf(priors.SmoothedBoxPrior(30.0, 40.0)), 29.9, 30.1),
        (rbf(priors.GammaPrior(3.0, 0.2)), 8, 20),
        (
            rbf(
                priors.UniformPrior(30.0, 50.0), lengthscale_constraint=constraints.Interval(1, 35)
            ),
            30,
            30.01,
        ),
    ],
)
def test_the_fit_is_the_best_within_a_support(kernel, low, high):
    prior = gpvoc.fit_prior(X, Y, kernel=kernel)
    assert low <= prior.kernel.base_kernel.lengthscale.item() <= high
    assert prior.noise < 0.01


def test_each_entry_has_its_own_support():
    bounds = priors.UniformPrior(torch.tensor([8.0, 1.0]), torch.tensor([20.0, 2.0]))
    x = np.column_stack([X, np.random.default_rng(2).random(50)])
    found = gpvoc.fit_prior(x, Y, kernel=rbf(bounds, ard_num_dims=2)).kernel.base_kernel
    assert 9 < found.lengthscale[0, 0] < 19
    assert 1.99 < found.lengthscale[0, 1] <= 2


@pytest.mark.parametrize(
    "prior", [priors.HalfNormalPrior(1.0), priors.GammaPrior(2.0, 2.0), priors.LogNormalPrior(0, 1)]
)
def test_a_mean_keeps_to_a_positive_support_though_the_data_are_negative(prior):
    mean = means.ConstantMean(constant_prior=prior)
    found = gpvoc.fit_prior(X, Y - 2, kernel=kernels.RBFKernel(), mean=mean)
    assert found.mean.constant >= 0
    assert found.noise < 0.01


@pytest.mark.parametrize("rollouts", [0, 1, 10])
def test_a_search_keeps_to_supports_from_its_start(rollouts):
    kernel = kernels.ScaleKernel(
        rbf(priors.UniformPrior(30.0, 40.0)), priors.UniformPrior(5.0, 6.0)
    )
    found = after_rollouts(TREE, (), rollouts, kernel=kernel).prior.kernel
    assert 30 <= found.base_kernel.lengthscale <= 40
    assert 5 <= found.outputscale <= 6


def test_a_support_that_the_constraint_excludes_is_refused():
    kernel = rbf(priors.UniformPrior(30.0, 40.0), lengthscale_constraint=constraints.Interval(1, 2))
    with pytest.raises(gpvoc.DataError, match="lengthscale_prior allows no value"):
        gpvoc.fit_prior(X, Y, kernel=kernel)


class Brittle(kernels.RBFKernel):
    def forward(self, x1, x2, **options):
        return super().forward(x1, x2, **options) * (1 if self.lengthscale < 7 else np.nan)


def test_a_fit_goes_on_along_the_edge_at_which_a_kernel_breaks_down():
    found = gpvoc.fit_prior(X, Y, kernel=Brittle())
    known = gpvoc.fit_prior(X, Y, kernel=rbf(priors.UniformPrior(0.0, 7.0)))
    assert found.kernel.base_kernel.lengthscale.item() == pytest.approx(7, rel=0.01)
    assert found.noise == pytest.approx(known.noise, rel=0.02)


class NoGradient(kernels.Kernel):
    """The root of a distance of 0 has no gradient."""

    has_lengthscale = True

    def forward(self, x1, x2, diag=False, **_):
        differences = x1 - x2 if diag else x1.unsqueeze(-2) - x2.unsqueeze(-3)
        return (-(differences / self.lengthscale).square().sum(-1).sqrt()).exp()


def frozen_outside():
    kernel = rbf(priors.UniformPrior(8.0, 20.0))
    kernel.raw_lengthscale.requires_grad_(False)
    return kernel


def bounded_together():
    kernel = kernels.ScaleKernel(kernels.RBFKernel())
    edge = priors.UniformPrior(0.0, 8.0)
    kernel.register_prior("sum_prior", edge, lambda m: m.outputscale + m.base_kernel.lengthscale)
    return kernel


FAILURES = [
    (NoGradient(), "gradient of .*raw_lengthscale is never finite"),
    (frozen_outside(), r"lengthscale_prior rules out \[0.69"),
]


@pytest.mark.parametrize(("kernel", "cause"), [*FAILURES, (bounded_together(), "sum_prior rules")])
def test_fit_prior_names_the_cause_of_a_failure(kernel, cause):
    with pytest.raises(gpvoc.DataError, match=f"the fit failed: .*{cause}"):
        gpvoc.fit_prior(X, Y, kernel=kernel)


@pytest.mark.parametrize(("kernel", "cause"), FAILURES)
def test_a_search_warns_once_of_a_failure_and_goes_on(kernel, cause):
    with pytest.warns(gpvoc.GpvocWarning, match=cause) as seen:
        assert gpvoc.Planner(TREE, kernel=kernel).plan((), 8).rollouts == 8
    assert len(seen) == 1


def test_the_objective_is_gpytorchs_marginal_likelihood_summed_over_the_groups():
    model = untrained_model(X, rbf(priors.GammaPrior(3.0, 0.2)), None)
    model.covar_module.base_kernel.lengthscale = 9.0
    data = TrainingData(Inputs.of(X, np.arange(50)), Pooled.single(Y))
    groups = np.arange(50) % 2
    ours = Objective(model, [Block(data, torch.tensor(groups[:, None] == groups))]).loss()

    # Each group's own value counts the priors, and has a constant that ours leaves out.
    theirs = 25 * np.log(2 * np.pi)
    theirs -= sum(p.log_prob(value(m)).sum() for _, m, p, value, _ in model.named_priors())
    for group in (0, 1):
        gp = model.trained_on(data.at(np.flatnonzero(groups == group)))
        mll = ExactMarginalLogLikelihood(gp.likelihood, gp)
        theirs = theirs + 25 * mll(gp.forward(*gp.train_inputs), gp.train_targets)
    assert -50 * ours.item() == pytest.approx(theirs.item(), rel=1e-7)
