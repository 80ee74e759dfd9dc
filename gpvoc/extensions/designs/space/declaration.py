"""What a `ChoiceTree` declares of its designs, and how far a subclass keeps to that."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpvoc.extensions.designs.outcomes.goals import Goal, checked_outcomes
from gpvoc.extensions.designs.space.choices import DesignPath
from gpvoc.extensions.designs.space.encoding import Encoding
from gpvoc.extensions.designs.space.space import Space
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.interval import Interval
from gpvoc.problem.mdp import MDP, State
from gpvoc.problem.playout import Outcomes
from gpvoc.problem.rooted import random_action
from gpvoc.problem.trajectory import Step, Trajectory

PROBES = 64  # random designs on which a subclass's own methods are compared with the space


@dataclass(frozen=True)
class Declaration:
    """A space of designs, with what is wanted of them.

    Attributes:
        goals: One for each outcome, if a result is not one number.
        score: The user's function, for a journal to recognise.
        identity: Gives the identity of its choices alone, which a subclass's may differ from.
        encoding: Gives the features of any design by name, even one with other options.
        same_steps: Whether its `actions` and `transitions` were found to be the space's.
        same_features: Whether its `features` were found to be the space's.
        overriding: The problem, if it has steps of its own that each proposal must be put to.
    """

    space: Space
    goals: tuple[Goal, ...]
    score: Any
    identity: Callable[[], Any]
    encoding: Encoding
    same_steps: bool
    same_features: bool
    overriding: MDP | None

    def allows(self, trajectory: Trajectory) -> bool:
        """Return whether a design is not forbidden, which `actions` cannot tell in an interval."""
        return not self.same_steps or self.space.allows(trajectory[-1].state)

    def obeys(self, trajectory: Trajectory) -> bool:
        """Return whether a design meets the constraints, as far as recorded digits show."""
        return not self.same_steps or self.space.obeys(trajectory[-1].state, recorded=True)

    def trajectory(self, path: DesignPath) -> Trajectory | None:
        """Return the steps to a design, or None if a subclass turns out not to offer it."""
        if self.overriding is None:
            return trajectory_of(path)
        dynamics, steps = Dynamics(self.overriding), []
        for depth, option in enumerate(path):
            if option not in dynamics.options(path[:depth]):
                return None
            (_, state, reward), *others = dynamics.transitions(path[:depth], option)
            if others or state != path[: depth + 1]:
                return None
            steps.append(Step(option, state, reward))
        return steps

    def checked_outcomes(self, value: Any, source: str) -> Outcomes:
        """Return a result as numbers by name, or raise an error that names its `source`."""
        return checked_outcomes(value, self.goals, source)


def trajectory_of(path: DesignPath) -> Trajectory:
    """Return the steps that make a design from nothing."""
    return [Step(option, path[: depth + 1], 0.0) for depth, option in enumerate(path)]


def compare(problem: MDP, space: Space, features: Callable[[State], Any]) -> tuple[bool, bool]:
    """Return whether a problem's steps, and its features, are a space's on some random designs."""
    dynamics = Dynamics(problem)
    rng = np.random.default_rng(0)
    same_features = True
    for _ in range(PROBES):
        state: DesignPath = ()
        while True:
            options, offered = space.open_options(state), problem.actions(state)
            if _listed(options) != _listed(offered) or not dynamics.exact:
                return False, False
            if not options:
                break
            option = random_action(options, rng)
            if dynamics.transitions(state, option) != [(1.0, (*state, option), 0.0)]:
                return False, False
            state = (*state, option)
        if same_features:
            own = dynamics.features(state) if dynamics.has_features else ()
            same_features = np.array_equal(own, features(state))
    return True, same_features


def _listed(options: Any) -> Any:
    return options if isinstance(options, Interval) else list(options)
