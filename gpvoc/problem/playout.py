"""Playing on at random from where a trial starts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.line import Step
from gpvoc.problem.mdp import State


class Estimate(NamedTuple):
    """A trial's result.

    Attributes:
        choices: Those of a built-in playout, as positions in each state's actions.
        notes: What else that playout kept for its strategy.
        cut: Whether it was stopped only because it went on too long.
    """

    value: float
    choices: Sequence[int] | None = None
    notes: Any = None
    cut: bool = False


class Played(NamedTuple):
    """A playout's rewards, and the terminal state whose payoff is still to add at `weight`."""

    estimate: Estimate
    state: State = None
    weight: float | None = None


def play_out(
    dynamics: Dynamics,
    state: State,
    steps_left: int,
    rng: np.random.Generator,
    movers: dict[Any, int] | None = None,
    steps: list[Step] | None = None,
) -> Played:
    """The paper's playout: uniformly random actions to the end.

    Args:
        movers: If given, it gets the sign of the player who first took each action.
        steps: If given, it gets each step.
    """
    total, weight = 0.0, 1.0
    choices: list[int] = []
    while actions := dynamics.actions(state):
        if len(choices) == steps_left:
            return Played(Estimate(total, choices, steps or movers, dynamics.endless))
        choices.append(int(rng.random() * len(actions)))
        action = actions[choices[-1]]
        if movers is not None and action not in movers:
            movers[action] = dynamics.sign(state)
        state, reward = dynamics.step(state, action, rng)
        if steps is not None:
            steps.append(Step(action, state, reward))
        total += weight * reward
        weight *= dynamics.discount
    return Played(Estimate(total, choices, steps or movers), state, weight)


def play_out_keeping_steps(
    dynamics: Dynamics, state: State, steps_left: int, rng: np.random.Generator
) -> Played:
    return play_out(dynamics, state, steps_left, rng, steps=[])
