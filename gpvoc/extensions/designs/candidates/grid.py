"""Candidates for a `ChoiceTree`, bred as arrays of points. Only a winner is ever spelt out."""

from collections.abc import Sequence

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.extensions.designs.candidates.base import MOST_ROOT_ACTIONS, Pool, Source, plain_terms
from gpvoc.extensions.designs.candidates.lattice import Lattice
from gpvoc.extensions.designs.model.encoders import Encoder
from gpvoc.extensions.designs.model.observations import Design, Observations
from gpvoc.extensions.designs.space.space import Space, line_of
from gpvoc.problem.rooted import RootedProblem


class Grid(Source):
    def __init__(self, moves: RootedProblem, encoder: Encoder, space: Space) -> None:
        super().__init__(moves, encoder)
        self._space, self._lattice = space, Lattice(space)
        self.forks = self._lattice.forks

    def pool(
        self,
        parents: Sequence[Design],
        observations: Observations,
        effort: float,
        rng: np.random.Generator,
    ) -> Pool:
        points = self._lattice.bred(np.array([parent.point for parent in parents]), effort, rng)
        points = points[self._lattice.new_among(points, observations.points)]
        return Pool(points, plain_terms(len(points)), lambda i: self._design(points[i]))

    def across_root(self, design: Design, rng: np.random.Generator) -> list[Design]:
        points = self._lattice.across_first(design.point, MOST_ROOT_ACTIONS, rng)
        return list(filter(None, map(self._design, points)))

    def _design(self, point: Floats) -> Design | None:
        path = self._lattice.path(point)
        return Design(line_of(path), point.copy()) if self._space.allows(path) else None
