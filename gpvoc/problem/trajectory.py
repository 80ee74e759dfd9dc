"""A way through a problem, in the user's own states and actions."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from gpvoc.problem.crn import Draw
from gpvoc.problem.mdp import Action, State


class Step(NamedTuple):
    """An action and what came of it; `seed` makes a sampled `step` give that again."""

    action: Action
    state: State
    reward: float
    seed: int | None = None


class Sample(NamedTuple):
    """A step of a steered rollout, at a `depth`. One that is not `paid` is a replay."""

    state: State
    action: Action
    after: State
    reward: float
    depth: int
    draw: Draw
    paid: bool = True


Trajectory: TypeAlias = Sequence[Step]
