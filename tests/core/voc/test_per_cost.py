"""The VOC of a choice of computations, against conditioning on each result by brute force."""

import numpy as np
import pytest
from hypothesis import given, settings

from gpvoc.core.tree.backup import CHANCE, MAX, Edge, TreeBuilder
from gpvoc.core.voc.per_cost import log_voc_per_cost, with_loose_leaves
from gpvoc.core.voc.shortlist import DenseView
from tests.problems import seeds

SCORES = np.linspace(-8, 8, 4001)
CHANCES = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()
COSTS = np.repeat([1.0, 0.1], 4)


def slippery_tree():
    """Each of two actions leads to its own pair of arms, or else slips to the other pair."""
    builder = TreeBuilder(4)
    pairs = [builder.add(MAX, [Edge(arm), Edge(arm + 1)]) for arm in (0, 2)]
    odds = [[Edge(a, probability=0.75), Edge(b, probability=0.25)] for a, b in (pairs, pairs[::-1])]
    builder.add(MAX, [Edge(builder.add(CHANCE, edges)) for edges in odds])
    return builder.finish()


def action_values(arms):
    left, right = arms[..., :2].max(-1), arms[..., 2:4].max(-1)
    return np.stack([0.75 * left + 0.25 * right, 0.25 * left + 0.75 * right], -1)


def view_of(rng):
    root = rng.normal(size=(4, 4)) / 2
    covariance = np.kron([[1, 2], [2, 4]], root @ root.T) + np.diag(np.repeat([0, 0.5], 4))
    means = np.r_[0.3 * rng.normal(size=4), 50 + rng.normal(size=4)]
    tree = with_loose_leaves(slippery_tree(), 4)
    return DenseView(
        tree, means, covariance, np.repeat([0.1, 4], 4), np.ones(8, bool), np.arange(8)
    )


def slopes_of(view, leaf, count):
    """Return how the arms' means move with the sum of so many independent results like a leaf's."""
    spread = np.sqrt(view.covariance[leaf, leaf] + view.noise[leaf])
    return count**0.5 * view.covariance[leaf, :4] / spread


@settings(max_examples=10)
@given(seeds)
def test_static_value_for_cost_is_the_expected_rise_of_the_root_over_the_cost(seed):
    rng = np.random.default_rng(seed)
    view = view_of(rng)

    def voc(leaf, count):
        after = view.means[:4] + SCORES[:, None] * slopes_of(view, leaf, count)
        return CHANCES @ action_values(after).max(-1) - action_values(view.means).max()

    expected = [max(voc(leaf, n) / n for n in (1, 1 / COSTS[leaf])) for leaf in range(8)] / COSTS
    found = np.exp(log_voc_per_cost(view, COSTS, "phi", rng))
    assert found == pytest.approx(expected, rel=1e-3, abs=1e-5)


@pytest.mark.parametrize("value", ["psi", "linear psi"])
def test_dynamic_value_for_cost_is_close_to_that_of_nested_draws(value):
    rng = np.random.default_rng(3)
    view = view_of(rng)

    def voc(leaf):
        slopes = slopes_of(view, leaf, 1)
        left = view.covariance[:4, :4] - np.outer(slopes, slopes)
        draws = rng.multivariate_normal(view.means[:4], left, 4000)
        dynamic = action_values(draws + SCORES[::100, None, None] * slopes).mean(axis=1)
        chances = CHANCES[::100] / CHANCES[::100].sum()
        return chances @ dynamic.max(-1) - (chances @ dynamic).max()

    expected = list(map(voc, range(8))) / COSTS
    assert expected.argmax() >= 4
    found = np.mean([np.exp(log_voc_per_cost(view, COSTS, value, rng)) for _ in range(40)], axis=0)
    assert found.argmax() == expected.argmax()
    assert found[4:] == pytest.approx(expected[4:], abs=0.15 * expected.max())
