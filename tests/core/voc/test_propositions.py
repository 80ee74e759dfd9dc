"""Propositions 1 to 5 of the paper."""

import numpy as np
import pytest

import gpvoc
from gpvoc.core.tree.backup import MAX, Edge, TreeBuilder
from gpvoc.core.voc import definitions
from gpvoc.core.voc.shortlist import DenseView
from gpvoc.envs import BanditTree
from tests.problems import after_rollouts, knowledge_of, moments

TREES = [0, 1, 2]


def view_of(tree, means, covariance, noise):
    leaves = np.arange(len(means))
    return DenseView(tree, means, covariance, noise, leaves >= 0, leaves)


def search_and_state(seed, policy="phi"):
    tree = BanditTree(3, seed=seed)
    search = after_rollouts(
        tree, tree.root, 2, policy=policy, depth=2, prior=gpvoc.Prior(noise=0.5)
    )
    return search, view_of(knowledge_of(search).tree, *moments(search))


def rng():
    return np.random.default_rng(0)


def expected(state, leaves, value):
    return definitions.values_after(state, leaves, value, rng()).mean(axis=1)


@pytest.mark.parametrize("seed", TREES)
def test_1_static_and_dynamic_values_bound_the_value_after_any_computations(seed):
    _, state = search_and_state(seed)
    static, dynamic = expected(state, [], "phi"), expected(state, [], "psi")
    between = expected(state, [0, 3, 3], "phi")
    assert (static < between).all()
    assert (between < dynamic).all()
    everything = state._replace(noise=np.zeros(4))
    assert expected(everything, range(4), "phi") == pytest.approx(dynamic, abs=0.01)


@pytest.mark.parametrize("value", ["phi", "psi"])
def test_2_voc_is_the_expected_fall_in_bayesian_simple_regret(value):
    search, state = search_and_state(1, value)
    results = np.linspace(-4, 4, 41)
    weights = np.exp(-(results**2) / 2) / np.exp(-(results**2) / 2).sum()
    for leaf, voc in enumerate(search.voc().tolist()):
        move = state.covariance[leaf] / np.sqrt(state.covariance[leaf, leaf] + state.noise[leaf])
        covariance = state.covariance - np.outer(move, move)
        futures = [
            state._replace(means=state.means + z * move, covariance=covariance) for z in results
        ]
        after = weights @ [
            definitions.bayesian_simple_regret(future, value, rng()) for future in futures
        ]
        assert search.regret(value) - after == pytest.approx(voc, abs=6e-3)


@pytest.mark.parametrize("policy", ["phi", "psi", "psi-ross"])
@pytest.mark.parametrize("seed", TREES)
def test_3_greedy_policies_find_the_optimal_action(policy, seed):
    tree = BanditTree(2, seed=seed)
    planner = gpvoc.Planner(tree, policy, depth=3, prior=gpvoc.Prior.independent(2, 4, 0.1))
    values = tree.optimal_values()
    assert planner.plan(tree.root, 600).action == max(values, key=values.get)


def test_4_voc_prime_stops_early_where_voc_does_not():
    builder = TreeBuilder(3)
    left = builder.add(MAX, [Edge(0), Edge(1)])
    builder.add(MAX, [Edge(left), Edge(2)])
    # Either left leaf keeps the left action ahead of the certain one, whatever the other says.
    state = view_of(builder.finish(), np.array([1.0, 1, 0]), np.diag([4.0, 4, 0]), np.ones(3))

    def voc(leaves, prime):
        return definitions.value_of_computation(state, leaves, "phi", prime, rng())

    assert [voc([leaf], prime=True) for leaf in range(3)] == [0, 0, 0]
    assert voc([0], prime=False) == pytest.approx(4 / 5**0.5 * 0.39894, rel=0.03)
    assert voc([0, 1], prime=True) > 0.02


@pytest.mark.parametrize("seed", TREES)
def test_5_voc_prime_equals_voc_for_dynamic_values(seed):
    search, state = search_and_state(seed, "psi")
    leaves = [0, 2, 2]
    by_definition = definitions.values_after(state, leaves, "psi", rng()).max(axis=0).mean()
    by_definition -= expected(state, [], "psi").max()
    assert search.value_of(leaves, "psi", prime=True) == pytest.approx(by_definition, abs=0.015)


def test_a_sequence_of_one_has_the_exact_voc_and_a_longer_one_has_more():
    search, _ = search_and_state(0)
    assert search.value_of([1]) == pytest.approx(search.voc().tolist()[1], rel=0.06)
    assert search.value_of([1, 1, 2]) > search.value_of([1]) > search.value_of([]) == 0
