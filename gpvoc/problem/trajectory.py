"""Steps through a problem, in the user's own states and actions."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from gpvoc.problem.mdp import Action, State


class Step(NamedTuple):
    """An action and what came of it.

    Attributes:
        seed: Makes a sampled `step` give that state again.
        averaged: Whether the reward is the mean of several that differed, and so not the seed's.
    """

    action: Action
    state: State
    reward: float
    seed: int | None = None
    averaged: bool = False


Trajectory: TypeAlias = Sequence[Step]


def returns_along(steps: Sequence[Any], last: float, discount: float) -> list[float]:
    """Return the return from the state before each step, and then the `last` one."""
    returns = [last]
    for step in reversed(steps):
        returns.append(step.reward + discount * returns[-1])
    return returns[::-1]
