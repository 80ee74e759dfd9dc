import numpy as np
import pytest
import scipy.stats

from gpvoc.extensions.designs.constraints.polytope import polytope_draws


def draws(weights, floors, ceilings, count=2000):
    return polytope_draws(*(np.array(a, float) for a in (weights, floors, ceilings)), count, 0)


@pytest.mark.parametrize(("width", "floor", "others"), [(2, 1, 1), (3, 1, 2), (3, -np.inf, 3)])
def test_draws_from_a_simplex_have_the_marginals_of_a_flat_dirichlet(width, floor, others):
    x = draws([[1] * width], [floor], [1])
    assert ((floor - 1e-9 <= x.sum(1)) & (x.sum(1) <= 1 + 1e-9)).all()
    for column in x.T:
        assert scipy.stats.kstest(column, scipy.stats.beta(1, others).cdf).statistic < 0.06


def test_a_single_point_is_found_and_an_empty_set_gives_none():
    assert draws([[1, 1], [1, -1]], [1, 0], [1, 0], 3) == pytest.approx(np.full((3, 2), 0.5))
    assert draws([[1, 1]], [3], [4]).shape == (0, 2)
