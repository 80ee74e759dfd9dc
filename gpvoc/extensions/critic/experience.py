"""What a rollout under the critic brings back for it to learn from."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from gpvoc.problem.crn import Draw
from gpvoc.problem.mdp import Action, State, Transition

Players = frozenset[int]  # by their signs
BOTH: Players = frozenset({1, -1})
NEITHER: Players = frozenset()


class Sample(NamedTuple):
    """A step of a rollout, at a `depth`.

    Attributes:
        paid: Whether it was a call to the model, and not a replay.
        on_grid: Whether the critic knows its action, as it does not most values of an interval.
        listed: All that it might have led to, if the problem lists its transitions.
    """

    state: State
    action: Action
    after: State
    reward: float
    depth: int
    draw: Draw
    paid: bool = True
    on_grid: bool = True
    listed: Sequence[Transition] = ()


class Experience(NamedTuple):
    """The steps of a steered rollout.

    Attributes:
        samples: Its trajectory from the root, which is `length` long, and then its other calls.
        plan: A plan that it found better than the one that it was given.
        by_base: The players who followed the base policy in its trajectory.
        scouted: Whether that plan is a scout, which was let off the prices of its actions.
    """

    samples: Sequence[Sample]
    length: int
    plan: Any
    by_base: Players = NEITHER
    scouted: bool = False
