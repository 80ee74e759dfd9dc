"""What a rollout under the critic brings back for it to learn from."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from gpvoc.problem.crn import Draw
from gpvoc.problem.mdp import Action, State, Transition

# A set of players, who are named by their signs.
Players = frozenset[int]
BOTH: Players = frozenset({1, -1})
NEITHER: Players = frozenset()


class Sample(NamedTuple):
    """One step of a rollout.

    Attributes:
        after: The state that it led to.
        depth: The number of steps between the root and its state.
        draw: Names the random numbers that it was taken with.
        called: Whether it was a call to the model, and not a replay of an earlier outcome.
        on_grid: Whether the critic has a value for its action. Of an interval of actions, the
            critic knows only a grid.
        listed: All of its possible outcomes, if the problem lists its transitions.
    """

    state: State
    action: Action
    after: State
    reward: float
    depth: int
    draw: Draw
    called: bool = True
    on_grid: bool = True
    listed: Sequence[Transition] = ()


class Experience(NamedTuple):
    """The steps of one trial, and any plan that it found.

    Attributes:
        samples: Its trajectory from the root, followed by the other calls that it made.
        length: The number of steps in that trajectory.
        plan: A `Plan` that is better than the one that the trial was given, or None.
        by_base: The players who followed the base policy in the trajectory.
        relaxed: Whether that plan was judged with costs waived (`rollouts/incumbent.py`).
    """

    samples: Sequence[Sample]
    length: int
    plan: Any
    by_base: Players = NEITHER
    relaxed: bool = False
