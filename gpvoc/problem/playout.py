"""Playing on at random from where a trial starts."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpvoc.extensions.designs.outcomes.goals import Outcomes
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.interval import Interval
from gpvoc.problem.mdp import State
from gpvoc.problem.rooted import random_action
from gpvoc.problem.trajectory import Sample, Step, Trajectory


class Findings(NamedTuple):
    """What a steered rollout brings back beside its return.

    Attributes:
        samples: Its line from the root, which is `length` long; `further` steps of more such
            lines; and then its other calls.
        drew: Whether a call may have drawn random numbers.
        plan: A line that it found better than the plan that it was given.
    """

    samples: Sequence[Sample]
    length: int
    calls: int
    drew: bool
    plan: Any
    further: int = 0


class Estimate(NamedTuple):
    """A trial's result.

    Attributes:
        choices: Those of a built-in playout, as positions in each state's actions.
        steps: Its steps, if its frontier has a use for them.
        cut: Whether it was stopped only because it went on too long.
        outcomes: Those that were measured, for a problem with goals. `value` is then 0.
    """

    value: float
    choices: Sequence[int] | None = None
    steps: Trajectory | None = None
    cut: bool = False
    findings: Findings | None = None
    outcomes: Outcomes | None = None

    @property
    def told(self) -> float | Outcomes:
        """As the user gave it."""
        return self.outcomes or self.value

    @property
    def calls(self) -> int:
        """To the model, by a built-in playout."""
        return self.findings.calls if self.findings else len(self.choices or ())


class Played(NamedTuple):
    """A playout's rewards, and the terminal state whose payoff is still to add at `weight`."""

    estimate: Estimate
    state: State = None
    weight: float | None = None


Playout = Callable[[Dynamics, State, int, np.random.Generator], Played]


def play_out(dynamics: Dynamics, state: State, steps_left: int, rng: np.random.Generator) -> Played:
    """The paper's playout: uniformly random actions to the end."""
    return _play(dynamics, state, steps_left, rng, None)


def play_out_keeping_steps(
    dynamics: Dynamics, state: State, steps_left: int, rng: np.random.Generator
) -> Played:
    return _play(dynamics, state, steps_left, rng, [])


def _play(
    dynamics: Dynamics,
    state: State,
    steps_left: int,
    rng: np.random.Generator,
    steps: list[Step] | None,
) -> Played:
    total, weight = 0.0, 1.0
    choices: list[int] = []
    offered = dynamics.actions if dynamics.menus else dynamics.options
    while actions := offered(state):
        if len(choices) == steps_left:
            total += weight * dynamics.horizon_value(state)
            return Played(Estimate(total, choices, steps, dynamics.endless))
        if isinstance(actions, Interval):
            choices.append(0)
            action = random_action(actions, rng)
        else:
            choices.append(int(rng.random() * len(actions)))
            action = actions[choices[-1]]
        state, reward = dynamics.step(state, action, rng)
        if steps is not None:
            steps.append(Step(action, state, reward))
        total += weight * reward
        weight *= dynamics.discount
    return Played(Estimate(total, choices, steps), state, weight)
