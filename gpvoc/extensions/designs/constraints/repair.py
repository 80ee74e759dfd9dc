"""Moving designs to nearby ones that obey the constraints: project, round, and project again.

It is a feasibility pump (Fischetti et al., 2005), run on many designs at once.
"""

import numpy as np

from gpvoc.arrays import Floats, Mask
from gpvoc.extensions.designs.constraints.constraint import TOLERANCE, Constraint
from gpvoc.extensions.designs.constraints.system import System
from gpvoc.extensions.designs.constraints.variables import Variable, rounded

ROUNDS, PROJECTIONS = 10, 8
SPARSE_SHARE = 0.7  # of the designs, whose zeros stay zero if they can


def repaired(system: System, numbers: Floats, movable: Mask, rng: np.random.Generator) -> Floats:
    """Return the `[k, variables]` designs, changed where `movable`. A few may still not obey."""
    domains = system.domains
    sums = [c for c in system.joint if not c.counts]
    discrete = np.array([variable.discrete for variable in domains])
    numbers = np.where(movable, _on_levels(domains, numbers, 0.5), numbers)
    if not system.joint:
        return numbers
    rows = np.arange(len(numbers))
    grains = np.array([variable.step for variable in domains])
    grains *= np.abs([np.zeros(len(domains)), *(c.weights for c in sums)]).max(axis=0)
    grains[grains == 0] = 1e300  # moving it mends nothing
    for turn in range(ROUNDS):
        if not len(rows := rows[~system.holds(numbers[rows])]):
            break
        some = numbers[rows]
        free = movable[rows] & ~np.isnan(numbers[rows])
        for constraint in system.joint:
            if constraint.counts:
                _recount(domains, constraint, some, free, rng)
        if turn == 0:
            free &= (some != 0) | (rng.random((len(rows), 1)) > SPARSE_SHARE)
        else:  # the fewer and finer levels move, the less their rounding spoils the sums again
            lots = np.where(free & discrete, rng.random(some.shape) * grains**0.5, np.inf)
            most = rng.integers(discrete.all(), len(sums) + 2, (len(rows), 1))
            free &= ~discrete | (_ranks(lots) < most)
        if sums:
            _project(domains, sums, some, free, rng)
        cuts = rng.uniform(1e-6, 1 - 1e-6, some.shape)
        numbers[rows] = np.where(movable[rows], _on_levels(domains, some, cuts), numbers[rows])
    return numbers


def _on_levels(domains: list[Variable], numbers: Floats, cuts: float | Floats) -> Floats:
    columns = zip(domains, numbers.T, np.broadcast_to(cuts, numbers.shape).T, strict=True)
    return np.column_stack([rounded(v.nearest(column, cut), v) for v, column, cut in columns])


def _recount(
    domains: list[Variable],
    count: Constraint,
    numbers: Floats,
    free: Mask,
    rng: np.random.Generator,
) -> None:
    """Zero or raise amounts to meet a count. Small ones go first, and then stay at zero."""
    lows, highs = np.array([(variable.low, variable.high) for variable in domains]).T
    numbers[free & (count.weights > 0) & (np.abs(numbers) <= count.traces)] = 0
    members = count.weights > 0
    known = np.nan_to_num(numbers)
    sizes = (np.abs(known) / (highs - lows + 1e-300) + 1e-9) * rng.exponential(size=known.shape)
    stays = (known != 0) & ~(free & [variable.takes_zero for variable in domains])
    never = ~members | ((known == 0) & ~free)
    ranks = _ranks(np.where(never, np.inf, np.where(stays, -np.inf, -sizes)))
    surplus = members & free & ~stays & (ranks + 1 > count.high)
    lacking = members & free & (known == 0) & (ranks < count.low)
    numbers[surplus], free[surplus] = 0, False
    numbers[lacking] = (lows + (highs - lows) * rng.random(known.shape))[lacking]


def _project(
    domains: list[Variable],
    sums: list[Constraint],
    numbers: Floats,
    free: Mask,
    rng: np.random.Generator,
) -> None:
    """Take the shortest step to the sums in a random metric. A number at its bound stays there."""
    lows, highs = np.array([(variable.low, variable.high) for variable in domains]).T
    spans = highs - lows
    weights = np.array([constraint.weights for constraint in sums])
    norms = np.linalg.norm(weights * spans, axis=1).clip(min=1e-300)
    floors, ceilings = np.array([(constraint.low, constraint.high) for constraint in sums]).T
    matrix = weights * spans / norms[:, None]
    ridge = 1e-13 * np.eye(len(sums))
    ease = free * (0.01 + rng.exponential(size=numbers.shape) ** 2)
    active = np.tile(floors == ceilings, (len(numbers), 1))
    for _ in range(PROJECTIONS):
        totals = np.nan_to_num(numbers) @ weights.T
        gaps = (totals.clip(floors, ceilings) - totals) / norms
        broken = np.abs(gaps) > TOLERANCE * 1e-4
        active |= broken
        if not len(at := np.flatnonzero(broken.any(axis=1) & ease.any(axis=1))):
            return
        rows = matrix * active[at, :, None]
        pulls = rows * ease[at, None, :]
        forces = np.linalg.solve(pulls @ rows.swapaxes(1, 2) + ridge, gaps[at, :, None])
        moved = numbers[at] + (pulls * forces).sum(axis=1) * spans
        numbers[at] = np.where(ease[at] > 0, moved.clip(lows, highs), numbers[at])
        ease[at] *= (lows <= moved) & (moved <= highs)


def _ranks(keys: Floats) -> Floats:
    return np.argsort(np.argsort(keys, axis=1), axis=1).astype(np.float64)
