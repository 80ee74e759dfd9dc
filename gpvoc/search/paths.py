"""From the actions that a user names to a line, if the problem allows it."""

from collections.abc import Iterable, Mapping

from gpvoc.errors import ProblemError
from gpvoc.extensions.designs.space.space import space_of
from gpvoc.problem.mdp import Action
from gpvoc.problem.options import own_option
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Step, Trajectory

SAMPLES = 4  # of a step, to see whether there is chance in it


def whole_line(moves: RootedProblem, path: Iterable[Action]) -> Trajectory:
    if isinstance(path, (str, Mapping)) or not isinstance(path, Iterable):
        raise ProblemError(
            f"path is {path!r}; expected a sequence of actions, as from tree.path()."
        )
    dynamics, path, state, line = moves.dynamics, tuple(path), moves.root, list[Step]()
    space = space_of(dynamics.problem, "actions")
    for action in path:
        options = dynamics.options(state)
        if not options or len(line) == dynamics.max_depth:
            raise ProblemError(f"the path {path!r} goes on after the end, at {action!r}.")
        choice = space and space.next_choice(state)
        try:
            action = own_option(
                options, action, choice.name if choice else f"action {len(line) + 1}"
            )
        except ProblemError as error:
            raise ProblemError(f"in the path {path!r}, {error}") from None
        (_, step), *others = moves.outcomes(state, action, SAMPLES)
        if others:
            raise ProblemError(
                f"the path {path!r} does not name one line: {action!r} has chance in it."
            )
        line.append(step)
        state = step.state
    if dynamics.options(state) and len(line) < dynamics.max_depth:
        raise ProblemError(f"the path {path!r} stops before the end; expected a whole line.")
    if not moves.allows(line):
        raise ProblemError(f"the path {path!r} is forbidden.")
    return line
