"""Checked calls to a user's base policy."""

from collections.abc import Callable

import numpy as np

from gpvoc.errors import ProblemError
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.options import own_option
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.seeds import generator
from gpvoc.problem.trajectory import Step, Trajectory

BasePolicy = Callable[[State, np.random.Generator], Action]


def base_action(
    policy: BasePolicy, dynamics: Dynamics, state: State, rng: np.random.Generator
) -> Action:
    """Return the base policy's action in a state, as the problem itself has that action."""
    try:
        action = policy(state, rng)
    except Exception as error:
        raise ProblemError(f"base_policy({state!r}, rng) raised {error!r}.") from error
    options = dynamics.options(state)
    try:
        return own_option(options, action, "action")
    except (TypeError, ValueError) as error:
        raise ProblemError(f"base_policy({state!r}, rng) returned {action!r}: {error}") from None


def root_action(policy: BasePolicy, rooted: RootedProblem) -> Action:
    """Return the base policy's action at the root, which is the same each time it is asked for."""
    return base_action(policy, rooted.dynamics, rooted.root, generator(rooted.seed))


def base_trajectory(policy: BasePolicy, rooted: RootedProblem) -> Trajectory:
    """Return the base policy's steps from the root to the end, taking the likeliest outcomes."""
    dynamics = rooted.dynamics
    rng = generator(rooted.seed)
    state = rooted.root
    steps: list[Step] = []
    while dynamics.options(state) and len(steps) < dynamics.max_depth:
        steps.append(rooted.likeliest(state, base_action(policy, dynamics, state, rng)))
        state = steps[-1].state
    return steps
