import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from gpytorch import kernels, means

import gpvoc
from gpvoc.envs import BanditTree, ChoiceTree
from gpvoc.gp.kernels import WhiteKernel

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


def test_version_1_still_opens():
    prior = gpvoc.Prior.load(Path(__file__).parent / "version1.json")
    mean, variance = prior.predict([[0, 0]], [6], [[2, 0]])
    covariance = 3 * np.exp(-0.5)
    assert mean.item() == pytest.approx(2 + covariance / 4 * (6 - 2))
    assert variance.item() == pytest.approx(4 - covariance**2 / 4)
    assert (prior.feature_names, prior.report.points) == (("heat", "time"), 9)


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    class Custom(kernels.RBFKernel):
        pass

    def no_room(descriptor):
        raise OSError(28, "No space left on device")

    gpvoc.Prior(noise=3).save(path)
    with pytest.raises(gpvoc.DataError, match="Custom cannot be saved"):
        gpvoc.Prior(kernel=Custom()).save(path)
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
