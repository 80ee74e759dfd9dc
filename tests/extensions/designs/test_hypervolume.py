from functools import partial

import numpy as np
import pytest

from gpvoc.extensions.designs.outcomes.hypervolume import (
    Boxes,
    nearness_excess,
    normal_excess,
    undominated,
)


def volume(points, reference):
    """By brute force, over the cells between all coordinates."""
    edges = [
        np.unique(np.append(c.clip(min=r), r)) for c, r in zip(points.T, reference, strict=True)
    ]
    tops = np.stack(np.meshgrid(*(e[1:] for e in edges), indexing="ij"), -1)
    sizes = np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), axis=0)
    return sizes[(tops[..., None, :] <= points).all(-1).any(-1)].sum()


@pytest.mark.parametrize("count", [0, 1, 6])
@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_the_gain_of_a_point_and_its_expectation_match_brute_force(size, count):
    rng, reference = np.random.default_rng([size, count]), np.full(size, -0.8)
    front = rng.uniform(-1, 0, (count, size)).round(1)  # with ties
    boxes = Boxes(front, reference)
    for point in rng.uniform(-1, 0.3, (8, size)):
        gain = volume(np.vstack([front, point]), reference) - volume(front, reference)
        assert boxes.gain(point) == pytest.approx(gain)
    means, spreads = rng.uniform(-0.4, 0, (size, 1)), rng.uniform(0.1, 0.3, (size, 1))
    draws = rng.normal(means.T, spreads.T, (8000, size))
    draws[:, 0] = -np.abs(draws[:, 0])
    gains = np.array(list(map(boxes.gain, draws)))
    kinds = [nearness_excess] + [normal_excess] * (size - 1)
    excesses = list(map(partial, kinds, means, spreads))
    assert boxes.expected_gain(excesses) == pytest.approx(gains.mean(), abs=4 * gains.std() / 89)


def test_a_large_front_is_rounded_up_so_that_no_known_point_gains():
    front = np.abs(np.random.default_rng(0).standard_normal((300, 4)))
    front /= np.linalg.norm(front, axis=1, keepdims=True)
    boxes = Boxes(front, np.zeros(4))
    assert len(boxes.lower) < 300
    assert max(map(boxes.gain, front)) == 0 < boxes.gain(np.full(4, 0.8))


def test_equal_points_are_both_undominated():
    points = np.array([[1.0, 2.0], [1.0, 2.0], [1.0, 1.0], [0.0, 3.0]])
    assert undominated(points).tolist() == [True, True, False, True]
