import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csc_array

from gpvoc.extensions.critic import belief
from gpvoc.extensions.critic.audit import Audit, audited_belief
from gpvoc.extensions.critic.belief import ActionPrior, independent_prior
from gpvoc.gp.rounds import RoundResults, Rounds
from tests.problems import Table, after_rollouts, frontier_of, seeds


def returns_of(truth, rounds, rng):
    actions, numbers = np.tile(np.arange(len(truth)), rounds), np.repeat(range(rounds), len(truth))
    luck = 3 * rng.normal(size=rounds)[numbers]
    return RoundResults(truth[actions] + luck + rng.normal(size=len(actions)), actions, numbers)


@given(seeds, st.sampled_from([(1, 1, 1, 1), (0, 1, 0.5, 1)]), st.sampled_from([0.0, 0.7]))
def test_the_belief_is_the_posterior_of_the_models_equations(seed, continuation, suboptimality):
    rng = np.random.default_rng(seed)
    means, goes_on = rng.normal(size=4), np.array(continuation, float)
    variances, loadings = 0.1 + rng.random(4), rng.normal(size=(4, 2))
    values, actions, rounds = returns = returns_of(3 * rng.normal(size=3), 5, rng)
    critic = ActionPrior(means, variances, loadings, goes_on, 1.0)
    found, audit = audited_belief(critic, returns, suboptimality, Audit(), 0.8)

    losses = (suboptimality * goes_on / goes_on[:3].mean())[actions]
    residuals = values - means[actions] + losses
    table = Rounds(returns._replace(values=residuals))
    misses, _, noise, luck = table.estimates(audit.noise)
    (common,) = np.linalg.lstsq(goes_on[:3, None], misses)[0]
    shared = max(common**2 - suboptimality**2, 0) + residuals.var() / 15
    prior = np.diag(variances + audit.unforeseen_variance(noise)) + loadings @ loadings.T
    prior += shared * np.outer(goes_on, goes_on)
    joint = prior[np.ix_(actions, actions)] + noise * np.eye(15)
    joint += luck * (rounds[:, None] == rounds)
    joint += np.outer(losses, losses) * (1 + noise / (noise + luck) * (actions[:, None] == actions))
    gain = prior[:, actions] @ np.linalg.inv(joint)
    assert found.belief.means == pytest.approx(means + gain @ residuals, abs=1e-5)
    assert found.belief.whole() == pytest.approx(prior - gain @ prior[actions], abs=1e-5)


@given(seeds, st.sampled_from([3, 40]))
def test_folding_unshared_terms_into_the_variances_keeps_the_covariance(seed, terms):
    rng = np.random.default_rng(seed)
    dense = rng.normal(size=(6, terms)) * (rng.random((6, terms)) < 0.3)
    variances, loadings = belief._split(csc_array(dense))
    assert np.diag(variances) + loadings @ loadings.T == pytest.approx(dense @ dense.T, abs=1e-9)
    assert loadings.shape[1] <= min(6, np.sum(np.count_nonzero(dense, axis=0) > 1))


def test_the_belief_about_thousands_of_actions_has_no_term_for_each_two_of_them():
    def step(state, action, rng):
        return (state + action) % 5, -abs(action / 3000 - 0.5) + 0.1 * rng.normal()

    order = Table({}, actions=lambda state: range(3000), step=step, transitions=None, horizon=3)
    surrogate = frontier_of(after_rollouts(order, 0, 15)).leaves().model.surrogate
    assert surrogate.leaves.loadings.shape[1] <= 15
    assert surrogate.data.size <= 15


@pytest.mark.parametrize("error", [0.0, 2.0])
def test_over_many_moves_the_audit_finds_the_variance_of_the_critics_errors(error):
    rng, audit = np.random.default_rng(0), Audit()
    for _ in range(200):
        returns = returns_of(error * rng.normal(size=4), 3, rng)
        audit = audited_belief(independent_prior(np.zeros(4), 1e-6), returns, 0.0, audit, 1.0)[1]
    assert audit.noise.squares / audit.noise.freedom == pytest.approx(1, abs=0.1)
    assert audit.unforeseen_variance(1.0) == pytest.approx(error**2, rel=0.2, abs=0.02)


def test_enough_returns_overrule_a_critic_that_is_sure_and_wrong():
    truth = np.array([0.0, 1.0])
    returns = returns_of(truth, 2000, np.random.default_rng(0))
    found = audited_belief(
        independent_prior(np.array([50.0, 0.0]), 1e-9), returns, 0.0, Audit(), 0.8
    )[0].belief
    assert found.means == pytest.approx(truth, abs=0.2)


def test_the_returns_of_a_policy_that_loses_much_do_not_count_against_the_critic():
    returns = returns_of(np.array([0.0, 3.0]), 50, np.random.default_rng(0))
    prior = independent_prior(np.array([1.0, 0.0]), 0.1)
    poor, good = (
        audited_belief(prior, returns, loss, Audit(), 0.8)[0].belief for loss in (20.0, 0.0)
    )
    assert (poor.means.argmax(), good.means.argmax()) == (0, 1)
