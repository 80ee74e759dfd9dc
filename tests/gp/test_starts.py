import numpy as np
import pytest
from gpytorch.kernels import RBFKernel, ScaleKernel

import gpvoc
from gpvoc.gp import fit


def test_a_fit_is_offered_the_values_that_the_user_has_set(monkeypatch):
    offered = []
    starting_models = fit.starting_models

    def noted(*arguments):
        offered.extend(starts := starting_models(*arguments))
        return starts

    monkeypatch.setattr(fit, "starting_models", noted)
    kernel = ScaleKernel(RBFKernel())
    kernel.outputscale = 7.0
    kernel.base_kernel.lengthscale = 0.3
    x = np.linspace(0, 1, 20)[:, None]
    gpvoc.fit_prior(x, 100 * np.sin(6 * x[:, 0]), kernel=kernel)
    scales = [start.covar_module.outputscale.item() for start in offered]
    lengths = [start.covar_module.base_kernel.lengthscale.item() for start in offered]
    assert min(scales) == pytest.approx(7)
    assert max(scales) > 1000
    assert lengths == pytest.approx([0.3] * len(offered))
