"""Candidates for a `ChoiceTree`, bred as arrays of points. Only a winner becomes a design."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.core.encoders import Encoder
from gpvoc.extensions.designs.candidates.base import MAX_ROOT_ACTIONS, Pool, Source
from gpvoc.extensions.designs.model.observations import Design, Observations
from gpvoc.extensions.designs.space.choices import DesignPath
from gpvoc.extensions.designs.space.declaration import Declaration, trajectory_of
from gpvoc.extensions.designs.space.space import Space
from gpvoc.gp.columns import NONE
from gpvoc.problem.interval import Interval, normaliser
from gpvoc.problem.options import Options, in_feature_order, is_numeric
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Trajectory

MUTANTS, CROSSES, RANDOM = 900, 200, 250  # points in a pool
REDRAWN = 0.3  # the share of a number's mutations that draw it anew


def step_sizes(uniforms: Any) -> Any:
    """Return how far mutations move a number: log-uniformly, 0.4% to 40% of its range."""
    return 0.004 * 100**uniforms


class Grid(Source):
    """Mutates and crosses the points of a space in which most designs are allowed.

    A `Region` would serve too, but it checks and repairs every candidate, which is needless here.
    """

    def __init__(
        self,
        rooted: RootedProblem,
        encoder: Encoder,
        declared: Declaration,
        random: Sequence[Trajectory],
        size: float,
    ) -> None:
        super().__init__(rooted, encoder)
        self._declared = declared
        self._lattice = Lattice(declared.space)
        self.size = size
        self.sample = self._sample_from(list(filter(declared.allows, random)))

    def pool(
        self,
        parents: Sequence[Design],
        observations: Observations,
        effort: float,
        rng: np.random.Generator,
    ) -> Pool:
        points = self._lattice.bred(np.array([parent.point for parent in parents]), effort, rng)
        points = points[self._lattice.new_among(points, observations.points)]
        return Pool.without_rewards(points, lambda i: self._design(points[i]))

    def across_root(self, design: Design, rng: np.random.Generator) -> list[Design]:
        points = self._lattice.across_first(design.point, MAX_ROOT_ACTIONS, rng)
        return list(filter(None, map(self._design, points)))

    def _design(self, point: Floats) -> Design | None:
        path = self._lattice.path(point)
        steps = trajectory_of(path) if self._declared.space.allows(path) else None
        return Design(steps, point.copy(), *self.rooted.discounted(steps)) if steps else None


class _Axis:
    """One choice, and the columns that it has in a point."""

    def __init__(self, options: Options, start: int) -> None:
        self.unit = normaliser(options) if isinstance(options, Interval) else None
        self.columns = slice(start, start + (self.unit.size if self.unit else 1))
        self.listed = [] if isinstance(options, Interval) else in_feature_order(options)
        self.categorical = self.unit is None and not is_numeric(self.listed)
        self.step = 1.0 if self.categorical else 1 / max(len(self.listed) - 1, 1)
        middle = NONE if self.categorical else len(self.listed) // 2 * self.step
        self.absent = self.snapped(np.full(self.unit.size, 0.5)) if self.unit else middle

    def snapped(self, units: Floats) -> Floats:
        """Return the nearest coordinates that a value of an interval has."""
        assert self.unit
        return self.unit.units(self.unit.numbers(units))

    def option(self, point: Floats) -> Any:
        here = point[self.columns]
        return self.unit.at(here) if self.unit else self.listed[round(here[0] / self.step)]

    def numbers(self, points: Floats) -> Floats:
        """Return its columns as a constraint sees them: amounts, or the places of categories."""
        here = points[:, self.columns]
        if self.unit:
            return self.unit.numbers(here)
        places = np.rint(here / self.step).astype(np.int64)
        return places.astype(float) if self.categorical else np.array(self.listed, float)[places]

    def units(self, numbers: Floats) -> Floats:
        here = numbers[:, self.columns]
        if self.unit:
            here = self.unit.units(here)
        elif not self.categorical:
            here = np.interp(here, self.listed, np.arange(len(self.listed)) * self.step)
        return np.where(np.isnan(numbers[:, self.columns]), self.absent, here)

    def among(self, points: Floats, wanted: Options) -> Mask:
        if self.unit:
            return np.array([self.option(point) in wanted for point in points], np.bool_)
        marks = np.array([option in wanted for option in self.listed])
        return marks[np.rint(points[:, self.columns.start] / self.step).astype(np.int64)]


class Lattice:
    """A space's designs as `[k, columns]` arrays of points, and the variations of those.

    Points end with the columns of any descriptors, which follow from the others.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._axes: dict[str, _Axis] = {}
        start = 0
        for name, options in space.scales.items():
            self._axes[name] = _Axis(options, start)
            start = self._axes[name].columns.stop
        of_column = [a for a in self._axes.values() for _ in range(a.columns.start, a.columns.stop)]
        self._levels = np.array([len(axis.listed) for axis in of_column])
        self._steps = np.array([axis.step for axis in of_column])
        self._categorical = np.array([axis.categorical for axis in of_column])
        self._chosen = slice(start)
        self._hash_weights = np.random.default_rng(0).integers(2**62, size=start) * 2 + 1

    def bred(self, parents: Floats, effort: float, rng: np.random.Generator) -> Floats:
        """Return the parents, their mutants and crosses, and random points."""
        parts = [self.drawn(int(RANDOM * effort), rng)]
        if len(parents):
            parents = parents[:, self._chosen]
            mutants = self._mutants(parents, int(MUTANTS * effort), rng)
            one, two = parents[rng.integers(len(parents), size=(2, int(CROSSES * effort)))]
            parts += [parents, mutants, np.where(rng.random(one.shape) < 0.5, one, two)]
        return self._tidied(np.vstack(parts), rng)

    def across_first(self, point: Floats, most: int, rng: np.random.Generator) -> Floats:
        """Return the point with each option of the first choice."""
        first = next(iter(self._axes.values()))
        points = np.tile(point[self._chosen], (min(len(first.listed), most), 1))
        points[:, 0] = np.arange(len(points)) * first.step
        return self._tidied(points, rng)

    def new_among(self, points: Floats, seen: Floats) -> Ints:
        """Return the rows of the distinct points that have not been seen."""
        hashes, firsts = np.unique(self._hashes(points), return_index=True)
        return firsts[~np.isin(hashes, self._hashes(seen), kind="sort")]

    def applying(self, points: Floats) -> Mask:
        """Return which columns are of choices that are made."""
        applies = np.ones(points[:, self._chosen].shape, np.bool_)
        for choice, axis in zip(self._space.choices, self._axes.values(), strict=True):
            for name, wanted in choice.conditions.items():
                parent = self._axes[name]
                mask = applies[:, parent.columns.start] & parent.among(points, wanted)
                applies[:, axis.columns] &= mask[:, None]
        return applies

    def branches(self, points: Floats) -> Ints:
        """Return `[k, parents]` labels of what each choice that others depend on opens.

        Options that open the same choices share a label, and so do designs that lack the parent.
        """
        applies = self.applying(points)
        labels: dict[str, Ints] = {}
        for choice in self._space.choices:
            for name, wanted in choice.conditions.items():
                parent = self._axes[name]
                made = applies[:, parent.columns.start]
                digit = made * (1 + parent.among(points, wanted))
                labels[name] = np.unique(3 * labels.get(name, 0) + digit, return_inverse=True)[1]
        return np.column_stack(list(labels.values()))

    def numbers(self, points: Floats) -> Floats:
        """Return the points as a constraint sees them, with NaN for choices that are not made."""
        numbers = np.hstack([axis.numbers(points) for axis in self._axes.values()])
        return np.where(self.applying(points), numbers, np.nan)

    def points(self, numbers: Floats) -> Floats:
        return self._described(np.hstack([axis.units(numbers) for axis in self._axes.values()]))

    def path(self, point: Floats) -> DesignPath:
        made: dict[str, Any] = {}
        for choice, axis in zip(self._space.choices, self._axes.values(), strict=True):
            if not choice.conditions or choice.applies(made):
                made[choice.name] = axis.option(point)
        return tuple(made.values())

    def drawn(self, count: int, rng: np.random.Generator) -> Floats:
        draws = rng.random((count, len(self._levels)))
        return np.where(self._levels, np.floor(draws * self._levels) * self._steps, draws)

    def _mutants(self, parents: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Return mutants in which one choice changes, and often a few more."""
        points = parents[rng.integers(len(parents), size=count)]
        width = points.shape[1]
        changed = rng.random(points.shape) < rng.choice([0, 1, 2.5], (count, 1)) / width
        changed[np.arange(count), rng.integers(width, size=count)] = True
        sizes = step_sizes(rng.random((count, 1)))
        together = (self._levels == 0) & (rng.random((count, 1)) < 0.3)
        pushes = rng.standard_normal(points.shape)
        hops = np.sign(pushes) * np.ceil(np.abs(pushes) * sizes / self._steps) * self._steps
        near = (points + np.where(self._levels, hops, pushes * sizes)).clip(0, 1)
        anew = self._categorical | (self._levels == 1) | (rng.random(points.shape) < REDRAWN)
        drawn = self.drawn(count, rng)
        return np.where(changed & anew, drawn, np.where(changed | together, near, points))

    def _tidied(self, points: Floats, rng: np.random.Generator) -> Floats:
        """Round whole numbers, and give each choice a value if and only if it applies."""
        if self._space.conditional:
            unset = self._categorical & (points == NONE)
            points = np.where(unset, self.drawn(len(points), rng), points)
        for axis in self._axes.values():
            if axis.unit:
                points[:, axis.columns] = axis.snapped(points[:, axis.columns])
        if self._space.conditional:
            applies = self.applying(points)
            for axis in self._axes.values():
                points[~applies[:, axis.columns.start], axis.columns] = axis.absent
        return self._described(points)

    def _described(self, points: Floats) -> Floats:
        parts = [points]
        for name, descriptors in self._space.descriptors.items():
            options = points[:, self._axes[name].columns.start].astype(np.int64)
            parts.append(descriptors.units[options])
        return np.hstack(parts)

    def _hashes(self, points: Floats) -> Any:
        """Return a hash of each point that rounding errors do not change."""
        rounded = np.rint(points[:, self._chosen] * 2**30 + 0.123).astype(np.int64)
        return rounded @ self._hash_weights
