"""What a `ChoiceTree` declares of its designs."""

from dataclasses import dataclass
from typing import Any

from gpvoc.extensions.designs.outcomes.goals import Goal, checked_outcomes
from gpvoc.extensions.designs.space.choices import DesignPath
from gpvoc.extensions.designs.space.encoding import Encoding
from gpvoc.extensions.designs.space.space import Space
from gpvoc.problem.playout import Outcomes
from gpvoc.problem.trajectory import Step, Trajectory


@dataclass(frozen=True)
class Declaration:
    """A space of designs, with what is wanted of them.

    Attributes:
        goals: One for each outcome, if a result is not one number.
        encoding: Gives the features of any design by name, even one with other options.
        own_features: Whether a subclass has `features` of its own, in place of that encoding.
    """

    space: Space
    goals: tuple[Goal, ...]
    encoding: Encoding
    own_features: bool

    def allows(self, trajectory: Trajectory) -> bool:
        """Return whether a design is not forbidden, which `actions` cannot tell in an interval."""
        return self.space.allows(trajectory[-1].state)

    def obeys(self, trajectory: Trajectory) -> bool:
        """Return whether a design meets the constraints, as far as recorded digits show."""
        return self.space.obeys(trajectory[-1].state, recorded=True)

    def checked_outcomes(self, value: Any, source: str) -> Outcomes:
        """Return a result as numbers by name, or raise an error that names its `source`."""
        return checked_outcomes(value, self.goals, source)


def trajectory_of(path: DesignPath) -> Trajectory:
    """Return the steps that make a design from nothing."""
    return [Step(option, path[: depth + 1], 0.0) for depth, option in enumerate(path)]
