"""The compiled model, against its plain form."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpvoc
from gpvoc.core.target import TEMPERATURE, improved_policy
from gpvoc.core.voc.clark import extreme
from gpvoc.extensions.networks import layout, root
from gpvoc.extensions.networks.backup import settle
from gpvoc.extensions.networks.calibration import Calibration
from gpvoc.extensions.networks.maximum import larger
from tests.problems import seeds


def model_of(**fields):
    model = Calibration((-math.inf, math.inf)).model
    for name, value in fields.items():
        model[name] = value
    return model


def add_family(tree, first, evaluation, logits, rewards, values):
    """Add a parent, and an evaluated child for each of its first actions."""
    for number, value in enumerate([evaluation, *values], first):
        layout.add_node(tree, number, layout.DECISION, 1)
        layout.add_evaluation(tree, number, value)
        layout.add_logits(tree, number, number * len(logits), logits)
        if number > first:
            action = number - first - 1
            layout.add_edge(tree, number, first, number, action, rewards[action], -1.0)
            settle(tree, number)


def random_family(seed, tried):
    rng = np.random.default_rng(seed)
    spread, error, slope, beta = rng.uniform(0.2, 1.5, 4)
    model = model_of(
        action_variance=spread, error_variance=error, logit_slope=slope, reward_slope=beta
    )
    tree = layout.Tree.empty(7, 42, model)
    logits = np.float64(np.float32(np.sort(rng.normal(size=6))[::-1]))
    evaluation, rewards, values = rng.normal(), *rng.normal(size=(2, tried))
    add_family(tree, 0, evaluation, logits, rewards, values)
    actions = np.empty((4, 6))
    root.describe(tree, 0, actions)
    return tree, actions, (evaluation, logits, rewards, values)


@given(st.floats(-9, 9), st.floats(0.01, 4), st.floats(0, 4))
def test_the_table_has_clarks_moments(lead, variance, other):
    mean, first, rest = extreme(1, lead, 0.0, variance + other)
    blend = first**2 * variance + (1 - first) ** 2 * other
    assert larger(lead, variance, 0.0, other) == pytest.approx(
        (mean, blend + rest, first), abs=1e-3
    )


def test_the_larger_of_two_has_the_moments_that_sampling_gives():
    draws = np.random.default_rng(0).normal([0, 0.5], [1, 0.5], (200_000, 2))
    best = draws.max(axis=1)
    sampled = best.mean(), best.var(), (draws[:, 0] == best).mean()
    assert larger(0.0, 1.0, 0.5, 0.25) == pytest.approx(sampled, abs=0.01)


@given(seeds, st.integers(1, 6))
def test_the_actions_have_the_posterior_of_one_joint_normal(seed, tried):
    tree, actions, (evaluation, logits, rewards, values) = random_family(seed, tried)
    model = tree.model[0]
    spread, error = model["action_variance"], model["error_variance"]
    trend = model["logit_slope"] * (logits - logits[0])
    trend[:tried] += model["reward_slope"] * (rewards - rewards.mean())
    # The last unknown is a copy of the favourite action, which the parent's evaluation measures.
    means = np.append(trend, trend.max())
    covariance = 1e6 + spread * np.eye(7)
    seen = [*range(tried), 6]
    gain = covariance[:, seen] @ np.linalg.inv(
        covariance[seen][:, seen] + error * np.eye(tried + 1)
    )
    mean = means + gain @ (np.append(rewards - values, evaluation) - means[seen])
    variance = np.diag(covariance - gain @ covariance[seen])
    assert actions[root.MEAN] == pytest.approx(mean[:6], abs=1e-4)
    assert actions[root.VARIANCE] == pytest.approx(variance[:6], abs=1e-2)


@given(seeds, st.integers(1, 6))
def test_the_root_chooses_as_the_knowledge_gradient_does(seed, tried):
    tree, actions, _ = random_family(seed, tried)
    means, updates = actions[root.MEAN, : tried + 1], actions[root.UPDATE, : tried + 1]
    voc = gpvoc.knowledge_gradient(means, np.diag(updates**2), np.zeros(len(means))).numpy()
    edge = root.most_valuable(tree, 0)
    chosen = tried if edge == layout.NONE else tree.edges["action"][edge]
    assert voc[chosen] == pytest.approx(voc.max(), rel=1e-6)


@pytest.mark.parametrize(("spread", "error"), [(1.0, 0.1), (0.5, 0.5)])
def test_the_calibration_recovers_the_parameters_of_data_from_its_model(spread, error):
    rng, calibration = np.random.default_rng(0), Calibration((-math.inf, math.inf))
    tree = layout.Tree.empty(5 * 1500, 20 * 1500, calibration.model)
    for first in range(0, 5 * 1500, 5):
        logits = rng.normal(size=4)
        surprises = rng.normal(0, 0.5, 4)
        rewards = 0.3 * logits + surprises
        truth = rng.normal(0, 5) + 0.8 * logits + 0.7 * surprises + rng.normal(0, spread**0.5, 4)
        errors = rng.normal(0, error**0.5, 5)
        add_family(
            tree, first, truth.max() + errors[4], logits, rewards, rewards - truth + errors[:4]
        )
    calibration.fit(tree, np.arange(5 * 1500))
    model = calibration.model[0]
    slopes = model[["logit_slope", "reward_slope", "reward_per_logit"]].item()
    assert slopes == pytest.approx((0.8, 0.7, 0.3), abs=0.06)
    assert calibration.scale**2 == pytest.approx(spread + error, rel=0.06)
    assert model["error_variance"] == pytest.approx(error, rel=0.45)


def test_an_evaluation_near_a_bound_is_surer():
    tree = layout.Tree.empty(3, 6, model_of(low=-1, high=1, error_variance=1, action_variance=1))
    add_family(tree, 0, 0.0, np.zeros(2), [0.0, 0.0], [0.0, -1.0])
    assert tree.nodes["variance"][1:] == pytest.approx([1, layout.LEAST_VARIANCE])


@given(seeds)
def test_the_target_never_lowers_the_value_with_its_entropy_and_turns_greedy(seed):
    rng = np.random.default_rng(seed)
    logits, means, variances = rng.normal(0, 3, 5), rng.normal(size=5), rng.uniform(0.01, 2, 5)
    temperature, policy = TEMPERATURE * variances.mean() ** 0.5, np.empty(5)

    def objective(policy):
        return policy @ (means - temperature * np.log(policy))

    improved_policy(logits, means, variances, -np.inf, np.inf, policy)
    assert objective(policy) >= objective(np.exp(logits) / np.exp(logits).sum())
    # With its own target for logits, it comes to Thompson sampling under Gumbel errors.
    for _ in range(30):
        improved_policy(np.log(policy), means, variances, -np.inf, np.inf, policy)
    draws = means + rng.gumbel(0, temperature, (4000, 5))
    assert policy == pytest.approx(np.bincount(draws.argmax(axis=1), minlength=5) / 4000, abs=0.04)
    improved_policy(logits, means, 0 * variances, -np.inf, np.inf, policy)
    assert policy[means.argmax()] == 1
