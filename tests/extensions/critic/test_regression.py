import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.settings import validate_input_scaling
from gpytorch.kernels import LinearKernel, MaternKernel, ScaleKernel
from gpytorch.means import ZeroMean
from hypothesis import given
from hypothesis import strategies as st

from gpvoc.extensions.critic.learning import regression
from gpvoc.extensions.critic.learning.basis import state_basis
from gpvoc.extensions.critic.learning.pairs import Steps
from gpvoc.extensions.critic.learning.regression import Regression
from gpvoc.extensions.critic.learning.state_space import StateSpace
from tests.problems import seeds


def space_of(rng, count, size):
    state = np.arange(count)
    steps = Steps(state, 0 * state, state[::-1], rng.normal(size=count), state < 0, 0 * state)
    return StateSpace(rng.normal(size=(count, size)), state >= 0, steps, size)


@given(seeds, st.integers(0, 3), st.sampled_from([4, 384]))
def test_the_weights_give_the_posterior_mean_of_the_exact_gp(seed, k, room):
    rng = np.random.default_rng(seed)
    space, cells = space_of(rng, 6, 2), np.sort(rng.permutation(18)[:12])
    basis, _ = state_basis(space, None, 3)
    traits, weights, targets = rng.normal(size=(3, k)), rng.random(12), rng.normal(size=12)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(regression, "TRAIT_WEIGHTS", room)
        found = basis @ Regression(basis, traits, 0.4, *np.divmod(cells, 3), weights)(targets).T

    shared, own = np.kron(basis, np.ones((3, 1))), np.kron(basis, np.eye(3))
    by_trait = np.kron(basis[:, : room // max(k, 1)], traits)
    x = torch.from_numpy(np.hstack([shared, own * 0.4**0.5, by_trait * 0.3**0.5]))
    mean = np.average(targets, weights=weights)
    y, noises = torch.tensor(targets - mean)[:, None], torch.tensor(0.4 / weights)[:, None]
    modules = {"covar_module": LinearKernel().initialize(variance=1.0), "mean_module": ZeroMean()}
    with validate_input_scaling(False):
        exact = SingleTaskGP(x[cells], y, noises, outcome_transform=None, **modules)
    expected = mean + exact.posterior(x).mean.detach().numpy().ravel()
    assert found.ravel() == pytest.approx(expected, abs=1e-6)


@given(seeds)
def test_with_every_state_an_inducing_point_the_kernel_is_the_users_plus_a_trend(seed):
    space, smooth = space_of(np.random.default_rng(seed), 12, 7), ScaleKernel(MaternKernel())
    basis, variance = state_basis(space, smooth.double(), 12)
    trend = 1 + space.positions @ space.positions.T
    expected = smooth(torch.from_numpy(space.features)).numpy()
    assert variance * (basis @ basis.T - trend) == pytest.approx(expected)
