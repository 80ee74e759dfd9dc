import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel

from gpvoc.gp.past import SLOPE, PastResults, PastTasks


@pytest.mark.parametrize("kernel", [None, RBFKernel()], ids=["default", "own"])
@torch.no_grad()
def test_past_tasks_add_their_exact_posteriors_times_their_slopes(kernel):
    rng = np.random.default_rng(0)
    new = rng.random((5, 2))
    tasks, mean, covariance = [], 0, 0
    slope, slope_variance = np.divide(SLOPE, 2)
    for count in (12, 20):
        x = rng.random((count, 2))
        tasks.append(PastResults(x, np.sin(5 * x[:, 0]) + rng.normal(size=count), None, 1, kernel))
        process = tasks[-1]._process
        exact, (location, scale) = process.model.trained_on(process.data).eval(), process.units
        inputs = process.data.inputs.of(exact.columns.points(new), -1 - np.arange(5))
        posterior = exact(*exact.encode(inputs))
        at_edge = inputs._replace(points=exact.columns.points(new.clip(x.min(0), x.max(0))))
        forecast = location + scale * exact(*exact.encode(at_edge)).mean
        shared = scale**2 * (posterior.covariance_matrix - exact.effects.variance * torch.eye(5))
        mean += slope * forecast
        covariance += slope_variance * forecast.outer(forecast)
        covariance += (slope**2 + slope_variance) * shared

    related = PastTasks(tasks)
    codes = related.encode(torch.from_numpy(new))
    assert related.mean(codes) == pytest.approx(mean, abs=1e-6)
    assert related.covariance(codes, codes, False) == pytest.approx(covariance, abs=1e-6)
    assert related.covariance(codes, codes, True) == pytest.approx(covariance.diag(), abs=1e-6)
