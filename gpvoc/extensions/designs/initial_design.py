"""Spreading designs out: the first ones, and those of branches that have been neglected."""

from collections.abc import Sequence

import numpy as np

from gpvoc.arrays import Floats, Mask
from gpvoc.extensions.designs.candidates.base import Pool
from gpvoc.extensions.designs.model.observations import Design, Observations
from gpvoc.gp.columns import Columns

NEAR = 0.12  # numbers about this close count as the same option
REMEMBERED = 256  # of the latest designs, that new ones keep away from


def spread_out(
    pool: Pool, observations: Observations, columns: Columns, n: int, rng: np.random.Generator
) -> list[Design]:
    """Return designs that each repeat the fewest options of those before, as in a Latin square."""

    def overlap(point: Floats) -> Floats:
        apart = pool.points - point
        alike = np.where(columns.categorical, apart == 0, np.exp(-((apart / NEAR) ** 2)))
        return alike.sum(axis=1) ** 2

    crowding = 0.05 * rng.random(len(pool.points)) + sum(
        map(overlap, observations.points[-REMEMBERED:])
    )
    chosen: list[Design] = []
    while len(chosen) < n and crowding.min(initial=np.inf) < np.inf:
        row = int(crowding.argmin())
        crowding[row] = np.inf
        if design := pool.design(row):
            chosen.append(design)
            crowding += overlap(design.point)
    return chosen


def neglected(candidates: Floats, tried: Floats, columns: Columns, forks: Sequence[int]) -> Mask:
    """Return the candidates in a branch that has had fewer than √n of n trials, or half its share.

    Other choices mean other things in each branch, so a few bad results must not write one off.
    """
    found = np.zeros(len(candidates), np.bool_)
    for fork in forks:
        options, branches = columns.columns[fork].categories, tried[tried[:, fork] >= 0, fork]
        counts = np.bincount(branches.astype(np.int64), minlength=options)
        least = min(len(branches) ** 0.5, len(branches) / options / 2)
        found |= np.isin(candidates[:, fork], np.flatnonzero(counts < least))
    return found
