from collections import Counter

import numpy as np
import pytest
from scipy.stats import norm

import gpvoc
from gpvoc.core.policies.bayesian import Thompson
from tests.problems import Arms, after_rollouts, knowledge_of, moments


def test_halving_shares_each_round_evenly_among_the_better_half():
    arms = Arms(np.arange(8.0), noise=0)
    assert gpvoc.Planner(arms, "halving").plan("root", 48).action == 7
    assert np.bincount(arms.pulls).tolist() == [2, 2, 2, 2, 6, 6, 14, 14]


def test_voi_takes_the_highest_of_hays_bounds():
    means = np.array([0.5, 0.6, 0.7])
    search = gpvoc.Planner(Arms(means), "voi").search("root")
    # The first arm's first two returns span 0 to 1, so that no scaling takes place.
    results = {0: [0.0, 1.0], 1: [0.6] * 2, 2: [0.7] * 2}
    for trial in search.ask(6):
        search.tell(trial, results[trial.state].pop())
    n, k = np.full(3, 2), 8 * (2**0.5 - 1) ** 2
    for _ in range(20):
        gaps = np.array([0.2, 0.1, 0.1])
        (trial,) = search.ask()
        assert trial.state == np.argmax(np.array([0.3, 0.3, 0.6]) / n * np.exp(-k * gaps**2 * n))
        search.tell(trial, means[trial.state])
        n[trial.state] += 1


def test_bayes_uct_takes_the_highest_upper_bound():
    search = after_rollouts(
        Arms(), "root", 10, policy="bayes-uct", depth=1, prior=gpvoc.Prior.independent()
    )
    mean, covariance, _ = moments(search)
    assert search.ask()[0].state == np.argmax(
        mean + np.sqrt(2 * np.log(11) * covariance.diagonal())
    )


def test_thompson_tries_an_action_as_often_as_it_is_likely_to_be_best():
    search = after_rollouts(
        Arms((0, 0.3)), "root", 4, policy="thompson", depth=1, prior=gpvoc.Prior.independent()
    )
    mean, covariance, _ = moments(search)
    state = knowledge_of(search)
    picks = Counter(Thompson().choose(state) for _ in range(3000))
    assert picks[1] / 3000 == pytest.approx(
        norm.cdf((mean[1] - mean[0]) / covariance.trace() ** 0.5), abs=0.03
    )
