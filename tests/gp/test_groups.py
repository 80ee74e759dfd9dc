import numpy as np
import pytest
from gpytorch.kernels import RBFKernel
from hypothesis import given, settings
from hypothesis import strategies as st

import gpvoc
from gpvoc.gp.data import Inputs, Pooled, TrainingData
from gpvoc.gp.groups import LEAST_POINTS, affordable_blocks, shuffled_groups


@pytest.mark.parametrize(("count", "size", "kernel"), [(4, 500, None), (130, 6, RBFKernel())])
def test_the_noise_is_that_of_all_groups(count, size, kernel):
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(count), size)
    x = rng.random(len(groups))
    spreads = np.where(groups < count / 2, 0.05, 0.5)
    y = np.sin(3 * x + rng.uniform(0, 6, count)[groups]) + spreads * rng.normal(size=len(x))
    prior = gpvoc.fit_prior(x, y, groups=groups, kernel=kernel)
    assert prior.noise == pytest.approx(np.mean(spreads**2), rel=0.2)


@pytest.mark.parametrize("kernel", [None, RBFKernel()])
def test_neither_the_order_of_rows_nor_the_names_of_groups_matter(kernel):
    rng = np.random.default_rng(0)
    x = rng.integers(9, size=(120, 1))  # so that rows recur, within groups and across them
    y = np.exp(x[:, 0] // 2 + rng.integers(2, size=120))
    groups = rng.integers(12, size=120)
    order = rng.permutation(120)
    first = gpvoc.fit_prior(x, y, kernel=kernel, groups=groups)
    names = [f"site {99 - group}" for group in groups[order]]
    second = gpvoc.fit_prior(x[order], y[order], kernel=kernel, groups=names)
    assert (first.noise, first.report) == (second.noise, second.report)


def test_a_long_tail_counts_though_the_largest_group_has_none():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(4), [41, 40, 40, 40])
    x = rng.random(len(groups))
    y = np.where(groups == 0, -1 - x, -np.exp(12 * x)) * (1 + 0.05 * rng.normal(size=len(x)))
    assert gpvoc.fit_prior(x, y, groups=groups).warped


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 3000), min_size=1, max_size=40), st.floats(2e4, 2e6))
def test_a_sample_has_every_group_and_never_ties_two_together(sizes, work):
    numbers = np.repeat(np.arange(len(sizes)), sizes)
    inputs = Inputs.of(np.zeros((len(numbers), 1)), np.arange(len(numbers)))
    data = TrainingData(inputs, Pooled.single(numbers.astype(float)))
    blocks = affordable_blocks(data, shuffled_groups(numbers), work)
    entries = 0
    for part, same_group in blocks:
        tied = np.ones((part.size, part.size), bool) if same_group is None else same_group.numpy()
        assert (part.targets.mean[:, None] == part.targets.mean)[tied].all()
        entries += tied.sum()
    rows = np.concatenate([part.inputs.labels[:, 0] for part, _ in blocks])
    assert len(set(rows)) == len(rows)
    assert set(numbers[rows]) == set(range(len(sizes)))
    assert entries <= work + len(sizes) * LEAST_POINTS**2
