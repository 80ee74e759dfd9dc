import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import gpvoc
from gpvoc.core.voc import clark, psi
from gpvoc.envs import BanditTree
from tests.problems import (
    Arms,
    after_rollouts,
    knowledge_of,
    moments,
    mover_values,
    random_problem,
    seeds,
)

PRIOR = gpvoc.Prior(noise=0.3)


def sample(search, count=200_000):
    mean, covariance, _ = moments(search)
    return np.random.default_rng(1).multivariate_normal(mean, covariance, count, method="eigh").T


def nested_voc(search, root, leaf):
    """Draws afresh from each fantasy posterior, without Matheron's rule."""
    mean, covariance, noise = moments(search)
    move = covariance[leaf] / np.sqrt(covariance[leaf, leaf] + noise[leaf])
    rest = (
        np.random.default_rng(2)
        .multivariate_normal(0 * mean, covariance - np.outer(move, move), 3000, method="eigh")
        .T
    )
    rest = np.hstack([rest, -rest])
    results = norm.ppf((np.arange(100) + 0.5) / 100)
    after = np.array(
        [mover_values(search, root, rest + (mean + z * move)[:, None]).mean(1) for z in results]
    )
    return after.max(1).mean() - after.mean(0).max()


@pytest.mark.parametrize("game", [False, True])
@pytest.mark.parametrize("seed", [1, 4, 5])
def test_voc_agrees_with_nested_sampling(seed, game):
    search = after_rollouts(
        random_problem(seed, game=game), 0, 2, policy="psi", depth=2, prior=PRIOR
    )
    expected = [nested_voc(search, 0, leaf) for leaf in range(len(search.leaves))]
    assert search.voc().tolist() == pytest.approx(expected, rel=0.12, abs=3e-3)
    assert search.voc().min() >= 0


def test_at_depth_one_voc_is_the_knowledge_gradient():
    search = after_rollouts(Arms(), "root", 4, policy="psi", depth=1, prior=PRIOR)
    expected = gpvoc.knowledge_gradient(*moments(search)).tolist()
    assert search.voc().tolist() == pytest.approx(expected, rel=0.01, abs=2e-5)


@settings(max_examples=10)
@given(seeds, st.booleans())
def test_values_and_probabilities_agree_with_sampling(seed, game):
    problem = random_problem(seed, game=game)
    search = after_rollouts(problem, 0, 6, policy="psi", depth=3, prior=PRIOR)
    if search.leaves:
        truth, decision = mover_values(search, 0, sample(search, 40_000)), search.decision()
        sign = -1 if problem.player(0) else 1
        assert list(decision.values.values()) == pytest.approx(sign * truth.mean(1), abs=0.03)
        assert list(decision.prob_best.values()) == pytest.approx(
            psi.probability_best(truth), abs=0.04
        )


@pytest.mark.parametrize("kind", ["bandit tree", "game", "wide"])
def test_moment_matching_is_close_to_sampling(kind):
    problem, root, depth = {
        "bandit tree": (BanditTree(5), (0, 0), 6),
        "game": (random_problem(4, game=True), 0, 3),
        "wide": (random_problem(7, states=14), 0, 4),
    }[kind]
    search = after_rollouts(problem, root, 10, policy="uniform", depth=depth, prior=PRIOR)
    draws = sample(search)
    truth = mover_values(search, root, draws)
    values, covariances = clark.linearise(*knowledge_of(search).dense()[:3])
    assert values == pytest.approx(truth.mean(1), abs=0.02)
    assert covariances == pytest.approx(np.cov(draws, truth)[: len(draws), len(draws) :], abs=0.03)


def test_clark_gives_the_moments_of_one_maximum():
    search = after_rollouts(
        Arms((0, 1)), "root", 3, policy="uniform", depth=1, prior=gpvoc.Prior.independent()
    )
    best = sample(search).max(0)
    means, variances = clark.independent_back_up(
        knowledge_of(search).tree, search.belief.means, search.belief.variances
    )
    assert (means[-1], variances[-1]) == pytest.approx((best.mean(), best.var()), abs=5e-3)
