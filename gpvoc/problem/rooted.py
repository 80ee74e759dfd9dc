"""Following actions without keeping the states that they pass through."""

from collections.abc import Sequence

import numpy as np

from gpvoc.errors import ProblemError
from gpvoc.extensions.designs.space.space import space_of
from gpvoc.problem.crn import step_generator
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.interval import Interval, normaliser
from gpvoc.problem.mdp import Action, State, draw_outcome
from gpvoc.problem.seeds import generator
from gpvoc.problem.trajectory import Step, Trajectory

MAX_SAMPLED_OUTCOMES = 12  # sampling an action stops at this many distinct outcomes

Chances = Sequence[tuple[float, Step]]


class RootedProblem:
    """What actions lead to. The k-th sample of every sampled step shares a seed."""

    def __init__(self, dynamics: Dynamics, root: State, seed: int) -> None:
        self.dynamics, self.root, self.seed = dynamics, root, seed
        self._space = space_of(dynamics.problem, "actions", "transitions")

    def outcomes(self, state: State, action: Action, samples: int = 1) -> Chances:
        """Each distinct successor with its probability and mean reward."""
        if self.dynamics.exact:
            listed = self.dynamics.transitions(state, action)
            return merged([(p, Step(action, after, reward)) for p, after, reward in listed])
        drawn: list[Step] = []
        seen: set[State] = set()
        while len(drawn) < samples and len(seen) < MAX_SAMPLED_OUTCOMES:
            seed = self.seed + len(drawn)
            drawn.append(Step(action, *self.dynamics.step(state, action, generator(seed)), seed))
            seen.add(hashable(drawn[-1].state))
        return merged([(1 / len(drawn), step) for step in drawn])

    def draw(self, state: State, action: Action, seed: int) -> Step:
        """One outcome, as a seed has it."""
        if self.dynamics.exact:
            return draw_outcome(self.outcomes(state, action), step_generator(seed))[1]
        return Step(action, *self.dynamics.step(state, action, step_generator(seed)), seed)

    def likeliest(self, state: State, action: Action) -> Step:
        outcomes = self.outcomes(state, action)
        return (outcomes[0] if len(outcomes) == 1 else max(outcomes, key=lambda o: o[0]))[1]

    def allows(self, line: Trajectory) -> bool:
        """`actions` cannot leave a forbidden value out of an interval, so its space is asked."""
        return self._space is None or self._space.allows(line[-1].state)

    def obeys(self, line: Trajectory, recorded: bool = False) -> bool:
        """Whether it meets a space's constraints, if need be as `recorded` to a few digits."""
        return self._space is None or self._space.obeys(line[-1].state, recorded)

    def worth(self, line: Trajectory) -> tuple[float, float]:
        """A line's discounted rewards, and the weight of what comes after it."""
        total, weight = 0.0, 1.0
        for step in line:
            total += weight * step.reward
            weight *= self.dynamics.discount
        return total, weight


def merged(outcomes: Chances) -> Chances:
    if len(outcomes) == 1:
        return outcomes
    by_state: dict[State, tuple[float, Step]] = {}
    for probability, step in outcomes:
        mass, first = by_state.get(hashable(step.state), (0.0, step))
        mean = first.reward + (step.reward - first.reward) * probability / (mass + probability)
        by_state[step.state] = mass + probability, first._replace(reward=mean)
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
