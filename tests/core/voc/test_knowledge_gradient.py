import mpmath
import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.utils.sampling import manual_seed

import gpvoc
from gpvoc.envs import BanditTree
from tests.problems import after_rollouts

GRID = torch.linspace(0, 1, 15, dtype=torch.float64)[:, None]


@pytest.fixture(params=["learnt noise", "fixed noise"])
def model(request):
    x = torch.tensor([[0.05], [0.3], [0.55], [0.9]], dtype=torch.float64)
    y = 20 + 5 * torch.sin(6 * x)
    noise = torch.full_like(y, 0.5) if request.param == "fixed noise" else None
    return SingleTaskGP(x, y, noise, input_transform=Normalize(1, bounds=GRID[[0, -1]])).eval()


def test_it_gives_the_published_values():
    covariance = np.diag(np.array([18.0, 12, 25, 12, 16]) ** 2)
    values = gpvoc.knowledge_gradient([20, 22, 24, 26, 28], covariance, 0.04)
    assert values.tolist() == pytest.approx([3.878, 2.373, 8.101, 3.853, 5.432], abs=1e-3)


@pytest.mark.parametrize("gap", [1, 11, 13, 29, 31, 500, 1e5])
def test_logarithms_stay_exact_where_the_values_underflow(gap):
    with mpmath.workdps(60):
        expected = float(mpmath.log(mpmath.npdf(gap) - gap * mpmath.ncdf(-gap)))
    values = gpvoc.knowledge_gradient([0, gap], np.eye(2), 0.0, log=True)
    assert values.tolist() == pytest.approx([expected] * 2, rel=1e-10)


def test_certain_and_duplicate_alternatives_are_worth_nothing():
    assert gpvoc.knowledge_gradient([0, 1], np.zeros((2, 2)), 0).tolist() == [0, 0]
    assert gpvoc.knowledge_gradient([1, 1], np.ones((2, 2)), 1).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, np.nan], np.eye(2), 1), "mean has nan in row 1"),
        (([0, 1], np.eye(3), 1), "got shapes"),
        (([0, 1], np.eye(2), -1), "negative"),
    ],
)
def test_bad_arrays_are_named(arguments, message):
    with pytest.raises(gpvoc.DataError, match=message):
        gpvoc.knowledge_gradient(*arguments)


@torch.no_grad()
def test_the_acquisition_agrees_with_botorch_fantasies(model):
    candidate = torch.tensor([[0.2]], dtype=torch.float64)
    z = torch.special.ndtri((torch.arange(4000, dtype=torch.float64) + 0.5) / 4000)
    noisy = model.posterior(candidate, observation_noise=True)
    results = noisy.mean + noisy.variance.sqrt() * z[:, None, None]
    fixed = "Fixed" in type(model.likelihood).__name__
    noise = {"noise": model.likelihood.noise[:1].expand(4000, 1, 1)} if fixed else {}
    fantasy = model.condition_on_observations(candidate.expand(4000, 1, 1), results, **noise)
    expected = fantasy.posterior(GRID).mean.amax(-2).mean() - model.posterior(GRID).mean.max()
    value = gpvoc.DiscreteKnowledgeGradient(model, GRID)(candidate[None])
    assert value.item() == pytest.approx(expected.item(), rel=5e-3)


def test_the_acquisition_has_the_right_gradient(model):
    acquisition = gpvoc.DiscreteKnowledgeGradient(model, GRID)
    acquisition.set_X_pending(GRID[3:4])
    x = torch.tensor([[[0.13]], [[0.41]]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(acquisition, x)


def test_botorch_optimises_the_acquisition(model):
    acquisition = gpvoc.DiscreteKnowledgeGradient(model, GRID)
    values = acquisition(GRID[:, None])
    batch, gains = optimize_acqf_discrete(acquisition, 3, GRID, max_batch_size=4, unique=False)
    assert batch[0] == GRID[values.argmax()]
    assert gains[1] < gains[0]
    with manual_seed(0):  # its restarts are drawn from torch's global generator
        _, best = optimize_acqf(acquisition, GRID[[0, -1]], q=1, num_restarts=8, raw_samples=32)
    assert best >= values.max() - 1e-6


def test_the_planner_and_the_acquisition_agree_on_a_deterministic_tree():
    tree = BanditTree(3, slip=0)
    search = after_rollouts(tree, tree.root, 9, policy="phi", depth=3, prior=gpvoc.Prior(noise=0.2))
    acquisition = gpvoc.DiscreteKnowledgeGradient(search.model, search.features)
    assert acquisition(search.features[:, None]).tolist() == pytest.approx(search.voc().tolist())


def test_a_batch_is_worth_its_points_together_and_other_posteriors_are_refused():
    from botorch.exceptions import UnsupportedError
    from botorch.models import SingleTaskGP
    from botorch.models.transforms.outcome import Log

    x, y = (
        torch.linspace(0, 1, 6).double()[:, None],
        torch.tensor([[1.0, 3, 2, 3, 1, 2]]).double().T,
    )
    model = SingleTaskGP(x, y, torch.ones_like(y)).eval()
    twice = gpvoc.DiscreteKnowledgeGradient(model, x, noise=1.0)(x[[1, 1]][None])
    once = gpvoc.DiscreteKnowledgeGradient(model, x, noise=0.5)(x[[1]][None])
    assert twice.item() == pytest.approx(once.item(), rel=0.03)
    with pytest.raises(UnsupportedError), pytest.warns(Warning, match="standardized"):
        gpvoc.DiscreteKnowledgeGradient(SingleTaskGP(x, y, outcome_transform=Log()).eval(), x)(
            x[:, None]
        )
