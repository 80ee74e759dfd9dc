"""What a rollout under the critic brings back for it to learn from."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from gpvoc.problem.crn import Draw
from gpvoc.problem.mdp import Action, State


class Sample(NamedTuple):
    """A step of a steered rollout, at a `depth`. One that is not `paid` is a replay."""

    state: State
    action: Action
    after: State
    reward: float
    depth: int
    draw: Draw
    paid: bool = True


class Experience(NamedTuple):
    """The steps of a steered rollout.

    Attributes:
        samples: Its trajectory from the root, which is `length` long; `further` steps of more such
            trajectories; and then its other calls.
        drew: Whether a call may have drawn random numbers.
        plan: A plan that it found better than the one that it was given.
    """

    samples: Sequence[Sample]
    length: int
    drew: bool
    plan: Any
    further: int = 0
