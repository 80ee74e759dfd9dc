"""Candidates for a `ChoiceTree`, bred as arrays of points. Only a winner is ever spelt out."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpvoc.arrays import Floats, Mask
from gpvoc.frontiers.payoffs.sources.base import Pool, Source, plain_terms
from gpvoc.gp.columns import NONE
from gpvoc.problem.interval import Interval, ruler
from gpvoc.problem.moves import Moves
from gpvoc.problem.options import Options, in_feature_order, is_numeric
from gpvoc.problem.space import Made, Space, line_of
from gpvoc.training.coders import Coder
from gpvoc.training.observations import Design, Observations

MUTANTS, CROSSES, STRANGERS = 900, 200, 250
STRIDES = (0.004, 0.4)  # the least and most that a number moves, as a share of its range
MOST_ROOT_ACTIONS = 2048


class _Axis:
    """One choice, and the columns that it has in a point."""

    def __init__(self, options: Options, start: int) -> None:
        self.ruler = ruler(options) if isinstance(options, Interval) else None
        self.columns = slice(start, start + (self.ruler.size if self.ruler else 1))
        self.listed = [] if isinstance(options, Interval) else in_feature_order(options)
        self.categorical = self.ruler is None and not is_numeric(self.listed)
        self.step = 1.0 if self.categorical else 1 / max(len(self.listed) - 1, 1)
        middle = NONE if self.categorical else len(self.listed) // 2 * self.step
        self.absent = self.snapped(np.full(self.ruler.size, 0.5)) if self.ruler else middle

    def snapped(self, units: Floats) -> Floats:
        """The nearest coordinates that a value of an interval has."""
        assert self.ruler
        return self.ruler.units(self.ruler.numbers(units))

    def option(self, point: Floats) -> Any:
        here = point[self.columns]
        return self.ruler.at(here) if self.ruler else self.listed[round(here[0] / self.step)]

    def among(self, points: Floats, wanted: Options) -> Mask:
        if self.ruler:
            return np.array([self.option(point) in wanted for point in points], np.bool_)
        marks = np.array([option in wanted for option in self.listed])
        return marks[np.rint(points[:, self.columns.start] / self.step).astype(np.int64)]


class Grid(Source):
    def __init__(self, moves: Moves, coder: Coder, space: Space) -> None:
        super().__init__(moves, coder)
        self._space, self._axes, start = space, dict[str, _Axis](), 0
        for name, options in space.options.items():
            self._axes[name] = _Axis(options, start)
            start = self._axes[name].columns.stop
        of_column = [a for a in self._axes.values() for _ in range(a.columns.start, a.columns.stop)]
        self._levels = np.array([len(axis.listed) for axis in of_column])
        self._steps = np.array([axis.step for axis in of_column])
        self._categorical = coder.columns.categorical
        parents = {name for choice in space.choices for name in choice.conditions}
        self.forks = [
            a.columns.start for n, a in self._axes.items() if n in parents and a.categorical
        ]
        self._marks = np.random.default_rng(0).integers(2**62, size=start) * 2 + 1

    def pool(
        self,
        parents: Sequence[Design],
        observations: Observations,
        effort: float,
        rng: np.random.Generator,
    ) -> Pool:
        parts = [self._strangers(int(STRANGERS * effort), rng)]
        if parents:
            stock = np.array([parent.point for parent in parents])
            mutants = self._mutants(stock, int(MUTANTS * effort), rng)
            pairs = stock[rng.integers(len(stock), size=(2, int(CROSSES * effort)))]
            parts += [stock, mutants, np.where(rng.random(pairs.shape[1:]) < 0.5, *pairs)]
        points = self._tidied(np.vstack(parts), rng)
        marks, firsts = np.unique(self._marked(points), return_index=True)
        points = points[firsts[~np.isin(marks, self._marked(observations.points), kind="sort")]]
        return Pool(points, plain_terms(len(points)), lambda i: self._design(points[i]))

    def across_root(self, design: Design, rng: np.random.Generator) -> list[Design]:
        first = next(iter(self._axes.values()))
        points = np.tile(design.point, (min(len(first.listed), MOST_ROOT_ACTIONS), 1))
        points[:, 0] = np.arange(len(points)) * first.step
        return list(filter(None, map(self._design, self._tidied(points, rng))))

    def share_allowed(self, rng: np.random.Generator) -> float:
        points = self._tidied(self._strangers(128, rng), rng)
        return float(np.mean([self._space.allows(self._path(point)) for point in points]))

    def _strangers(self, count: int, rng: np.random.Generator) -> Floats:
        draws = rng.random((count, len(self._levels)))
        return np.where(self._levels, np.floor(draws * self._levels) * self._steps, draws)

    def _mutants(self, stock: Floats, count: int, rng: np.random.Generator) -> Floats:
        """One choice changes, and often a few more. A number moves a little, or is drawn anew."""
        points = stock[rng.integers(len(stock), size=count)]
        width = points.shape[1]
        changed = rng.random(points.shape) < rng.choice([0, 1, 2.5], (count, 1)) / width
        changed[np.arange(count), rng.integers(width, size=count)] = True
        strides = STRIDES[0] * (STRIDES[1] / STRIDES[0]) ** rng.random((count, 1))
        together = (self._levels == 0) & (rng.random((count, 1)) < 0.3)
        pushes = rng.standard_normal(points.shape)
        hops = np.sign(pushes) * np.ceil(np.abs(pushes) * strides / self._steps) * self._steps
        near = (points + np.where(self._levels, hops, pushes * strides)).clip(0, 1)
        anew = self._categorical | (self._levels == 1) | (rng.random(points.shape) < 0.3)
        drawn = self._strangers(count, rng)
        return np.where(changed & anew, drawn, np.where(changed | together, near, points))

    def _tidied(self, points: Floats, rng: np.random.Generator) -> Floats:
        """Round whole numbers, and give each choice a value if and only if it applies."""
        if self._space.conditional:
            unset = self._categorical & (points == NONE)
            points = np.where(unset, self._strangers(len(points), rng), points)
        applies: dict[str, Mask] = {}
        for choice, axis in zip(self._space.choices, self._axes.values(), strict=True):
            if axis.ruler:
                points[:, axis.columns] = axis.snapped(points[:, axis.columns])
            applies[choice.name] = mask = np.ones(len(points), np.bool_)
            for name, wanted in choice.conditions.items():
                mask &= applies[name] & self._axes[name].among(points, wanted)
            if choice.conditions:
                points[~mask, axis.columns] = axis.absent
        return points

    def _marked(self, points: Floats) -> Any:
        """A hash of each point that rounding errors do not change."""
        return np.rint(points * 2**30 + 0.123).astype(np.int64) @ self._marks

    def _path(self, point: Floats) -> Made:
        made: dict[str, Any] = {}
        for choice, axis in zip(self._space.choices, self._axes.values(), strict=True):
            if not choice.conditions or choice.applies(made):
                made[choice.name] = axis.option(point)
        return tuple(made.values())

    def _design(self, point: Floats) -> Design | None:
        path = self._path(point)
        return Design(line_of(path), point.copy()) if self._space.allows(path) else None
