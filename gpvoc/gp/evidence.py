"""Repeated returns, pooled without loss."""

from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints, Numbers, finite_array
from gpvoc.errors import DataError


class Evidence(NamedTuple):
    """For each point: how many returns, their mean, and their squared deviations from it."""

    counts: Floats
    mean: Floats
    squares: Floats

    @classmethod
    def none(cls, points: int) -> "Evidence":
        return cls(*np.zeros((3, points)))

    def at(self, points: Ints) -> "Evidence":
        return Evidence(self.counts[points], self.mean[points], self.squares[points])


def pool(features: Floats, returns: Floats) -> tuple[Floats, Evidence, Ints]:
    """The distinct rows of `features`, the evidence at each, and which of them each row is."""
    points, which = np.unique(features + 0.0, axis=0, return_inverse=True)  # -0.0 is 0.0
    count = np.bincount(which, minlength=len(points)).astype(np.float64)
    mean = np.bincount(which, returns, len(points)) / count
    squares = np.bincount(which, (returns - mean[which]) ** 2, len(points)).astype(np.float64)
    return points, Evidence(count, mean, squares), which


def as_features(features: Numbers, name: str = "features") -> Floats:
    """`[n, d]`; a vector is taken as one feature."""
    array = finite_array(features, name)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not array.shape[1]:
        raise DataError(f"{name} has shape {array.shape}; expected [n, d].")
    return array


def as_observations(features: Numbers, returns: Numbers) -> tuple[Floats, Floats]:
    """`[n, d]` and `[n]`."""
    x, y = as_features(features), finite_array(returns, "returns")
    if y.shape not in ((len(x),), (len(x), 1)):
        raise DataError(
            f"returns has shape {y.shape}; expected ({len(x)},), one a row of features."
        )
    return x, y.reshape(len(x))
