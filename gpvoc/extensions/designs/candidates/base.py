"""What a source of candidates must offer."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.extensions.designs.model.encoders import Encoder
from gpvoc.extensions.designs.model.observations import Design, Observations
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Trajectory

MOST_ROOT_ACTIONS = 2048  # that get a design of their own in a decision


class Pool(NamedTuple):
    """Distinct candidates that have not been observed.

    Attributes:
        terms: `[k, 2]` their offsets and weights.
        design: Builds the i-th, or gives None if it turns out to be forbidden.
        shortcuts: Better lines to designs that have been.
    """

    points: Floats
    terms: Floats
    design: Callable[[int], Design | None]
    shortcuts: Sequence[Design] = ()


class Source(ABC):
    """Where candidates come from.

    Attributes:
        complete: Whether every pool holds all the designs that are left.
        forks: The columns of the categories that decide which other choices are made.
    """

    complete = False
    forks: Sequence[int] = ()

    def __init__(self, moves: RootedProblem, encoder: Encoder) -> None:
        self.moves, self.encoder = moves, encoder

    @abstractmethod
    def pool(
        self,
        parents: Sequence[Design],
        observations: Observations,
        effort: float,
        rng: np.random.Generator,
    ) -> Pool:
        """The parents, their variations and random designs; more of them with more `effort`."""

    @abstractmethod
    def across_root(self, design: Design, rng: np.random.Generator) -> list[Design]:
        """Designs like this one that start with the root's other actions."""

    def designs(self, lines: Sequence[Trajectory]) -> list[Design]:
        return designs_of(self.moves, self.encoder, lines)


def designs_of(moves: RootedProblem, encoder: Encoder, lines: Sequence[Trajectory]) -> list[Design]:
    points = encoder(lines) if lines else ()
    return [Design(s, point, *moves.worth(s)) for s, point in zip(lines, points, strict=True)]


def plain_terms(count: int) -> Floats:
    return np.tile([0.0, 1.0], (count, 1))
