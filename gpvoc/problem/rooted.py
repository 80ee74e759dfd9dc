"""A problem with a root and a seed, for following actions without keeping their states."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from gpvoc.errors import ProblemError
from gpvoc.problem.crn import step_generator
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.interval import Interval, normaliser
from gpvoc.problem.mdp import Action, State, draw_outcome
from gpvoc.problem.seeds import generator
from gpvoc.problem.trajectory import Step, Trajectory

MAX_SAMPLED_OUTCOMES = 12  # sampling an action stops at this many distinct outcomes

Distribution = Sequence[tuple[float, Step]]
Reached = TypeVar("Reached", bound=Any)


class RootedProblem:
    """A problem as one search sees it. The k-th sample of every sampled step shares a seed."""

    def __init__(self, dynamics: Dynamics, root: State, seed: int) -> None:
        self.dynamics = dynamics
        self.root = root
        self.seed = seed

    def outcomes(self, state: State, action: Action, samples: int = 1) -> Distribution:
        """Return each distinct successor with its probability and mean reward."""
        if self.dynamics.exact:
            listed = self.dynamics.transitions(state, action)
            return merged([(p, Step(action, after, reward)) for p, after, reward in listed])
        drawn: list[Step] = []
        seen: set[State] = set()
        while len(drawn) < samples and len(seen) < MAX_SAMPLED_OUTCOMES:
            seed = self.seed + len(drawn)
            drawn.append(Step(action, *self.dynamics.step(state, action, generator(seed)), seed))
            seen.add(hashable(drawn[-1].state))
        self.dynamics.seen.chance |= len(seen) > 1 or len({step.reward for step in drawn}) > 1
        return merged([(1 / len(drawn), step) for step in drawn])

    def draw(self, state: State, action: Action, seed: int) -> Step:
        """Return the outcome that a seed gives."""
        if self.dynamics.exact:
            return draw_outcome(self.outcomes(state, action), step_generator(seed))[1]
        return Step(action, *self.dynamics.step(state, action, step_generator(seed)), seed)

    def likeliest(self, state: State, action: Action) -> Step:
        outcomes = self.outcomes(state, action)
        return (outcomes[0] if len(outcomes) == 1 else max(outcomes, key=lambda o: o[0]))[1]

    def rest_of(self, earlier_root: State, trajectory: Trajectory) -> Trajectory:
        """Return the steps of an earlier root's trajectory from this root on, if it comes by."""
        states = [earlier_root, *(step.state for step in trajectory[:-1])]
        return trajectory[states.index(self.root) :] if self.root in states else ()

    def discounted(self, trajectory: Trajectory) -> tuple[float, float]:
        """Return a trajectory's discounted rewards, and the discount on what comes after it."""
        total = 0.0
        discount = 1.0
        for step in trajectory:
            total += discount * step.reward
            discount *= self.dynamics.discount
        return total, discount


def merged(outcomes: Sequence[tuple[float, Reached]]) -> Sequence[tuple[float, Reached]]:
    """Return one outcome for each successor, with its total probability and mean reward.

    An outcome is a `Step`, or anything else with its fields.
    """
    if len(outcomes) == 1:
        return outcomes
    by_state: dict[State, tuple[float, Reached]] = {}
    for probability, step in outcomes:
        mass, first = by_state.get(hashable(step.state), (0.0, step))
        if step.reward != first.reward:
            mean = first.reward + (step.reward - first.reward) * probability / (mass + probability)
            first = first._replace(reward=mean, averaged=True)
        by_state[step.state] = mass + probability, first
    return list(by_state.values())


def hashable(state: State) -> State:
    try:
        hash(state)
    except TypeError:
        raise ProblemError(
            f"the state {state!r} is unhashable; use a tuple, a frozenset or bytes."
        ) from None
    return state


def random_action(options: Sequence[Action] | Interval, rng: np.random.Generator) -> Action:
    if isinstance(options, Interval):
        return normaliser(options).at(rng.random(normaliser(options).size))
    return options[int(rng.random() * len(options))]
