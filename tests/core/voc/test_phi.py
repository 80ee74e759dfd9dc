import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import gpvoc
from gpvoc.core.voc import phi
from gpvoc.core.voc.shortlist import shortlist
from gpvoc.envs import BanditTree
from tests.problems import (
    after_rollouts,
    knowledge_of,
    moments,
    mover_values,
    random_problem,
    seeds,
)

Z = np.linspace(-9, 9, 36_001)
WEIGHTS = norm.pdf(Z) * (Z[1] - Z[0])


def brute_force_voc(search, root):
    mean, covariance, noise = moments(search)
    now = mover_values(search, root, mean).max()
    moves = covariance / np.sqrt(covariance.diagonal() + noise)[:, None]
    return [
        mover_values(search, root, mean[:, None] + np.outer(b, Z)).max(0) @ WEIGHTS - now
        for b in moves
    ]


@given(seeds, st.integers(1, 4), st.integers(0, 12), st.booleans(), st.booleans())
def test_voc_agrees_with_brute_force_integration(seed, depth, rollouts, stochastic, game):
    problem = random_problem(seed, stochastic=stochastic, game=game)
    prior = gpvoc.Prior(0.2, noise=0.3)
    search = after_rollouts(problem, 0, rollouts, policy="phi", depth=depth, prior=prior)
    assert search.voc().numpy() == pytest.approx(brute_force_voc(search, 0), abs=1e-6)


@given(seeds, st.integers(1, 6), st.integers(0, 40), st.booleans())
def test_bounding_finds_the_leaf_of_highest_voc(seed, height, rollouts, stochastic):
    tree = BanditTree(height, seed=seed, slip=0.25 * stochastic)
    prior = gpvoc.Prior(noise=0.3)
    search = after_rollouts(
        tree, tree.root, rollouts, policy="phi", depth=height + seed % 2, prior=prior
    )
    voc = search.voc().numpy()
    assert voc[search.leaves.index(search.ask()[0].leaf)] == pytest.approx(voc.max(), rel=1e-9)


@given(seeds, st.booleans())
def test_bounding_holds_with_rewards_discounts_and_terminals(seed, stochastic):
    problem = random_problem(seed, stochastic=stochastic, states=9)
    search = after_rollouts(problem, 0, 10, policy="phi", depth=3, prior=gpvoc.Prior(noise=0.3))
    voc, trials = search.voc().tolist(), search.ask()
    chosen = voc[search.leaves.index(trials[0].leaf)] if trials else 0.0
    assert chosen == pytest.approx(max(voc, default=0.0), rel=1e-9, abs=1e-15)


def test_ties_leave_no_false_kinks_in_the_log_voc():
    tree = BanditTree(seed=2)
    search = after_rollouts(
        tree, tree.root, 8, policy="phi", depth=7, prior=gpvoc.Prior(0.5, noise=0.3)
    )
    focus = knowledge_of(search).dense()
    scores = [phi.best_leaf(*focus[:3], only)[1] for only in np.diag(focus.gains())]
    assert np.exp(scores) == pytest.approx(search.voc().numpy(), abs=1e-9)


@given(seeds, st.booleans())
def test_a_shortlist_is_the_tree_with_the_other_leaves_fixed(seed, game):
    problem, rng = random_problem(seed, game=game, states=12), np.random.default_rng(seed)
    search = after_rollouts(problem, 0, 5, policy="uniform", depth=3, prior=gpvoc.Prior())
    means = search.belief.means.copy()
    if len(means) > 2:
        tree, kept = shortlist(knowledge_of(search).tree, means, np.ones(len(means)), 2, rng)
        means[kept] += rng.normal(size=2)
        assert phi.static_values(tree, means[kept]) == pytest.approx(mover_values(search, 0, means))
