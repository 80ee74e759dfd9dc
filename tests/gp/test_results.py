import numpy as np
import pytest
import scipy.stats
from hypothesis import given

from gpvoc.gp.data import Inputs
from gpvoc.gp.luck import RoundTable
from gpvoc.gp.results import Reading, Results, training_data
from gpvoc.gp.scatter import TAIL_FREEDOM, shrunk_variances, tail_variances
from tests.problems import seeds


def rows_of(readings, sign=0):
    results = Results.of(readings)
    leaves = np.unique(results.leaves)
    return training_data(results, Inputs.of(np.zeros((len(leaves), 0)), leaves), False, sign)


def in_rounds(rng, loadings, noises, counts):
    luck = rng.normal(size=max(counts))
    return [
        (leaf, Reading(leaf + loading * luck[k] + noise * rng.normal(), None, k))
        for leaf, (loading, noise, count) in enumerate(zip(loadings, noises, counts, strict=True))
        for k in range(count)
    ]


@given(seeds)
def test_given_the_loadings_luck_is_taken_out_by_generalised_least_squares(seed):
    rng = np.random.default_rng(seed)
    loadings, noises = rng.normal(2, 1, 4), rng.uniform(0.2, 2, 4)
    results = Results.of(in_rounds(rng, loadings, noises**0.5, [1, *rng.integers(2, 7, 3)]))
    leaves, values, _, rounds, _ = results
    pooled = results.pooled(4)
    table = RoundTable(leaves, rounds.astype(int), values, pooled)

    shared = np.outer(loadings[leaves], loadings[leaves]) * (rounds[:, None] == rounds)
    design = np.eye(4)[leaves]
    weighted = np.linalg.solve(shared + np.diag(noises[leaves]), design).T
    covariance = np.linalg.inv(weighted @ design)

    luck = table._factors(loadings, noises)[0][rounds.astype(int)]
    estimates = np.bincount(leaves, values - loadings[leaves] * luck) / pooled.counts
    errors = table._shared_errors(loadings, noises)
    assert estimates == pytest.approx(covariance @ weighted @ values)
    assert np.diag(noises / pooled.counts) + errors @ errors.T == pytest.approx(
        covariance, abs=1e-5
    )


@pytest.mark.parametrize("loadings", [(0, 0, 0, 0), (3, 3, 3, 3), (4, 3, 2, 0)])
def test_how_much_luck_each_leaf_shares_is_learnt(loadings):
    rows = rows_of(in_rounds(np.random.default_rng(0), loadings, [1] * 4, [400] * 4))
    shared = 400 * rows.inputs.loadings @ rows.inputs.loadings.T
    assert shared == pytest.approx(np.outer(loadings, loadings), rel=0.25, abs=0.6)
    assert (shared.diagonal() + rows.targets.squares / 399) == pytest.approx(
        np.square(loadings) + 1, rel=0.25
    )


def test_variances_are_pooled_if_they_look_even_and_kept_apart_if_they_do_not():
    scatter, freedom = np.random.default_rng(0).chisquare(5, 30), np.full(30, 5.0)
    even = shrunk_variances(scatter, freedom).each
    assert np.abs(np.log(even)).mean() < np.abs(np.log(scatter / 5)).mean() / 2
    truth = np.geomspace(0.01, 100, 30)
    assert np.corrcoef(np.log([shrunk_variances(truth * scatter, freedom).each, truth]))[0, 1] > 0.9


@given(seeds)
def test_a_widened_normal_has_fallen_as_far_as_students_t(seed):
    distance, variance, freedom = np.random.default_rng(seed).uniform(0.5, 9, (3, 1))
    widened = variance + tail_variances(distance, variance, freedom)
    k = freedom + TAIL_FREEDOM
    t = scipy.stats.t(k - 1, scale=np.sqrt(variance * k / (k - 1)))
    normal = scipy.stats.norm(scale=widened**0.5)
    assert normal.logpdf(distance) - normal.logpdf(0) == pytest.approx(
        t.logpdf(distance) - t.logpdf(0)
    )


def test_stated_errors_weigh_their_results():
    rows = rows_of([(0, Reading(10, 1)), (0, Reading(11, 4)), (1, Reading(3, 0))])
    assert rows.targets.mean == pytest.approx([10.2, 3])
    assert rows.noise.errors() == pytest.approx([0.8**0.5, 0], abs=1e-9)


def test_errors_that_the_scatter_belies_are_widened():
    values = np.random.default_rng(0).normal(0, 5, 100)
    rows = rows_of([(0, Reading(value, 0.01)) for value in values])
    assert rows.noise.errors() == pytest.approx([scipy.stats.sem(values)])


def test_a_rough_result_neither_spoils_precise_ones_nor_hides_their_scatter():
    rows = rows_of([(0, Reading(141, 0.09)), (1, Reading(143, 0.09)), (0, Reading(200, 1600))])
    assert rows.noise.errors() == pytest.approx([0.3, 0.3], rel=1e-3)
    belied = [(0, Reading(value, 1e-4)) for value in (-1, 1) * 8]
    assert rows_of([*belied, (0, Reading(0, 1600))]).noise.errors() == pytest.approx(
        [0.25], rel=0.05
    )


def test_a_lone_plain_result_is_as_rough_as_the_stated_ones():
    rows = rows_of([(0, Reading(1, 4)), (1, Reading(2, 4)), (2, Reading(2.1))])
    assert rows.noise.errors() == pytest.approx([2, 2, 2])


def test_passes_in_a_row_are_not_taken_for_exact():
    rows = rows_of([(0, Reading(1.0))] * 20 + [(1, Reading(float(k % 2))) for k in range(20)])
    assert 0.01 < rows.noise.errors()[0] < rows.noise.errors()[1]
