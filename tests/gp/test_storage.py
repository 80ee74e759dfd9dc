import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from gpytorch import constraints, kernels, means, priors
from hypothesis import given, settings
from hypothesis import strategies as st

import gpvoc
from gpvoc.envs import BanditTree, ChoiceTree
from gpvoc.gp.kernels import WhiteKernel
from tests.problems import Deep, after_rollouts
from tests.test_features_combine import Glide, Sampled

X, Y = np.array([[0.0, 1], [1, 0.5], [0.3, 2]]), np.array([1.0, -1, 2])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "prior.json"


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.ScaleKernel(kernels.MaternKernel(0.5, active_dims=[1]))
        * kernels.PeriodicKernel(ard_num_dims=2),
        kernels.RQKernel()
        + kernels.LinearKernel()
        + kernels.PolynomialKernel(2)
        + WhiteKernel(0.3),
        kernels.PiecewisePolynomialKernel(1)
        + kernels.ConstantKernel()
        + kernels.CosineKernel(active_dims=[0]),
        kernels.SpectralMixtureKernel(2, ard_num_dims=2),
    ],
)
@pytest.mark.parametrize(
    "mean", [means.ZeroMean(), means.LinearMean(2), means.LinearMean(2, bias=False)]
)
def test_a_saved_prior_predicts_the_same(path, mean, kernel):
    prior = gpvoc.Prior(mean, kernel, 0.2)
    for index, parameter in enumerate(prior.kernel.parameters()):
        parameter.data += 0.1 * (index + 1)
    prior.save(path)
    random_state = torch.get_rng_state()
    loaded = gpvoc.Prior.load(path)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert torch.allclose(
        torch.stack(loaded.predict(X, Y, X + 0.2)),
        torch.stack(prior.predict(X, Y, X + 0.2)),
        rtol=1e-12,
    )


@st.composite
def stock_kernels(draw, width=3, depth=0):
    """A sum, a product or a scaling of stock kernels, with all that they can be told."""
    dims = draw(st.none() | st.lists(st.integers(0, width - 1), min_size=1, unique=True))
    used, shape = len(dims) if dims else width, draw(st.sampled_from("k+*s" if depth < 2 else "k"))
    bounds = [None, constraints.GreaterThan(0.01), constraints.Interval(0.2, 5.0)]
    bound = draw(st.sampled_from([*bounds, constraints.Interval(0.3, 4.0, None, None, 1.0)]))
    prior = draw(st.sampled_from([None, priors.GammaPrior(2, 1), priors.LogNormalPrior(0, 1)]))
    if shape == "s":
        base = draw(stock_kernels(width, depth + 1))
        own = dims if base.active_dims is None and width == used else None
        return kernels.ScaleKernel(base, prior, bound, active_dims=own)
    if shape in "+*":
        a, b = (draw(stock_kernels(width, depth + 1)) for _ in range(2))
        return a + b if shape == "+" else a * b
    ard = {"ard_num_dims": used} if draw(st.booleans()) else {}
    lengths = {"lengthscale_prior": prior, "lengthscale_constraint": bound, **ard}
    kind, options = draw(
        st.sampled_from(
            [
                (kernels.RBFKernel, lengths),
                (kernels.MaternKernel, {"nu": 1.5, **lengths}),
                (kernels.RQKernel, lengths),
                (kernels.PeriodicKernel, lengths),
                (kernels.PiecewisePolynomialKernel, {"q": 1, **lengths}),
                (kernels.LinearKernel, {"variance_prior": prior, **ard}),
                (kernels.PolynomialKernel, {"power": 2, "offset_constraint": bound}),
                (kernels.SpectralMixtureKernel, {"num_mixtures": 2, "ard_num_dims": used}),
            ]
        )
    )
    return kind(active_dims=dims, **options)


@settings(max_examples=20)
@given(stock_kernels())
def test_any_composition_of_stock_kernels_predicts_the_same_when_saved(tmp_path_factory, kernel):
    path, x = tmp_path_factory.mktemp("priors") / "p.json", np.random.default_rng(0).random((16, 3))
    y, new = np.sin(4 * x[:, 0]) + x[:, 1] + np.cos(99 * x[:, 2]) / 9, x[:4] + 0.1
    prior = gpvoc.fit_prior(x, y, kernel=kernel)
    prior.save(path)
    expected = torch.stack(prior.predict(x, y, new))
    for loaded in (gpvoc.Prior.load(path), gpvoc.Prior.load(path, kernel=kernel)):
        assert torch.allclose(torch.stack(loaded.predict(x, y, new)), expected, atol=1e-6)


@pytest.mark.parametrize("inner", ["alone", "in a sum", "random features"])
def test_a_kernel_of_ones_own_gets_its_numbers_back(path, inner):
    def make():
        if inner == "random features":
            return kernels.RFFKernel(8)
        return Deep(2) if inner == "alone" else kernels.ScaleKernel(Deep(2)) + kernels.RBFKernel()

    class Bowl(means.Mean):
        def __init__(self):
            super().__init__()
            self.depth = torch.nn.Parameter(torch.ones(()))

        def forward(self, x):
            return self.depth * x.square().sum(-1)

    prior = gpvoc.fit_prior(X, Y, kernel=make(), mean=Bowl())
    prior.save(path)
    loaded = gpvoc.Prior.load(path, kernel=make(), mean=Bowl())
    assert torch.allclose(*(torch.stack(p.predict(X, Y, X + 0.2)) for p in (loaded, prior)))
    with pytest.raises(gpvoc.DataError, match=r"numbers of a Bowl.*kernel=MyKernel"):
        gpvoc.Prior.load(path)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (kernels.RBFKernel(), "has a MaternKernel"),
        (kernels.MaternKernel(0.5), "'nu': 2.5"),
        (kernels.MaternKernel(active_dims=[0]), r"active_dims=None, but got \[0\]"),
        (kernels.MaternKernel(ard_num_dims=2), "1 of lengthscale, not 2"),
        (kernels.MaternKernel(lengthscale_constraint=constraints.Interval(5, 6)), "outside"),
    ],
)
def test_a_kernel_that_does_not_match_the_file_is_named(path, other, message):
    gpvoc.Prior(kernel=kernels.MaternKernel()).save(path)
    with pytest.raises(gpvoc.DataError, match=message):
        gpvoc.Prior.load(path, kernel=other)


@pytest.mark.parametrize(("saved", "other"), [(None, [0]), ([1], [0]), ([1], None)])
@pytest.mark.parametrize("custom", [False, True])
def test_a_part_over_other_features_is_refused(path, custom, saved, other):
    def make(dims):
        part = kernels.RBFKernel(active_dims=dims)
        if not custom:
            return part + kernels.LinearKernel()
        deep = Deep(2)
        deep.top = part
        return deep

    gpvoc.Prior(kernel=make(saved)).save(path)
    gpvoc.Prior.load(path, kernel=make(saved))
    with pytest.raises(gpvoc.DataError, match="active_dims"):
        gpvoc.Prior.load(path, kernel=make(other))


@pytest.mark.parametrize("kind", [Sampled, Glide])
@pytest.mark.parametrize("kernel", [None, kernels.RBFKernel()])
def test_a_simulators_prior_refuses_other_features(path, kind, kernel):
    def problem(names):
        simulator = kind()
        simulator.feature_names = names
        simulator.features = lambda state: [state[1] ** (1 + i) for i in range(len(names))]
        return simulator

    after_rollouts(problem(["a", "b"]), kind.root, 16, kernel=kernel).prior.save(path)
    for names in (["a"], ["a", "b", "c"], ["b", "a"]):
        with pytest.raises(gpvoc.DataError, match="fitted to the features"):
            after_rollouts(problem(names), kind.root, 16, prior=gpvoc.Prior.load(path))


def test_a_prior_made_by_hand_names_a_feature_that_is_missing():
    prior = gpvoc.Prior(kernel=kernels.RBFKernel() + kernels.RBFKernel(active_dims=[2]))
    with pytest.raises(gpvoc.DataError, match="at least 3 features, but got 2"):
        prior.predict(X, Y, X)


def test_version_1_still_opens():
    prior = gpvoc.Prior.load(Path(__file__).parent / "version1.json")
    mean, variance = prior.predict([[0, 0]], [6], [[2, 0]])
    covariance = 3 * np.exp(-0.5)
    assert mean.item() == pytest.approx(2 + covariance / 4 * (6 - 2))
    assert variance.item() == pytest.approx(4 - covariance**2 / 4)
    assert (prior.feature_names, prior.report.points) == (("heat", "time"), 9)


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    def no_room(descriptor):
        raise OSError(28, "No space left on device")

    gpvoc.Prior(noise=3).save(path)
    with pytest.raises(gpvoc.DataError, match="not finite"):
        gpvoc.Prior(means.ConstantMean().initialize(constant=np.inf)).save(path)
    monkeypatch.setattr(os, "fsync", no_room)
    with pytest.raises(OSError, match="No space"):
        gpvoc.Prior(noise=4).save(path)
    assert (gpvoc.Prior.load(path).noise, list(path.parent.iterdir())) == (3, [path])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_prior_that_an_editor_saved_still_opens(path, encoding):
    gpvoc.Prior(noise=3).save(path)
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert gpvoc.Prior.load(path).noise == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "upgrade gpvoc"),
        ({"format": "other"}, "not a saved prior"),
        ({"noise": -1}, "damaged"),
        ({"kernel": {"type": "os.system"}}, "damaged"),
    ],
)
def test_an_unusable_file_is_named(path, change, message):
    gpvoc.Prior().save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(gpvoc.DataError, match=message):
        gpvoc.Prior.load(path)


@pytest.mark.parametrize("number", ["9e999", "NaN", "9" * 400])
def test_a_kernel_option_that_is_not_finite_is_refused(path, number):
    gpvoc.fit_prior([0, 1, 2], [1, 3, 2]).save(path)
    text, count = re.subn(r'("variances": \[\s*)[^,]+', rf"\g<1>{number}", path.read_text())
    path.write_text(text)
    assert count == 1
    with pytest.raises(gpvoc.DataError, match="damaged"):
        gpvoc.Prior.load(path)


def test_the_wrong_features_are_named():
    prior = gpvoc.Prior.load(Path(__file__).parent / "version1.json")
    with pytest.raises(gpvoc.DataError, match="expects 2 features, but got 1"):
        gpvoc.Planner(BanditTree(2), prior=prior).search((0, 0))
    swapped = ChoiceTree({"time": [1, 2], "heat": [3, 4]}, len)
    with pytest.raises(gpvoc.DataError, match=r"fitted to the features \['heat', 'time'\]"):
        gpvoc.Planner(swapped, prior=prior).search(())
