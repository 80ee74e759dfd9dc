"""Steps through a problem, in the user's own states and actions."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from gpvoc.problem.mdp import Action, State


class Step(NamedTuple):
    """An action and what came of it. `seed` makes a sampled `step` give that again."""

    action: Action
    state: State
    reward: float
    seed: int | None = None


Trajectory: TypeAlias = Sequence[Step]
