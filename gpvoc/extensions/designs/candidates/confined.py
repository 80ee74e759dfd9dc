"""Candidates for a `ChoiceTree` of which little is allowed. They are made inside that little."""

from collections.abc import Sequence

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.extensions.designs.candidates.base import Pool, Source, plain_terms
from gpvoc.extensions.designs.candidates.region import Region
from gpvoc.extensions.designs.candidates.walks import WALKS
from gpvoc.extensions.designs.model.encoders import Encoder
from gpvoc.extensions.designs.model.observations import Design, Observations
from gpvoc.problem.rooted import RootedProblem

FEW, ATTEMPTS = 16, 8  # with so few candidates, more are made, up to so many times


class Confined(Source):
    def __init__(self, moves: RootedProblem, encoder: Encoder, region: Region) -> None:
        super().__init__(moves, encoder)
        self._region, self.forks = region, region.lattice.forks if region.coded else ()

    def pool(
        self,
        parents: Sequence[Design],
        observations: Observations,
        effort: float,
        rng: np.random.Generator,
    ) -> Pool:
        region, stock = self._region, self._region.numbers([p.line[-1].state for p in parents])
        seen = region.numbers([design.line[-1].state for design in observations.designs])
        found = stock[:0]
        for _ in range(ATTEMPTS):
            found = np.vstack([found, region.variations(stock, effort, rng)])
            if len(found := region.distinct(found, seen)) >= FEW:
                break
        if not region.coded:  # each point takes a call to the user's features
            designs = self._designs(rng.permutation(found)[: int(WALKS * effort)])
            points = np.array([d.point for d in designs]).reshape(-1, len(self.encoder.columns))
            return Pool(points, plain_terms(len(points)), designs.__getitem__)
        points = region.lattice.points(found)
        return Pool(
            points,
            plain_terms(len(points)),
            lambda i: Design(region.lines(found[i : i + 1])[0], points[i].copy()),
        )

    def across_root(self, design: Design, rng: np.random.Generator) -> list[Design]:
        known = self._region.known
        first = known[:, len(self._region.made)]
        return self._designs(known[np.unique(first, return_index=True)[1]][:WALKS])

    def _designs(self, numbers: Floats) -> list[Design]:
        return self.designs(self._region.lines(numbers))
