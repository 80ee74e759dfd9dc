import numpy as np
import pytest
from gpytorch import kernels

import gpvoc
from gpvoc.envs import BanditTree, ChoiceTree
from gpvoc.gp.columns import Column, Columns
from gpvoc.gp.data import Inputs, TrainingData, Units, pool
from gpvoc.gp.kernels import Effect
from gpvoc.gp.model import Hyperprior
from gpvoc.gp.process import Process, log_likelihood
from gpvoc.gp.sampling import metropolis
from gpvoc.gp.spec import ModelSpec
from tests.problems import Arms, after_rollouts


def data_of(x, y, exact=False):
    points, targets, _ = pool(x, y)
    return TrainingData(Inputs.of(points, np.arange(len(points))), targets, exact)


def default_learner(columns, seed=0, distinct=0):
    return ModelSpec().learner(columns, Hyperprior(), None, seed, distinct)


def test_the_chains_sample_the_posterior_that_importance_weights_give():
    rng = np.random.default_rng(0)
    x = np.repeat(rng.random((4, 1)), 2, axis=0)
    data = data_of(x, np.sin(5 * x[:, 0]) + 0.5 * rng.normal(size=8))
    model = default_learner(Columns.plain(1)).model.trained_on(data)

    def density(scores):
        return log_likelihood(model.with_scores(scores))

    draws = rng.normal(size=(40_000, len(model.scores)))
    expected = np.average(draws, axis=0, weights=np.exp(density(draws)))
    chances = np.full(len(model.scores), 0.6)
    walk, _ = metropolis(density, draws[:100], density(draws[:100]), chances, 800, rng)
    assert np.abs(expected).max() > 0.4
    assert walk[200:].mean(axis=(0, 1)) == pytest.approx(expected, abs=0.15)


def test_particles_follow_the_posterior_as_results_come_one_by_one():
    rng = np.random.default_rng(1)
    x = rng.random((14, 1))
    y = np.sin(9 * x[:, 0]) + 0.1 * rng.normal(size=14)
    found = []
    for seed in range(12):
        learner = default_learner(Columns.plain(1), seed)
        for count in range(2, 15):
            learner = learner.updated(data_of(x[:count], y[:count]))
        found.append(learner.ensemble(16).scores)
    draws = rng.normal(size=(40_000, len(learner.model.scores)))
    weights = np.exp(log_likelihood(learner.model.trained_on(data_of(x, y)).with_scores(draws)))
    expected = np.average(draws, axis=0, weights=weights)
    assert np.abs(expected).max() > 0.5
    assert np.vstack(found).mean(axis=0) == pytest.approx(expected, abs=0.3)


def test_a_single_hyperparameter_is_learnt_without_chains():
    learner = ModelSpec().learner(
        Columns([]), Hyperprior(0.0, [Effect(0.0)], (0.3, 1.5), 0.0), None
    )
    y = np.random.default_rng(0).normal(0, 2, 50)
    data = data_of(np.arange(50.0)[:, None], y)
    model = learner.in_units(Units()).learnt(data, 0).model
    assert Process(model, data).noise[0] == pytest.approx(np.mean(y**2), rel=0.2)


def test_neighbouring_sizes_are_learnt_to_be_unlike_only_where_they_are():
    rng, sizes = np.random.default_rng(0), Column.ranking(range(16))
    x, quirks = rng.integers(16, size=(80, 2)), rng.normal(size=16)
    y = quirks[x[:, 0]] * np.cos(x[:, 1] / 6) + x[:, 1] / 8
    learner = default_learner(Columns([sizes, sizes, Column()]), distinct=np.inf)
    data = data_of(np.c_[x / 15, np.zeros(80)], y, exact=True)
    rough, smooth, continuous = (
        learner.updated(data).learnt(data).model.covar_module.factors().jumps[0]
    )
    assert rough > 100 * smooth > continuous == 0


@pytest.mark.parametrize(("before", "after"), [(3, 9), (9, 3)])
def test_a_learner_inherits_chains_from_a_kernel_with_other_jumps(before, after):
    def learner(levels):
        return default_learner(Columns([Column.ranking(range(levels))]), distinct=99)

    data = data_of(np.array([[0.0], [0.5], [1.0]]), np.array([0.0, 2.0, 1.0]))
    heir = learner(after).after(learner(before).updated(data)).updated(data)
    assert (heir.model.covar_module.factors().jumps.item() > 0) == (after == 9)


def test_the_noise_is_learnt():
    search = after_rollouts(BanditTree(4), (0, 0), 300, policy="uniform")
    assert search.prior.noise == pytest.approx(0.1, rel=0.25)


@pytest.mark.parametrize("policy", [None, "uct"])
@pytest.mark.parametrize(("factor", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e6)])
def test_the_units_of_the_payoffs_do_not_matter(factor, shift, policy):
    def search(factor, shift):
        arms = Arms(np.random.default_rng(0).normal(size=12) * factor + shift, 0.5 * factor)
        arms.features = lambda arm: [arm**1.5]
        decision = gpvoc.Planner(arms, policy).plan("root", 40)
        return arms.pulls, decision.action

    assert search(factor, shift) == search(1, 0)


@pytest.mark.parametrize("level", [0.0, 1e6])
def test_equal_first_returns_do_not_end_the_search(level):
    needle = Arms(level + np.eye(40)[17], noise=0)
    assert gpvoc.Planner(needle).plan("root", 60, cost=0.01).action == 17


def test_options_that_span_orders_of_magnitude_are_compared_by_their_logarithms():
    rates = np.geomspace(1e-7, 1, 57)
    tree = ChoiceTree({"rate": rates}, lambda design: -((np.log10(design["rate"]) + 5) ** 2))
    assert gpvoc.Planner(tree).plan((), 10).action == pytest.approx(1e-5, rel=0.4)


def test_hyperparameters_at_which_a_kernel_breaks_down_are_passed_over():
    class Brittle(kernels.RBFKernel):
        def forward(self, x1, x2, **options):
            return super().forward(x1, x2, **options) * (1 if self.lengthscale < 2 else np.nan)

    arms = Arms(np.arange(6.0), noise=0.01)
    arms.features = lambda arm: [arm]
    search = after_rollouts(arms, "root", 30, depth=1, kernel=Brittle())
    assert search.decision().action == 5
    assert search.prior.kernel.base_kernel.lengthscale < 2
