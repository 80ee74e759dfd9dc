import numpy as np
import pytest
import torch
from hypothesis import given

import gpvoc
from gpvoc.gp.columns import Column, Columns
from gpvoc.gp.data import Inputs, Pooled, TrainingData
from gpvoc.gp.design_kernel import DesignKernel
from gpvoc.gp.learnt_prior import prior_of
from gpvoc.gp.model import Hyperprior
from gpvoc.gp.process import Process
from gpvoc.gp.spec import ModelSpec
from gpvoc.gp.warp import Warp, likeliest_warp
from tests.problems import seeds

SIZES, SWITCH = Column.ranking([1, 2, 3, 5, 8, 20, 50]), Column.ranking([0, 4])
COLUMNS = Columns([Column(3), SIZES, Column(0, (1e-3, 10), log=True), SWITCH])


def random_points(rng, n):
    return np.c_[
        rng.integers(-1, 3, n), rng.integers(7, size=n) / 6, rng.random(n), rng.random(n) < 0.5
    ]


def default_model(columns=COLUMNS):
    return ModelSpec().learner(columns, Hyperprior(), None, 0, np.inf).model


@given(seeds)
def test_the_kernel_is_its_formula_in_a_search_and_in_a_prior(seed):
    rng, model = np.random.default_rng(seed), default_model()
    points, scores = random_points(rng, 9), rng.normal(size=(3, len(model.scores))) / 2
    saved = prior_of(model.with_scores(scores[1]), repeats=False).kernel.base_kernel
    weights, alone, sharpness, jumps = np.array(saved.factors)
    differences = points[:, None] - points
    apart = np.where(
        COLUMNS.categorical, differences != 0, differences**2 + jumps * (differences != 0)
    )
    r = np.sqrt(5 * apart @ weights)
    each = np.where(COLUMNS.categorical, apart == 0, 1 / (1 + sharpness * apart) ** 2)
    expected = saved.variances[1] * (1 + r + r**2 / 3) * np.exp(-r) + each @ alone

    x, features = torch.from_numpy(points), torch.from_numpy(COLUMNS.features(points))
    chains = model.with_scores(scores).covar_module.forward(x, x)
    assert chains[1].detach().numpy() == pytest.approx(expected)
    assert saved(features).numpy() == pytest.approx(expected + 1)
    assert saved(features[None]).numpy()[0] == pytest.approx(expected + 1)
    assert COLUMNS.points(features.numpy()) == pytest.approx(points)


@pytest.mark.parametrize("shape", [(700, 40), (40, 700)])
def test_many_points_at_once_give_what_each_pair_does(shape):
    rng, model = np.random.default_rng(0), default_model()
    x1, x2 = (torch.from_numpy(random_points(rng, count)) for count in shape)
    kernel = model.with_scores(rng.normal(size=(2, len(model.scores)))).covar_module
    rows, others = np.indices(shape).reshape(2, -1)
    pairs = kernel.forward(x1[rows], x2[others], diag=True)
    assert torch.allclose(kernel.forward(x1, x2), pairs.view(2, *shape))


def test_the_kernel_has_gradients_in_its_points_for_botorchs_optimisers():
    kernel, rng = default_model(Columns.plain(2)).covar_module, np.random.default_rng(0)
    x1, x2 = torch.tensor(rng.random((2, 3, 2)))
    assert torch.autograd.gradcheck(lambda x: kernel.forward(x, x2), x1.requires_grad_())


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
    data = TrainingData(Inputs.of(x, np.arange(200)), targets)
    process = Process(default_model(Columns.plain(3)), data)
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
