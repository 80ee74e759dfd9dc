import numpy as np
import pytest
import torch
from gpytorch import kernels

import gpvoc
from gpvoc.envs import BanditTree
from tests.problems import after_rollouts


def draw(rng, x, lengths=(0.5, 2.0), variance=4.0, noise=0.25, mean=3.0):
    squared = (((x[:, None] - x) / lengths) ** 2).sum(-1)
    covariance = variance * np.exp(-squared / 2) + noise * np.eye(len(x))
    return mean + np.linalg.cholesky(covariance) @ rng.normal(size=len(x))


@pytest.mark.parametrize("kernel", [None, kernels.RBFKernel(ard_num_dims=2)])
def test_it_recovers_a_known_gp_and_its_intervals_cover(kernel):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 6, (1400, 2))
    y = draw(rng, x)
    prior = gpvoc.fit_prior(torch.tensor(x[:400]), y[:400], kernel=kernel)
    short, long = prior.kernel.base_kernel.lengthscale[0].tolist()
    assert long / short == pytest.approx(4, rel=0.2)
    if kernel:
        assert (short, long) == pytest.approx((0.5, 2), rel=0.2)
        assert prior.kernel.outputscale.item() == pytest.approx(4, rel=0.5)
    assert prior.noise == pytest.approx(0.25, rel=0.2)
    mean, variance = prior.predict(x[:400], y[:400], x[400:])
    assert 0.85 < np.mean(np.abs(y[400:] - mean.numpy()) < 1.645 * variance.sqrt().numpy()) < 0.95
    assert 0.85 < prior.report.coverage < 0.95


@pytest.mark.parametrize(
    ("kernel", "error"), [(None, 0.4), (kernels.RBFKernel(ard_num_dims=2), 0.15)]
)
def test_groups_share_hyperparameters_but_not_values(kernel, error):
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 3, (25, 2))
    y = np.concatenate([draw(rng, x) for _ in range(40)])
    grouped = gpvoc.fit_prior(
        np.tile(x, (40, 1)),
        y,
        kernel=kernel,
        groups=np.repeat([f"board {i}" for i in range(40)], 25),
    )
    assert grouped.kernel.base_kernel.lengthscale[0].tolist() == pytest.approx([0.5, 2], rel=error)
    assert (grouped.noise, grouped.mean.constant.item()) == pytest.approx((0.25, 3), rel=0.2)


def test_the_reported_error_is_that_of_leaving_each_point_out():
    rng = np.random.default_rng(3)
    x = np.repeat(rng.uniform(0, 2, (12, 2)), 2, axis=0)
    y = draw(rng, x)
    prior = gpvoc.fit_prior(x, y)
    others = [(x != point).any(axis=1) for point in x]
    predicted = [
        prior.predict(x[keep], y[keep], [point])[0].item()
        for point, keep in zip(x, others, strict=True)
    ]
    assert prior.report.rmse == pytest.approx(np.sqrt(np.mean((y - predicted) ** 2)))


def test_100000_returns_pool_into_their_distinct_points():
    rng = np.random.default_rng(4)
    x = rng.uniform(0, 5, (200, 2))[rng.integers(200, size=100_000)]
    prior = gpvoc.fit_prior(x, np.sin(x[:, 0]) + rng.normal(size=len(x)))
    assert (prior.report.points, prior.noise) == (200, pytest.approx(1, rel=0.02))


X = np.linspace(0, 3, 12)


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (X, np.full(12, 7.1)),
        (X, np.zeros(12)),
        (np.c_[X, np.ones(12)], np.sin(X)),
        ([[1, 2]], [3]),
        (np.ones(12), np.full(12, 2.0)),
        (np.r_[X, X], np.sin(np.r_[X, X])),
        (X * 1e-9, np.sin(X) * 1e9),
        (X * 1e9, np.sin(X) * 1e-9),
        (X + 1e9, np.sin(X) + 1e6),
    ],
)
def test_awkward_data_give_a_usable_prior_that_survives_saving(x, y, tmp_path):
    gpvoc.fit_prior(x, y).save(tmp_path / "prior.json")
    mean, variance = gpvoc.Prior.load(tmp_path / "prior.json").predict(x, y, x)
    assert mean.numpy() == pytest.approx(np.array(y), rel=1e-9, abs=0.02 * np.ptp(y))
    assert (variance > 0).all()


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.MaternKernel(1.5),
        kernels.ScaleKernel(kernels.RQKernel()),
        kernels.RBFKernel(active_dims=[0]) + kernels.LinearKernel(),
    ],
)
def test_any_kernel_is_fitted_and_left_untouched(kernel):
    before = {name: value.clone() for name, value in kernel.state_dict().items()}
    prior = gpvoc.fit_prior(np.c_[X, X**2] * 100, np.sin(X), kernel=kernel)
    assert prior.report.rmse < 0.3 * prior.report.baseline_rmse
    assert all(torch.equal(value, before[name]) for name, value in kernel.state_dict().items())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"features": [[0], [np.inf]], "returns": [0, 1]}, "features has inf in row 1"),
        ({"features": [0, 1], "returns": [np.nan, 1]}, "returns has nan in row 0"),
        ({"features": [0, 1], "returns": [1]}, r"expected \(2,\)"),
        ({"features": [], "returns": []}, "no returns"),
        ({"features": ["a"], "returns": [1]}, "array of numbers"),
        ({"features": [0], "returns": [1], "groups": [1, 2]}, "2 labels"),
    ],
)
def test_bad_arrays_are_named(arguments, message):
    with pytest.raises(gpvoc.DataError, match=message):
        gpvoc.fit_prior(**arguments)


def test_a_finished_search_teaches_the_next():
    search = after_rollouts(BanditTree(4), (0, 0), 150, policy="uniform")
    prior = gpvoc.fit_prior(*search.observations())
    assert prior.noise == pytest.approx(0.1, rel=0.3)
    assert gpvoc.Planner(BanditTree(4, seed=1), prior=prior).plan((0, 0), 5).rollouts == 5


@pytest.mark.parametrize("sign", [1, -1])
def test_a_long_tail_gets_a_warp_that_tells_the_very_best_apart(sign):
    x = np.random.default_rng(0).random((200, 3))
    losses = 10 ** (5 * x[:, 0] + np.sin(6 * x[:, 1]))
    warp, _ = gpvoc.fit_prior(x, -sign * losses).warped
    best, tenth, worst = warp.apply(-sign * np.sort(losses)[[0, 20, -1]])
    assert warp.sign == sign
    assert (best - tenth) / (best - worst) > 0.3  # as they are, under a ten-thousandth


def test_results_crowded_at_a_smooth_optimum_get_no_warp():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 2)) * np.geomspace(1, 0.001, 60)[:, None]
    assert gpvoc.fit_prior(x, -((x**2).sum(axis=1))).warped is None
