"""The value of a preview, against trying every plan, and against GPyTorch's own posterior."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given

import gpvoc
from gpvoc.envs import ChoiceTree
from gpvoc.extensions.designs.fidelities.value import best_plans
from gpvoc.gp.data import Inputs, labels_at
from gpvoc.problem.fidelities import FULL
from tests.problems import frontier_of, seeds

COSTS = {"rough": 1, "fine": 10}
DRAWS = 100_000


@given(seeds)
def test_the_best_plan_is_the_best_of_all_sets_of_results_to_follow_up(seed):
    rng = np.random.default_rng(seed)
    gains, chances = rng.exponential(size=6) ** 3, rng.dirichlet(np.ones(6))
    cheap = rng.uniform(0.01, 2)
    sets = np.array(list(product([False, True], repeat=6)))
    costs = cheap + 3 * sets @ chances
    ratios = sets @ (gains * chances) / costs
    plans = best_plans(gains[None, None], chances, np.array([cheap]), 3.0)
    assert plans.ratios.item() == pytest.approx(ratios.max())
    assert plans.costs.item() == pytest.approx(costs[ratios.argmax()])
    assert plans.follows[0, 0].tolist() == sets[ratios.argmax()].tolist()


def prospects_of(search):
    """Return the shortlist's points and numbers, and the values for cost there."""
    choices = frontier_of(search).knowledge(0, None, np.random.default_rng(0))
    candidates, leaves = choices.candidates, choices.shortlist
    return candidates.points[leaves], candidates.numbers[leaves], choices.prospects().values()


def joint_draws(payoffs, point, number, rng):
    """Return draws of a design's rough and fine results, from each chain's `ExactGP`."""
    inputs = Inputs.of(np.tile(point, (2, 1)), labels_at(number, np.array([0, FULL])))
    for model in payoffs.learner.samples(3):
        posterior = model.trained_on(payoffs.data).eval()(*model.encode(inputs))
        mean, covariance = posterior.mean.detach(), posterior.covariance_matrix.detach()
        draws = rng.multivariate_normal(mean.numpy(), covariance.numpy(), DRAWS)
        yield (
            (draws[:, 0] - mean[0].item()) / covariance[0, 0].item() ** 0.5,
            model.units,
            draws[:, 1],
        )


def best_ratio(previews, gains):
    """Return the best of the plans that follow up some of 40 equally likely ranges of previews."""
    ranges = np.sort(gains[np.argsort(previews)].reshape(40, -1).mean(axis=1))[::-1]
    return (ranges.cumsum() / 40 / (1 + 10 * np.arange(1, 41) / 40)).max()


@pytest.mark.parametrize("goal", ["max", "min", "one of several"])
def test_values_for_cost_are_those_of_drawing_both_results_from_the_posterior(goal):
    sign, rng = -1 if goal == "min" else 1, np.random.default_rng(0)
    options = {"outcomes": {"y": "max"}} if goal == "one of several" else {"minimise": sign < 0}
    tree = ChoiceTree(
        {"x": range(12)}, lambda _, fidelity: 0, noisy=False, fidelities=COSTS, **options
    )
    search = gpvoc.Planner(tree).search(())
    truth = np.sin(np.arange(12.0)) + 0.3 * rng.normal(size=12)
    for fidelity, designs in (("fine", [0, 3, 6, 9]), ("rough", [0, 3, 6, 9, 10, 11])):
        for x in designs:
            value = sign * (truth[x] if fidelity == "fine" else 5 * truth[x] + 0.5 * np.cos(3 * x))
            search.add([x], {"y": value} if "outcomes" in options else value, fidelity=fidelity)
    (outcome,) = frontier_of(search).outcomes
    best = truth[[0, 3, 6, 9]].max()
    points, numbers, values = prospects_of(search)
    fresh = np.flatnonzero(numbers >= len(outcome.observations))
    assert len(fresh) == 6
    for i in fresh:
        chains = list(joint_draws(outcome.payoffs, points[i], numbers[i], rng))
        previews = np.concatenate([z for z, _, _ in chains])
        fine = np.concatenate([location + scale * y for _, (location, scale), y in chains])
        gains = (sign * fine - best).clip(min=0)
        assert values.full[i] == pytest.approx(gains.mean() / 10, rel=0.05, abs=1e-4)
        assert values.previews[0, i] == pytest.approx(
            best_ratio(previews, gains), rel=0.15, abs=3e-4
        )
