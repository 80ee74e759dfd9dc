"""What a source of candidates must offer."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.encoders import Encoder
from gpvoc.errors import ProblemError
from gpvoc.extensions.designs.model.observations import Design, Observations
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Trajectory

MAX_ROOT_ACTIONS = 2048  # that get a design of their own in a decision


class Pool(NamedTuple):
    """Distinct candidates that have not been observed.

    Attributes:
        terms: `[k, 2]` their offsets and weights.
        design: Builds the i-th, or gives None if it turns out to be forbidden.
        shortcuts: Better trajectories to designs that have been observed.
    """

    points: Floats
    terms: Floats
    design: Callable[[int], Design | None]
    shortcuts: Sequence[Design] = ()

    @classmethod
    def without_rewards(cls, points: Floats, design: Callable[[int], Design | None]) -> "Pool":
        return cls(points, np.tile([0.0, 1.0], (len(points), 1)), design)


class Source(ABC):
    """A maker of candidates.

    Attributes:
        sample: Some allowed designs, like those that it will make.
        size: About how many designs there are.
        complete: Whether every pool holds all the designs that are left.
    """

    sample: Sequence[Design]
    size: float
    complete = False

    def __init__(self, rooted: RootedProblem, encoder: Encoder) -> None:
        self.rooted = rooted
        self.encoder = encoder

    @abstractmethod
    def pool(
        self,
        parents: Sequence[Design],
        observations: Observations,
        effort: float,
        rng: np.random.Generator,
    ) -> Pool:
        """Return the parents, their variations and random designs; more with more `effort`."""

    @abstractmethod
    def across_root(self, design: Design, rng: np.random.Generator) -> list[Design]:
        """Return designs like this one that start with the root's other actions."""

    def designs(self, trajectories: Sequence[Trajectory]) -> list[Design]:
        return designs_of(self.rooted, self.encoder, trajectories)

    def _sample_from(self, allowed: Sequence[Trajectory]) -> list[Design]:
        """Return the designs of some random trajectories, or without any, those of a large pool."""
        if designs := self.designs(allowed):
            return designs
        pool = self.pool((), Observations(len(self.encoder.columns)), 30, np.random.default_rng(0))
        if designs := list(filter(None, map(pool.design, range(len(pool.points))))):
            return designs
        raise ProblemError("no random design is allowed; forbid less, or narrow the choices.")


def designs_of(
    rooted: RootedProblem, encoder: Encoder, trajectories: Sequence[Trajectory]
) -> list[Design]:
    """Return the design at the end of each trajectory."""
    points = encoder(trajectories) if trajectories else ()
    return [Design(t, x, *rooted.discounted(t)) for t, x in zip(trajectories, points, strict=True)]
