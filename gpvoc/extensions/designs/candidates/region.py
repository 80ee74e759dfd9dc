"""Variations of designs that stay within the little that a space allows."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from botorch.exceptions import BotorchError
from botorch.utils.sampling import HitAndRunPolytopeSampler

from gpvoc.arrays import Floats
from gpvoc.errors import ProblemError
from gpvoc.extensions.designs.candidates.lattice import Lattice
from gpvoc.extensions.designs.constraints.repair import repaired
from gpvoc.extensions.designs.constraints.system import System
from gpvoc.extensions.designs.space.choices import DesignPath
from gpvoc.extensions.designs.space.space import Space, line_of, space_of
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Trajectory

KNOWN, GENERATIONS = 512, 12  # allowed designs that are found at the start, and rounds to find them
EXCHANGES, INTERIOR = 500, 128


class Region:
    """The allowed designs that start with the root's options, as `[k, variables]` numbers.

    A lattice's variations are repaired to obey the constraints. A `forbidden` function can only be
    asked, so some variations keep whatever sums and counts it may hide: they swap two amounts, pass
    some of one to another, or add to an allowed design the difference between two others.

    Attributes:
        made: The root's numbers.
        known: Some of them from all over.
        coded: Whether the lattice's points are those of the problem's own features.
    """

    def __init__(self, moves: RootedProblem, space: Space) -> None:
        self._space, self._system, self._depth = space, space.constraints, len(moves.root)
        self.lattice, self.coded = Lattice(space), bool(space_of(moves.dynamics.problem))
        root = self.numbers([moves.root])[0]
        self.made = root[: np.flatnonzero(~np.isnan(root)).max(initial=-1) + 1]
        self._amounts = np.flatnonzero([not v.labels for v in self._system.domains])
        rng = np.random.default_rng([moves.seed, 3])
        seeds = [self._system.example, self.numbers(space.examples), _interior(self._system, rng)]
        self.known = self.distinct(self._allowed(np.vstack(seeds), rng))
        for _ in range(GENERATIONS):
            found = self.variations(self.known[:0], 1, rng)
            self.known = rng.permutation(self.distinct(np.vstack([self.known, found])))[:KNOWN]
            if len(self.known) == KNOWN and not space.examples:
                break
        if not len(self.known):
            raise ProblemError("no allowed design was found; forbid less, or narrow the choices.")

    def numbers(self, paths: Sequence[DesignPath]) -> Floats:
        variables = self._system.variables
        rows = [variables.numbers(self._space.design(path)) for path in paths]
        return np.array(rows).reshape(len(rows), len(variables.all))

    def lines(self, numbers: Floats) -> list[Trajectory]:
        return [line_of(path)[self._depth :] for path in self._system.variables.paths(numbers)]

    def distinct(self, numbers: Floats, seen: Floats | None = None) -> Floats:
        points = self.lattice.points(numbers)
        return numbers[
            self.lattice.new_among(
                points, points[:0] if seen is None else self.lattice.points(seen)
            )
        ]

    def variations(self, parents: Floats, effort: float, rng: np.random.Generator) -> Floats:
        """Allowed ones: of the parents if there are any, and of designs from all over."""
        lattice, count = self.lattice, int(EXCHANGES * effort)
        parts = [lattice.numbers(lattice.bred(lattice.points(parents), effort, rng))]
        if len(self.known):
            strangers = self.known[rng.integers(len(self.known), size=count // 2 + 1)]
            parts += [strangers[::4], self._exchanged(strangers, self.known, rng)]
        if len(parents):
            chosen = parents[rng.integers(len(parents), size=count)]
            parts.append(self._exchanged(chosen, np.vstack([parents, self.known[:16]]), rng))
        return self._allowed(np.vstack(parts), rng)

    def _exchanged(self, numbers: Floats, others: Floats, rng: np.random.Generator) -> Floats:
        numbers, rows, domains = numbers.copy(), np.arange(len(numbers)), self._system.domains
        kinds = rng.integers(4, size=len(rows)) * (len(self._amounts) > 1)
        one, two = others[rng.integers(len(others), size=(2, len(rows)))]
        numbers += np.nan_to_num(one - two) * (kinds == 0)[:, None]
        if len(self._amounts) > 1:
            # The giver has something to give, if any has.
            lots = rng.random((len(rows), len(self._amounts)))
            givers = self._amounts[(lots + (numbers[:, self._amounts] > 0)).argmax(axis=1)]
            takers = self._amounts[rng.integers(len(self._amounts), size=len(rows))]
            given, taken = numbers[rows, givers], numbers[rows, takers]
            left = given * (1 - rng.random(len(rows)) ** 2) * (kinds > 1)
            for place in np.unique(givers).tolist():
                left[givers == place] = domains[place].nearest(left[givers == place])
            passed = np.where(kinds == 1, given - taken, given - left) * (kinds > 0)
            numbers[rows, givers] -= np.nan_to_num(passed)
            numbers[rows, takers] += np.nan_to_num(passed)
        return numbers

    def _allowed(self, numbers: Floats, rng: np.random.Generator) -> Floats:
        lattice, system, fixed = self.lattice, self._system, len(self.made)
        movable = np.tile(np.arange(numbers.shape[1]) >= fixed, (len(numbers), 1))
        numbers[:, :fixed] = self.made
        if self._space.conditional:  # pins and bounds settle first which choices are made
            numbers = np.where(
                np.isnan(numbers), lattice.numbers(lattice.drawn(len(numbers), rng)), numbers
            )
            numbers = np.column_stack(
                [v.nearest(column) for v, column in zip(system.domains, numbers.T, strict=True)]
            )
            numbers[~lattice.applying(lattice.points(numbers))] = np.nan
        numbers = repaired(system, numbers, movable, rng)
        kept = system.holds(numbers) & (
            lattice.applying(lattice.points(numbers)) != np.isnan(numbers)
        ).all(1)
        numbers = self.distinct(numbers[kept])
        if self._space.forbids:
            numbers = numbers[list(map(self._space.allows, system.variables.paths(numbers)))]
        return numbers


def _interior(system: System, rng: np.random.Generator) -> Floats:
    """Even draws from the polytope of the sums, whose faces alone a projection would reach."""
    lows, highs = np.array([(variable.low, variable.high) for variable in system.domains]).T
    sums, free = [c for c in system.joint if not c.counts], lows < highs
    draws = np.tile(lows, (INTERIOR, 1))
    if not (sums and free.any()):
        return draws[:0]
    weights = np.array([constraint.weights for constraint in sums])
    floors, ceilings = np.array([(c.low, c.high) for c in sums]).T - weights @ (lows * ~free)

    def rows(
        matrix: Floats, bounds: Floats, kept: np.ndarray
    ) -> tuple[torch.Tensor, torch.Tensor] | None:
        parts = torch.from_numpy(matrix[kept][:, free]), torch.from_numpy(bounds[kept, None])
        return parts if kept.any() else None

    equal, sides = floors == ceilings, np.concatenate([ceilings, -floors])
    below = rows(np.vstack([weights, -weights]), sides, np.isfinite(sides) & ~np.tile(equal, 2))
    box, seed = torch.from_numpy(np.stack([lows, highs])[:, free]), int(rng.integers(2**31))
    try:
        with warnings.catch_warnings(action="ignore"):
            sampler = HitAndRunPolytopeSampler(
                below, rows(weights, floors, equal), box, n_burnin=64, n_thinning=4, seed=seed
            )
            draws[:, free] = sampler.draw(INTERIOR).numpy()
    except (BotorchError, ValueError, RuntimeError):  # it has no interior
        return draws[:0]
    return draws[np.isfinite(draws).all(axis=1)]
