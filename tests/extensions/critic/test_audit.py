import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpvoc.extensions.critic.audit import Audit, checked
from gpvoc.extensions.critic.belief import of_guesses
from gpvoc.gp.rounds import RoundResults, Rounds
from tests.problems import seeds


def returns_of(truth, rounds, rng):
    actions, numbers = np.tile(np.arange(len(truth)), rounds), np.repeat(range(rounds), len(truth))
    luck = 3 * rng.normal(size=rounds)[numbers]
    return RoundResults(truth[actions] + luck + rng.normal(size=len(actions)), actions, numbers)


@given(seeds, st.sampled_from([(1, 1, 1, 1), (0, 1, 0.5, 1)]))
def test_the_belief_is_the_posterior_under_the_full_covariance(seed, continuation):
    rng = np.random.default_rng(seed)
    means, continuation = rng.normal(size=4), np.array(continuation, float)
    values, actions, rounds = returns = returns_of(3 * rng.normal(size=3), 5, rng)
    found, audit = checked(
        of_guesses(means, 0.5), returns, 0.0, Audit(), 0.8, continuation=continuation
    )

    table = Rounds(returns._replace(values=values - means[actions]))
    misses, _, own, shared = table.estimates(audit.noise)
    prior = (0.5 + max(audit.error_variance(own), 1e-4 * own)) * np.eye(4)
    (common,) = np.linalg.lstsq(continuation[:3, None], misses)[0]
    centre = means + common * continuation.all()
    prior += (table.variance + common**2 * (not continuation.all())) * np.outer(
        continuation, continuation
    )
    joint = (
        prior[np.ix_(actions, actions)] + shared * (rounds[:, None] == rounds) + own * np.eye(15)
    )
    gain = prior[:, actions] @ np.linalg.inv(joint)
    assert found.belief.means == pytest.approx(centre + gain @ (values - centre[actions]), abs=1e-5)
    assert found.belief.whole() == pytest.approx(prior - gain @ prior[actions], abs=1e-5)


@pytest.mark.parametrize("error", [0.0, 2.0])
def test_over_many_moves_the_audit_finds_the_variance_of_the_critics_errors(error):
    rng, audit = np.random.default_rng(0), Audit()
    for _ in range(200):
        returns = returns_of(error * rng.normal(size=4), 3, rng)
        audit = checked(of_guesses(np.zeros(4), 1e-6), returns, 0.0, audit, 1.0)[1]
    assert audit.noise.squares / audit.noise.freedom == pytest.approx(1, abs=0.1)
    assert audit.error_variance(1.0) == pytest.approx(error**2, rel=0.2, abs=0.02)


def test_enough_returns_overrule_a_critic_that_is_sure_and_wrong():
    truth = np.array([0.0, 1.0])
    returns = returns_of(truth, 2000, np.random.default_rng(0))
    belief = checked(of_guesses(np.array([50.0, 0.0]), 1e-9), returns, 0.0, Audit(), 0.8)[0].belief
    assert belief.means == pytest.approx(truth, abs=0.2)


def test_the_returns_of_a_policy_that_loses_much_do_not_count_against_the_critic():
    returns = returns_of(np.array([0.0, 3.0]), 50, np.random.default_rng(0))
    prior = of_guesses(np.array([1.0, 0.0]), 0.1)
    poor, good = (checked(prior, returns, loss, Audit(), 0.8)[0].belief for loss in (20.0, 0.0))
    assert (poor.means.argmax(), good.means.argmax()) == (0, 1)
