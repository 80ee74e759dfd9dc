import numpy as np
import pytest
import torch
from hypothesis import given

import gpvoc
from gpvoc.gp.columns import Column, Columns
from gpvoc.gp.data import Inputs, Pooled, TrainingData, Units
from gpvoc.gp.design_kernel import DesignKernel
from gpvoc.gp.learner import Learner
from gpvoc.gp.model import Hyperprior, Model
from gpvoc.gp.process import Process
from gpvoc.gp.warp import Warp, likeliest_warp
from tests.problems import Reference, seeds

SIZES = [1, 2, 3, 5, 8, 20, 50]
COLUMNS = Columns([Column(3), Column.ranking(SIZES), Column(0, (1e-3, 10), log=True)])


def points_and_model(rng, count):
    points = np.c_[rng.integers(-1, 3, count), rng.integers(7, size=count) / 6, rng.random(count)]
    model = Model.learnable(COLUMNS, Hyperprior(), points=np.inf)
    return points, model, model.centres + model.widths * rng.normal(size=(3, len(model.widths))) / 2


@given(seeds)
def test_the_kernel_is_its_formula_in_every_way_that_it_is_worked_out(seed):
    points, model, values = points_and_model(np.random.default_rng(seed), 9)
    model.select(values)
    chains = model.kernel.between(torch.from_numpy(points), torch.from_numpy(points))()
    model.select(values[1])
    weights, alone, sharpness, jumps = np.array(model.kernel.factors)
    differences = points[:, None] - points
    apart = np.where(
        COLUMNS.categorical, differences != 0, differences**2 + jumps * (differences != 0)
    )
    r = np.sqrt(5 * apart @ weights)
    each = np.where(COLUMNS.categorical, apart == 0, 1 / (1 + sharpness * apart) ** 2)
    expected = model.kernel.variances[1] * (1 + r + r**2 / 3) * np.exp(-r) + each @ alone
    features = torch.from_numpy(COLUMNS.features(points))
    assert chains[1].numpy() == pytest.approx(expected)
    assert model.kernel(features).numpy() == pytest.approx(expected)
    assert model.kernel(features[None]).numpy()[0] == pytest.approx(expected)
    assert COLUMNS.points(features.numpy()) == pytest.approx(points)


@pytest.mark.parametrize("columns", [COLUMNS, Columns.plain(3)], ids=["shared", "scattered"])
@pytest.mark.parametrize("shape", [(700, 40), (40, 700)])
def test_many_points_at_once_give_what_each_pair_does(columns, shape):
    rng, model = np.random.default_rng(0), Model.learnable(columns, Hyperprior(), points=np.inf)
    x1, x2 = (torch.from_numpy(points_and_model(rng, count)[0]) for count in shape)
    model.select(model.centres + model.widths * rng.normal(size=(2, len(model.widths))))
    rows, others = np.indices(shape).reshape(2, -1)
    pairs = model.kernel.between(x1[rows], x2[others], diag=True)()
    assert torch.allclose(model.kernel.between(x1, x2)(), pairs.view(2, *shape))


@given(seeds)
def test_a_process_extended_by_new_rows_is_gpytorchs_posterior(seed):
    rng = np.random.default_rng(seed)
    points, model, (values, *_) = points_and_model(rng, 14)
    y, inputs = rng.normal(size=9), Inputs.of(points, np.arange(14))
    data = TrainingData(inputs.at(slice(9)), Pooled.single(y))
    earlier = Process(model, values, Units(), data.at(slice(5)))
    process = Process(model, values, Units(), data, earlier)
    ours, features = process.at(inputs), torch.from_numpy(COLUMNS.features(points))
    own = model.effects.raw_variances.exp().item()
    kernel = DesignKernel(
        COLUMNS.columns, [1, model.kernel.variances[1], own], model.kernel.factors
    )
    prior = gpvoc.Prior(0.0, kernel, process.noise[0])
    theirs = Reference(prior, features[:9], torch.from_numpy(y)).eval()(features)
    assert ours.mean == pytest.approx(theirs.mean.detach().numpy(), abs=1e-6)
    assert ours.block(slice(None)) == pytest.approx(
        theirs.covariance_matrix.detach().numpy(), abs=1e-6
    )
    assert process.smoothed() == pytest.approx(ours.mean[:9], abs=1e-7)


@given(seeds)
def test_a_warp_keeps_the_order_and_the_better_half_and_can_be_undone(seed):
    rng = np.random.default_rng(seed)
    losses = np.sort(np.r_[rng.lognormal(0, 2, 10), 1e10])
    warp = Warp.of(Pooled.single(losses), -1, 0.5)
    warped = warp(Pooled.single(losses)).mean
    assert (np.diff(warped) > 0).all()
    assert warped[:6].tolist() == losses[:6].tolist()
    assert warped[-1] - warped[5] < 10 * (warped[5] - warped[0])
    assert warp.undo(warped) == pytest.approx(losses, rel=1e-6)


@pytest.mark.parametrize("skewed", [False, True])
def test_many_results_earn_a_warp_for_a_mild_skew_and_none_without(skewed):
    rng = np.random.default_rng(0)
    x = rng.random((200, 3))
    losses = np.sin(3 * x).sum(axis=1) + rng.normal(0, 0.1, 200)
    targets = Pooled.single(np.exp(0.7 * losses) if skewed else losses)
    learner = Learner(Model.learnable(Columns.plain(3), Hyperprior()), 0)
    process = learner.central(TrainingData(Inputs.of(x, np.arange(200)), targets))
    assert likeliest_warp(targets, -1, process.whiten_array).sign == -skewed


def test_one_hot_features_are_found_to_be_one_choice():
    rng = np.random.default_rng(0)
    x = np.c_[np.eye(4)[rng.integers(4, size=60)], rng.random(60), np.eye(3)[np.arange(60) % 3]]
    assert [column.categories for column in Columns.of(x).columns] == [4, 0, 3]


def test_a_fitted_prior_has_the_searchs_kernel_and_ignores_a_diverged_run():
    x = np.linspace(0, 3, 30)
    prior = gpvoc.fit_prior(x, np.r_[np.sin(x[:-1]), 1e10])
    assert isinstance(prior.kernel.base_kernel, DesignKernel)
    assert prior.kernel(torch.zeros(1, 1).double(), diag=True).item() < 10
