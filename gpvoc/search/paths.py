"""From the actions that a user names to a trajectory, if the problem allows it."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from gpvoc.errors import ProblemError
from gpvoc.problem.mdp import Action
from gpvoc.problem.options import own_option
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Step, Trajectory

if TYPE_CHECKING:
    from gpvoc.extensions.designs.space.declaration import Declaration

SAMPLES = 4  # of a step, to see whether there is chance in it


def whole_trajectory(
    rooted: RootedProblem, declared: "Declaration | None", path: Iterable[Action]
) -> Trajectory:
    """Return the steps of a path that goes from the root to an end, without chance."""
    if isinstance(path, (str, Mapping)) or not isinstance(path, Iterable):
        raise ProblemError(
            f"path is {path!r}; expected a sequence of actions, as from tree.path()."
        )
    dynamics = rooted.dynamics
    path = tuple(path)
    state = rooted.root
    trajectory: list[Step] = []
    space = declared.space if declared else None
    for action in path:
        options = dynamics.options(state)
        if not options or len(trajectory) == dynamics.max_depth:
            raise ProblemError(f"the path {path!r} goes on after the end, at {action!r}.")
        choice = space and space.next_choice(state)
        try:
            action = own_option(
                options, action, choice.name if choice else f"action {len(trajectory) + 1}"
            )
        except ProblemError as error:
            raise ProblemError(f"in the path {path!r}, {error}") from None
        (_, step), *others = rooted.outcomes(state, action, SAMPLES)
        if others:
            raise ProblemError(
                f"the path {path!r} does not name one trajectory: {action!r} has chance in it."
            )
        trajectory.append(step)
        state = step.state
    if dynamics.options(state) and len(trajectory) < dynamics.max_depth:
        raise ProblemError(f"the path {path!r} stops before the end; expected a whole trajectory.")
    if declared and not declared.allows(trajectory):
        raise ProblemError(f"the path {path!r} is forbidden.")
    return trajectory
