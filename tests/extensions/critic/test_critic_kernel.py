import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.settings import validate_input_scaling
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.means import ZeroMean
from hypothesis import given
from hypothesis import strategies as st

from gpvoc.extensions.critic.learning import kernel
from gpvoc.extensions.critic.learning.kernel import StateKernel, StepKernel
from gpvoc.extensions.critic.learning.pairs import Steps
from gpvoc.extensions.critic.learning.regression import Regression
from gpvoc.extensions.critic.learning.state_space import StateSpace
from gpvoc.gp.columns import Columns
from gpvoc.gp.model import Model
from tests.problems import seeds


def space_of(rng, count, size):
    state = np.arange(count)
    steps = Steps(
        state, 0 * state, state[::-1], rng.normal(size=count), state, state < 0, 0 * state
    )
    return StateSpace(rng.normal(size=(count, size)), state >= 0, steps, size)


def every_pair(space, actions):
    return torch.tensor([[*row, action] for row in space.features for action in range(actions)])


@given(seeds, st.integers(0, 3), st.sampled_from([4, 384]))
def test_the_weights_give_the_posterior_mean_of_the_models_exact_gp(seed, k, room):
    rng = np.random.default_rng(seed)
    space, cells = space_of(rng, 6, 2), np.sort(rng.permutation(18)[:12])
    states = StateKernel(space, space.default_kernel(), 3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernel, "TRAIT_WEIGHTS", room)
        steps = StepKernel(states, rng.normal(size=(3, k)))
    model = Model.fixed(Columns.plain(3), ZeroMean(), steps, 0.4)
    basis = states.basis(torch.from_numpy(space.features)).numpy()
    weights, targets = rng.random(12), rng.normal(size=12)
    found = basis @ Regression(model, basis, *np.divmod(cells, 3), weights)(targets).T

    x, mean = every_pair(space, 3), np.average(targets, weights=weights)
    y, noises = torch.tensor(targets - mean)[:, None], torch.tensor(0.4 / weights)[:, None]
    modules = {"covar_module": model.kernel, "mean_module": model.mean_module}
    with validate_input_scaling(False):
        exact = SingleTaskGP(x[cells], y, noises, outcome_transform=None, **modules)
    assert found.ravel() == pytest.approx(mean + exact.posterior(x).mean.detach().numpy().ravel())


@given(seeds)
def test_with_every_state_an_inducing_point_the_kernel_is_the_users_plus_a_trend(seed):
    space, smooth = space_of(np.random.default_rng(seed), 12, 7), ScaleKernel(MaternKernel())
    x, states = torch.from_numpy(space.features), StateKernel(space, smooth.double(), 12)
    trend = 1 + space.positions @ space.positions.T
    assert states.variance * (states(x).numpy() - trend) == pytest.approx(smooth(x).numpy())


def test_two_steps_are_as_alike_as_their_states_times_their_actions():
    space = space_of(np.random.default_rng(0), 4, 2)
    states, traits = StateKernel(space, None, 0), np.array([[1.0], [1.0], [0.0]])
    steps, x = StepKernel(states, traits), every_pair(space, 3)
    actions = [[1.7, 1.3, 1], [1.3, 1.7, 1], [1, 1, 1.4]]
    expected = np.kron(states(torch.from_numpy(space.features)).numpy(), actions)
    assert steps(x).numpy() == pytest.approx(expected)
    assert steps(x, diag=True).numpy() == pytest.approx(expected.diagonal())
