import numpy as np
import pytest
from hypothesis import given

from gpvoc.gp.rounds import RoundResults, Rounds
from tests.problems import seeds


def results_of(seed, size=16):
    rng = np.random.default_rng(seed)
    actions, rounds = rng.integers(3, size=size), rng.integers(5, size=size)
    values = actions + 3 * rng.normal(size=5)[rounds] + rng.normal(size=size)
    return RoundResults(values, actions, rounds)


@given(seeds)
def test_the_estimates_are_generalised_least_squares_under_the_full_covariance(seed):
    values, actions, rounds = results = results_of(seed)
    table = Rounds(results)
    found = table.estimates(table.residual)
    design = 1.0 * (actions[:, None] == table.tried)
    errors = found.shared * (rounds[:, None] == rounds) + found.own * np.eye(len(values))
    weighted = np.linalg.solve(errors, design).T
    covariance = np.linalg.inv(weighted @ design)
    assert found.covariance == pytest.approx(covariance, abs=1e-9)
    assert found.values == pytest.approx(covariance @ weighted @ values)


@given(seeds)
def test_the_sums_of_squares_are_those_of_two_nested_regressions(seed):
    values, actions, rounds = results = results_of(seed)

    def left_by(design):
        fitted, _, rank, _ = np.linalg.lstsq(design, values)
        return np.array([np.sum((values - design @ fitted) ** 2), len(values) - rank])

    by_rounds = left_by(np.eye(5)[rounds])
    by_both = left_by(np.hstack([np.eye(5)[rounds], np.eye(3)[actions]]))
    assert Rounds(results).residual == pytest.approx(by_both, abs=1e-9)
    assert Rounds(results).between == pytest.approx(by_rounds - by_both, abs=1e-9)
