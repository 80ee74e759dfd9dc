"""Playing on from where a trial starts, and the estimate of its return."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpvoc.problem.base_policy import BasePolicy, base_action
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.interval import Interval
from gpvoc.problem.mdp import State
from gpvoc.problem.rooted import random_action
from gpvoc.problem.trajectory import Step, Trajectory

Outcomes = dict[str, float]  # the result of a problem that measures several things, by name


class Estimate(NamedTuple):
    """A trial's result.

    Attributes:
        model_calls: The calls that a built-in playout made.
        choices: A random playout's actions, as positions in each state's actions.
        steps: A random playout's steps, if its frontier has a use for them.
        experience: Whatever a frontier's own playout brings back for it to learn from.
        outcomes: What was measured, for a problem with several outcomes. `value` is then 0.
        variances: Those that were stated, by the outcome's name; that of `value` is under `""`.
        noisy: Whether it is from a user's `rollout` or base policy, and drew random numbers.
        chance: Whether the calls of its playout, which may have run elsewhere, have shown chance.
        leads: In further pairs that its playout had calls left for, how much higher the return of
            a departure from the base policy was.
    """

    value: float
    model_calls: int = 0
    choices: Sequence[int] | None = None
    steps: Trajectory | None = None
    experience: Any = None
    outcomes: Outcomes | None = None
    noisy: bool = False
    chance: bool = False
    leads: Sequence[float] = ()
    variances: dict[str, float] | None = None

    def variance(self, outcome: str = "") -> float | None:
        """Return the variance that was stated for the value, or for an outcome."""
        return self.variances.get(outcome) if self.variances else None

    def scaled(self, offset: float, weight: float) -> "Estimate":
        """Return the estimate of `offset + weight * value`."""
        variance = self.variance()
        variances = self.variances if variance is None else {"": weight**2 * variance}
        return self._replace(value=offset + weight * self.value, variances=variances)

    @property
    def told(self) -> float | Outcomes:
        """The result as the user gave it."""
        return self.outcomes or self.value


class Played(NamedTuple):
    """A playout's rewards, and the terminal state whose payoff is still to add at `weight`."""

    estimate: Estimate
    state: State = None
    weight: float | None = None


Playout = Callable[[Dynamics, State, int, np.random.Generator], Played]


@dataclass(frozen=True)
class DefaultPlayout:
    """The paper's playout: uniformly random actions to the end, or else a base policy's.

    Attributes:
        discretise: Whether to choose among an interval's grid, and not from all of it.
        keep_steps: Whether to bring the steps back.
    """

    discretise: bool = False
    keep_steps: bool = False
    base_policy: BasePolicy | None = None

    def plays_as(self, other: "Playout | None") -> bool:
        """Return whether another playout takes the same steps as this one."""
        return isinstance(other, DefaultPlayout) and self == replace(other, keep_steps=False)

    def __call__(
        self, dynamics: Dynamics, state: State, steps_left: int, rng: np.random.Generator
    ) -> Played:
        total = 0.0
        weight = 1.0
        choices: list[int] = []
        steps: list[Step] | None = [] if self.keep_steps else None
        offered = dynamics.actions if self.discretise else dynamics.options
        while actions := offered(state):
            if len(choices) == steps_left:
                total += weight * dynamics.horizon_value(state)
                return Played(Estimate(total, len(choices), choices, steps))
            if self.base_policy:
                action = base_action(self.base_policy, dynamics, state, rng)
                listed = () if isinstance(actions, Interval) else actions
                choices.append(listed.index(action) if action in listed else 0)
            elif isinstance(actions, Interval):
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
        return Played(Estimate(total, len(choices), choices, steps), state, weight)
