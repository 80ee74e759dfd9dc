import copy

import numpy as np
import pytest
import torch
from gpytorch import kernels
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from hypothesis import given, settings

import gpvoc
from gpvoc.envs import BanditTree, ChoiceTree, PegSolitaire
from gpvoc.gp.columns import Column, Columns
from gpvoc.gp.data import Inputs, TrainingData, Units, pool
from gpvoc.gp.default_kernel import DefaultKernel
from gpvoc.gp.kernels import Effect
from gpvoc.gp.model import Hyperprior
from gpvoc.gp.process import Process, log_likelihood
from gpvoc.gp.spec import ModelSpec
from tests.problems import seeds

COLUMNS = Columns([Column(3), Column.ranking([1, 2, 3, 5, 8, 20, 50]), Column()])
HYPERPRIOR = Hyperprior(effects=[Effect(0.1, 1.0), Effect(0.2, 1.0, (0.3, 0.7))], noise=(0.3, 1.0))
either_kernel = pytest.mark.parametrize("kernel", [None, kernels.MaternKernel(ard_num_dims=5)])


def random_case(rng, kernel):
    """A model, 14 inputs, and 30 results at the first 9 of them with each one's row."""
    points = np.c_[rng.integers(3, size=14), rng.integers(7, size=14) / 6, rng.random(14)]
    labels = np.c_[np.arange(14), rng.integers(3, size=(14, 2))]
    inputs = Inputs(points, labels, rng.normal(size=14), rng.normal(size=(14, 2)))
    model = ModelSpec(kernel=kernel).learner(COLUMNS, HYPERPRIOR, points, 0, np.inf).model
    model = model.with_scores(rng.normal(size=len(model.scores)) / 2).in_units(Units(3.0, 2.0))
    rows, y = np.r_[np.arange(9), rng.integers(9, size=21)], rng.normal(3, 2, 30)
    data = TrainingData(inputs.at(slice(9)), pool(rows[:, None] * 1.0, y)[1])
    return model, inputs, data, rows, y


@either_kernel
@settings(max_examples=10)
@given(seed=seeds)
def test_the_fast_solver_gives_the_posterior_of_the_exact_gp(kernel, seed):
    model, inputs, data, _, _ = random_case(np.random.default_rng(seed), kernel)
    assert isinstance(model, ExactGP)
    with torch.no_grad():
        exact = model.trained_on(data).eval()(*model.encode(inputs))
    process = Process(model, data)
    ours, mean = process.at(inputs), 3 + 2 * exact.mean.numpy()
    assert ours.mean == pytest.approx(mean)
    assert ours.block(slice(None)) == pytest.approx(4 * exact.covariance_matrix.numpy(), abs=1e-8)
    assert ours.variance == pytest.approx(4 * exact.variance.numpy())
    assert np.r_[process.mean(inputs), process.smoothed()] == pytest.approx(np.r_[mean, mean[:9]])


@given(seeds)
def test_a_process_extended_by_new_rows_is_one_made_anew(seed):
    model, inputs, data, _, _ = random_case(np.random.default_rng(seed), None)
    inputs = Inputs.of(*inputs[:3])
    data = data._replace(inputs=inputs.at(slice(9)))
    extended = Process(model, data, Process(model, data.at(slice(5)))).at(inputs)
    anew = Process(model, data).at(inputs)
    assert np.r_[extended.mean, extended.variance] == pytest.approx(np.r_[anew.mean, anew.variance])


@either_kernel
@settings(max_examples=10)
@given(seed=seeds)
def test_the_pooled_likelihood_is_that_of_the_single_results_and_gpytorchs(kernel, seed):
    model, inputs, data, rows, y = random_case(np.random.default_rng(seed), kernel)
    single, trained = model.forward(*model.encode(inputs.at(rows))), model.trained_on(data)
    noisy = single.covariance_matrix + model.likelihood.noise * torch.eye(30)
    expected = MultivariateNormal(single.mean, noisy).log_prob(torch.from_numpy((y - 3) / 2))
    constant = np.log(data.targets.counts).sum() / 2 + 15 * np.log(2 * np.pi)
    assert log_likelihood(trained) - constant == pytest.approx(expected.item())

    mll = ExactMarginalLogLikelihood(trained.likelihood, trained)
    of_means = 9 * mll(trained(*trained.train_inputs), trained.train_targets)
    within = trained.likelihood.noise_covar.log_density_within()
    priors = -(model.scores @ model.scores + len(model.scores) * np.log(2 * np.pi)) / 2
    theirs = (of_means + within).item() - priors + 4.5 * np.log(2 * np.pi)
    assert log_likelihood(trained) == pytest.approx(theirs)


def test_chains_give_what_each_does_alone_and_leave_the_model_as_it_was():
    rng = np.random.default_rng(0)
    model, inputs, data, _, _ = random_case(rng, None)
    before, scores = copy.deepcopy(model.state_dict()), rng.normal(size=(3, len(model.scores)))
    together = Process(model.with_scores(scores), data).at(inputs)
    alone = Process(model.with_scores(scores[1]), data).at(inputs)
    assert together.mean[1] == pytest.approx(alone.mean)
    assert together.variance[1] == pytest.approx(alone.variance)
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())


@pytest.mark.parametrize(
    "problem",
    [BanditTree(3), PegSolitaire(size=5, pegs=14), ChoiceTree({"a": range(9)}, lambda d: d["a"])],
    ids=["payoffs", "puzzle", "designs"],
)
def test_a_default_search_calls_the_kernels_forward(problem, monkeypatch):
    def refuse(*_, **__):
        raise InterruptedError

    monkeypatch.setattr(DefaultKernel, "forward", refuse)
    with pytest.raises(InterruptedError):
        gpvoc.Planner(problem).plan(problem.root, 12)
