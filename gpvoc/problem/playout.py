"""Playing on at random from where a trial starts."""

from collections.abc import Callable, Iterator, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np

from gpvoc.problem.crn import streams
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.interval import Interval
from gpvoc.problem.line import Line, Step
from gpvoc.problem.mdp import State
from gpvoc.problem.moves import random_action
from gpvoc.problem.seeds import generator


class Estimate(NamedTuple):
    """A trial's result.

    Attributes:
        choices: Those of a built-in playout, as positions in each state's actions.
        steps: Its steps, if its frontier has a use for them.
        cut: Whether it was stopped only because it went on too long.
    """

    value: float
    choices: Sequence[int] | None = None
    steps: Line | None = None
    cut: bool = False


class Played(NamedTuple):
    """A playout's rewards, and the terminal state whose payoff is still to add at `weight`."""

    estimate: Estimate
    state: State = None
    weight: float | None = None


Playout = Callable[[Dynamics, State, int, np.random.Generator], Played]


def play_out(dynamics: Dynamics, state: State, steps_left: int, rng: np.random.Generator) -> Played:
    """The paper's playout: uniformly random actions to the end."""
    return _play(dynamics, state, steps_left, rng, repeat(rng), None)


def play_out_keeping_steps(
    dynamics: Dynamics, state: State, steps_left: int, rng: np.random.Generator
) -> Played:
    return _play(dynamics, state, steps_left, rng, repeat(rng), [])


class Round(NamedTuple):
    """What the playouts of one round have in common.

    Attributes:
        seed: It gives them the same numbers at each later step,
            however many they drew before.
        alike: Whether they also draw their actions alike.
        persistence: The probability of repeating an action, which gets further than dithering.
    """

    seed: int
    alike: bool
    persistence: float = 0.0


def play_out_in_round(
    round_: Round, dynamics: Dynamics, state: State, steps_left: int, rng: np.random.Generator
) -> Played:
    rng = generator(-round_.seed) if round_.alike else rng
    return _play(dynamics, state, steps_left, rng, streams(round_.seed, 1), [], round_.persistence)


def _play(
    dynamics: Dynamics,
    state: State,
    steps_left: int,
    rng: np.random.Generator,
    chances: Iterator[np.random.Generator],
    steps: list[Step] | None,
    persistence: float = 0.0,
) -> Played:
    total, weight = 0.0, 1.0
    choices: list[int] = []
    offered, whim = dynamics.actions if dynamics.menus else dynamics.options, 0.0
    while actions := offered(state):
        if len(choices) == steps_left:
            total += weight * dynamics.horizon_value(state)
            return Played(Estimate(total, choices, steps, dynamics.endless))
        if isinstance(actions, Interval):
            choices.append(0)
            action = random_action(actions, rng)
        else:
            whim = whim if persistence and choices and rng.random() < persistence else rng.random()
            choices.append(int(whim * len(actions)))
            action = actions[choices[-1]]
        state, reward = dynamics.step(state, action, next(chances))
        if steps is not None:
            steps.append(Step(action, state, reward))
        total += weight * reward
        weight *= dynamics.discount
    return Played(Estimate(total, choices, steps), state, weight)
