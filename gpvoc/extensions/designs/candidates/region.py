"""Candidates for a `ChoiceTree` of which little is allowed. They are made inside that little."""

import math
from collections.abc import Sequence

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.errors import ProblemError
from gpvoc.extensions.designs.candidates.base import Pool, Source
from gpvoc.extensions.designs.candidates.grid import Lattice
from gpvoc.extensions.designs.candidates.mutations import POOL_SIZE
from gpvoc.extensions.designs.constraints.polytope import polytope_draws
from gpvoc.extensions.designs.constraints.repair import repaired
from gpvoc.extensions.designs.constraints.system import System
from gpvoc.extensions.designs.model.encoders import choose_encoder
from gpvoc.extensions.designs.model.observations import Design, Observations
from gpvoc.extensions.designs.space.choices import DesignPath
from gpvoc.extensions.designs.space.declaration import Declaration, trajectory_of
from gpvoc.gp.prior import Prior
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.survey import PROBES
from gpvoc.problem.trajectory import Trajectory

KNOWN, GENERATIONS = 512, 12  # allowed designs that are found at the start, and rounds to find them
EXCHANGES, INTERIOR = 500, 128  # variations in a pool; draws from the polytope
FEW, ATTEMPTS = 16, 8  # with so few candidates, more are made, up to so many times


class Region(Source):
    """Varies the allowed designs that start with the root's options, as `[k, variables]` numbers.

    A lattice's variations are repaired to obey the constraints. A `forbidden` function can only be
    asked, so some variations keep whatever sums and counts it may hide: they swap two amounts, pass
    some of one to another, or add to an allowed design the difference between two others.
    """

    size = math.inf

    def __init__(self, rooted: RootedProblem, declared: Declaration, prior: Prior | None) -> None:
        self._declared = declared
        self._space = declared.space
        self._depth = len(rooted.root)
        self._system = declared.space.constraints
        self._lattice = Lattice(declared.space)
        root = self._numbers([rooted.root])[0]
        self._fixed = root[: np.flatnonzero(~np.isnan(root)).max(initial=-1) + 1]
        self._amounts = np.flatnonzero([not v.labels for v in self._system.domains])
        self._find_known(np.random.default_rng([rooted.seed, 3]))
        sample = self._trajectories(self._known[:PROBES])
        super().__init__(rooted, choose_encoder(rooted, declared, prior, sample))
        self.sample = self.designs(sample)

    def pool(
        self,
        parents: Sequence[Design],
        observations: Observations,
        effort: float,
        rng: np.random.Generator,
    ) -> Pool:
        stock = self._numbers([parent.trajectory[-1].state for parent in parents])
        seen = self._numbers([design.trajectory[-1].state for design in observations.designs])
        found = stock[:0]
        for _ in range(ATTEMPTS):
            found = self._distinct(np.vstack([found, self._variations(stock, effort, rng)]), seen)
            if len(found) >= FEW:
                break
        if self._declared.own_features:  # each point takes a call to the user's features
            designs = self.designs(
                self._trajectories(rng.permutation(found)[: int(POOL_SIZE * effort)])
            )
            points = np.array([d.point for d in designs]).reshape(-1, len(self.encoder.columns))
            return Pool.without_rewards(points, designs.__getitem__)
        points = self._lattice.points(found)

        def design(row: int) -> Design | None:
            steps = self._trajectories(found[row : row + 1])
            return Design(steps[0], points[row].copy()) if steps else None

        return Pool.without_rewards(points, design)

    def across_root(self, design: Design, rng: np.random.Generator) -> list[Design]:
        rows = np.unique(self._known[:, len(self._fixed)], return_index=True)[1]
        return self.designs(self._trajectories(self._known[rows][:POOL_SIZE]))

    def _find_known(self, rng: np.random.Generator) -> None:
        """Find allowed designs from all over the region."""
        system = self._system
        examples = self._space.examples
        inside = self._allowed(_interior(system, rng), rng)  # repairs end on the boundary
        seeds = self._allowed(np.vstack([system.example, self._numbers(examples)]), rng)
        self._known = np.vstack([seeds, inside])
        for _ in range(GENERATIONS):
            found = np.vstack([self._known, self._variations(self._known[:0], 1, rng)])
            found = np.vstack([inside, rng.permutation(self._distinct(found, inside))])
            self._known = rng.permutation(found[:KNOWN])
            if len(self._known) == KNOWN and not examples:
                break
        if not len(self._known):  # rounding seldom meets an equality over widely spread levels
            listed = rng.permutation(system.enumerated(rng)[0])[: 8 * KNOWN]
            drawn = self._lattice.numbers(self._lattice.drawn(len(listed), rng))
            self._known = self._allowed(np.where(np.isnan(listed), drawn, listed), rng)[:KNOWN]
        if not len(self._known):
            raise ProblemError("no allowed design was found; forbid less, or narrow the choices.")

    def _numbers(self, paths: Sequence[DesignPath]) -> Floats:
        variables = self._system.variables
        rows = [variables.numbers(self._space.design(path)) for path in paths]
        return np.array(rows).reshape(len(rows), len(variables.all))

    def _trajectories(self, numbers: Floats) -> list[Trajectory]:
        whole = map(trajectory_of, self._system.variables.paths(numbers))
        return [trajectory[self._depth :] for trajectory in whole]

    def _distinct(self, numbers: Floats, seen: Floats) -> Floats:
        lattice = self._lattice
        return numbers[lattice.new_among(lattice.points(numbers), lattice.points(seen))]

    def _variations(self, parents: Floats, effort: float, rng: np.random.Generator) -> Floats:
        """Return allowed variations of the parents, if there are any, and of the known designs."""
        lattice = self._lattice
        known = self._known
        count = int(EXCHANGES * effort)
        parts = [lattice.numbers(lattice.bred(lattice.points(parents), effort, rng))]
        if len(known):
            drawn = known[rng.integers(len(known), size=count // 2 + 1)]
            parts += [drawn[::4], self._exchanged(drawn, known, rng)]
        if len(parents):
            chosen = parents[rng.integers(len(parents), size=count)]
            parts.append(self._exchanged(chosen, np.vstack([parents, known[:16]]), rng))
        return self._allowed(np.vstack(parts), rng)

    def _exchanged(self, numbers: Floats, others: Floats, rng: np.random.Generator) -> Floats:
        """Return each design after one random move.

        It gains the difference between two others, or swaps two amounts, or passes some of one on.
        """
        numbers, rows, domains = numbers.copy(), np.arange(len(numbers)), self._system.domains
        moves = rng.integers(4, size=len(rows))
        adds = (moves == 0) | (len(self._amounts) < 2)
        swaps = moves == 1
        one, two = others[rng.integers(len(others), size=(2, len(rows)))]
        numbers[adds] += np.nan_to_num(one - two)[adds]
        if len(self._amounts) > 1:
            # The giver has something to give, if any has.
            lots = rng.random((len(rows), len(self._amounts)))
            givers = self._amounts[(lots + (numbers[:, self._amounts] > 0)).argmax(axis=1)]
            takers = self._amounts[rng.integers(len(self._amounts), size=len(rows))]
            given = numbers[rows, givers]
            taken = numbers[rows, takers]
            left = given * (1 - rng.random(len(rows)) ** 2)
            for place in np.unique(givers).tolist():
                left[givers == place] = domains[place].nearest(left[givers == place])
            passed = np.where(swaps, given - taken, given - left)
            passed[adds] = 0
            numbers[rows, givers] -= np.nan_to_num(passed)
            numbers[rows, takers] += np.nan_to_num(passed)
        return numbers

    def _allowed(self, numbers: Floats, rng: np.random.Generator) -> Floats:
        """Return the distinct designs that are allowed, after a repair."""
        lattice = self._lattice
        system = self._system
        fixed = len(self._fixed)
        movable = np.tile(np.arange(numbers.shape[1]) >= fixed, (len(numbers), 1))
        numbers[:, :fixed] = self._fixed
        if self._space.conditional:  # pins and bounds settle first which choices are made
            numbers = np.where(
                np.isnan(numbers), lattice.numbers(lattice.drawn(len(numbers), rng)), numbers
            )
            numbers = np.column_stack(
                [v.nearest(column) for v, column in zip(system.domains, numbers.T, strict=True)]
            )
            numbers[~lattice.applying(lattice.points(numbers))] = np.nan
        numbers = repaired(system, numbers, movable, rng)
        made_as_due = lattice.applying(lattice.points(numbers)) != np.isnan(numbers)
        kept = system.holds(numbers) & made_as_due.all(axis=1)
        numbers = self._distinct(numbers[kept], numbers[:0])
        if self._space.forbids:
            numbers = numbers[list(map(self._space.allows, system.variables.paths(numbers)))]
        return numbers


def _interior(system: System, rng: np.random.Generator) -> Floats:
    """Return even draws from inside the sums' polytope, which a projection would not reach."""
    lows, highs = np.array([(variable.low, variable.high) for variable in system.domains]).T
    sums = [c for c in system.joint if not c.counts]
    free = lows < highs
    draws = np.tile(lows, (INTERIOR, 1))
    if not (sums and free.any()):
        return draws[:0]
    # The draws are made in the unit cube, which suits the tolerances whatever the ranges are.
    weights = np.array([constraint.weights for constraint in sums])
    floors, ceilings = np.array([(c.low, c.high) for c in sums]).T - weights @ lows
    weights = (weights * (highs - lows))[:, free]
    units = polytope_draws(weights, floors, ceilings, INTERIOR, int(rng.integers(2**31)))
    draws = draws[: len(units)]
    draws[:, free] += units * (highs - lows)[free]
    return draws
