"""Spreading the first designs out, until there are results to guide the search."""

import numpy as np

from gpvoc.arrays import Floats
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
