import itertools

import numpy as np
import pytest
from hypothesis import given
from sklearn.tree import DecisionTreeRegressor

from gpvoc.extensions.critic.learning import forecasts, trees
from gpvoc.extensions.critic.learning.factored import FactoredModel
from gpvoc.extensions.critic.learning.pairs import Pairs, States, Steps
from tests.problems import seeds

BITS = np.array(list(itertools.product((0.0, 1.0), repeat=6)))
PLACES, WORTHS = 2 ** np.arange(6)[::-1], np.arange(1.0, 7)


def chances(state, action):
    """A lamp stays lit with chance 0.7, and the one that is tended is lit for sure."""
    return np.maximum(0.7 * BITS[state], np.eye(6)[action])


def lamps(rng, count, law=chances, rewards=lambda state, after: 0.0 * state):
    state, action = np.divmod(np.sort(rng.integers(64 * 6, size=count)), 6)
    after = (rng.random((count, 6)) < law(state, action)) @ PLACES
    steps = Steps(state, action, after, rewards(state, after), state < 0, 0 * state)
    states = States(np.ones(64), np.zeros(64), np.zeros(64, int), np.zeros((1, 6)))
    pairs = Pairs(steps, states)
    return steps, FactoredModel(pairs, (BITS - 0.5) / 1.2, np.zeros((6, 0)))


@given(seeds)
def test_without_its_penalty_and_shrinkage_a_tree_is_scikit_learns(seed):
    rng = np.random.default_rng(seed)
    answers, targets, weights = rng.random((40, 4)) < 0.4, rng.normal(size=60), 1 + rng.random(60)
    rows = rng.integers(40, size=60)
    moments = np.column_stack([np.bincount(rows, 1e6 * weights * targets**k, 40) for k in range(3)])
    question, child, value = trees._grow(answers.view(np.uint8), moments, 0.0)
    found = trees.RegressionTree(question, child, value)(answers[rows], np.zeros((1, 0), bool))[0]
    oracle = DecisionTreeRegressor().fit(answers[rows], targets, sample_weight=weights)
    assert question[0] == oracle.tree_.feature[0]
    assert found == pytest.approx(oracle.predict(answers[rows]), abs=1e-4)


def test_a_tree_asks_only_what_matters():
    rng = np.random.default_rng(0)
    answers = rng.random((500, 30)) < 0.5
    targets = 2.0 * (answers[:, 3] & answers[:, 17]) + rng.normal(size=500)
    tree = trees.RegressionTree.grown(answers, np.arange(500), targets)
    assert set(tree.question) == {-1, 3, 17}


def test_a_switch_makes_one_question_and_an_amount_several():
    x = np.array([[0, 5, 0], [1, 5, 1], [0, 5, 2], [1, 5, 8]], float)
    found = {tuple(column) for column in trees.thresholded(x).T.astype(int)}
    assert trees.thresholded(x).shape[1] == len(found)
    assert found == {(0, 1, 0, 1), (0, 0, 1, 1), (0, 0, 0, 1)}


@pytest.mark.parametrize("paid_on_arrival", [False, True])
def test_the_prior_mean_is_the_expected_value_and_luck_is_the_rest(paid_on_arrival):
    rewards = lambda _, after: paid_on_arrival * BITS[after] @ WORTHS  # noqa: E731
    steps, model = lamps(np.random.default_rng(0), 1500, rewards=rewards)
    prior, luck = model((not paid_on_arrival) * BITS @ WORTHS)
    truth = chances(np.arange(64)[:, None], np.arange(6)) @ WORTHS
    assert (prior - truth).std() < 0.1 * truth.std()
    surprises = BITS[steps.after] @ WORTHS - truth[steps.state, steps.action]
    assert (surprises - luck).std() < 0.25 * surprises.std()


def test_what_the_trees_miss_of_a_sure_outcome_is_not_taken_for_luck():
    rng = np.random.default_rng(0)
    table = rng.integers(2, size=(64, 6, 6)).astype(float)
    table[..., 0] = 0.5
    _, model = lamps(rng, 1500, lambda state, action: table[state, action])
    assert model(BITS[:, 1:] @ WORTHS[1:])[1] == pytest.approx(0, abs=1e-9)
    assert model(BITS[:, 0])[1].std() == pytest.approx(0.5, rel=0.2)


def test_many_samples_of_a_pair_outweigh_a_wrong_forecast(monkeypatch):
    monkeypatch.setattr(trees, "PENALTY", 1e9)
    steps, model = lamps(np.random.default_rng(0), 100_000)
    samples = BITS[steps.after] @ WORTHS - model(BITS @ WORTHS)[1]
    cells, truth = 6 * steps.state + steps.action, chances(steps.state, steps.action) @ WORTHS
    assert (np.bincount(cells, samples - truth) / np.bincount(cells)).std() < 0.3


def test_past_its_room_the_model_keeps_the_first_features(monkeypatch):
    monkeypatch.setattr(forecasts, "MOST_NUMBERS", 2 * 1500)
    _, model = lamps(np.random.default_rng(0), 1500)
    assert model(BITS[:, 1])[0].std() > 0.2
    assert model(BITS[:, 2])[0] == pytest.approx(0, abs=1e-9)
