import numpy as np
import pytest
from hypothesis import given
from scipy.optimize import approx_fprime
from scipy.stats import multivariate_normal

import gpvoc
from gpvoc.envs import BanditTree, ChoiceTree
from gpvoc.gp import learning, likelihood
from gpvoc.gp.evidence import pool
from gpvoc.gp.layout import Layout
from tests.problems import Arms, after_rollouts, seeds


@given(seeds)
def test_the_compiled_likelihood_is_that_of_the_single_returns(seed):
    rng = np.random.default_rng(seed)
    layout = Layout(rng.normal(size=(8, 3)), rng.integers(2, size=(8, 2)), smooth=True, direct=True)
    leaves, returns = rng.integers(8, size=20), rng.normal(size=20)
    seen, evidence, _ = pool(leaves[:, None], returns)
    sample = likelihood.sample_of(layout, seen[:, 0].astype(np.int64), evidence)

    def plain(scores):
        learnt = learning.Hyperparameters(logs=sample.centres + sample.widths * scores)
        prior = learning.LearntPrior(learnt, layout, np.zeros(8))
        covariance = prior.block(leaves, leaves) + np.diag(prior.noise[leaves])
        return scores @ scores / 2 - multivariate_normal(cov=covariance).logpdf(returns)

    scores = rng.normal(size=9) / 2
    loss, gradient = likelihood.loss_and_gradient(scores, sample)
    assert loss + np.log(evidence.counts).sum() / 2 + 10 * np.log(2 * np.pi) == pytest.approx(
        plain(scores)
    )
    assert gradient == pytest.approx(approx_fprime(scores, plain, 1e-5), rel=1e-3, abs=1e-3)


def test_the_noise_is_learnt():
    search = after_rollouts(BanditTree(4), (0, 0), 300, policy="uniform")
    assert search.belief.noise[0].item() == pytest.approx(0.1, rel=0.25)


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


def test_a_failed_refit_keeps_the_last_good_prior_and_warns(monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError("singular")

    planner = gpvoc.Planner(Arms(), depth=1)
    search = after_rollouts(planner.problem, "root", 10, depth=1)
    noise = search.belief.noise.tolist()
    monkeypatch.setattr(learning, "posterior_mode", fail)
    with pytest.warns(gpvoc.GpvocWarning, match="keeping the last good"):
        assert planner.plan(search, 30).rollouts == 30
    assert search.belief.noise.tolist() == noise
