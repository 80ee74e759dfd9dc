"""Trajectories as digests, and from digests back to the problem's own states and actions."""

import math
from collections.abc import Callable, Collection
from functools import cache, partial
from typing import Any, NamedTuple

from gpvoc.errors import JournalError
from gpvoc.problem.digest import digest
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.interval import Interval, normaliser
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Step, Trajectory
from gpvoc.search.journal.seeds import recorded_generator


class OtherProblemError(Exception):
    """The error for a recorded trajectory that cannot happen in this problem."""


class Mismatch(NamedTuple):
    """A recorded step that has turned out otherwise when it was taken again.

    Attributes:
        again: Takes it once more with the same random numbers, and returns what comes of it.
    """

    description: str
    again: Callable[[], Any]

    @classmethod
    def of_step(cls, state: State, action: Action, again: Callable[[], Any]) -> "Mismatch":
        return cls(f"the action {action!r} in {state!r} now has another outcome", again)


class TrajectoryCodec:
    """Encodes a step as `[action, state, reward, seed]`, and then the action if it is numbers.

    Attributes:
        mismatches: The sampled steps that `decode` has not found again.
    """

    def __init__(self, dynamics: Dynamics, root: State) -> None:
        self._dynamics = dynamics
        self._root = root
        self._digest, self._outcomes = cache(self._name), cache(self._find_outcomes)
        self._known: dict[tuple[State, str, str], State] = {}
        self.actions_at = cache(self._actions_at)
        self.mismatches: list[Mismatch] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return TrajectoryCodec, (self._dynamics, self._root)

    def _name(self, state: State) -> str:
        """Return the digests of a state and of its actions, which part states that print alike."""
        options = self._dynamics.options(state)
        offered = options if isinstance(options, Interval) else frozenset(options)
        return f"{digest(state)}/{digest(offered)[:6]}"

    def encode(self, trajectory: Trajectory) -> list[list[Any]]:
        return [
            [digest(s.action), self._digest(s.state), s.reward, s.seed, *_numbers(s.action)]
            for s in trajectory
        ]

    def decode(
        self, steps: list[list[Any]], averaged: Collection[int], may_step: bool = True
    ) -> tuple[Trajectory, list[float] | None]:
        """Return the steps that are found again, and the rewards of the rest: None if all are.

        Args:
            averaged: The places of the steps whose reward is a mean, which no seed gives again.
            may_step: Whether a sampled step may be taken again to find a state.
        """
        trajectory = []
        state = self._root
        for taken, (name, reached, reward, seed, *numbers) in enumerate(steps, 1):
            action = self._action(state, name, numbers)
            if seed is not None and (state, name, reached) in self._known:
                state = self._known[state, name, reached]
                trajectory.append(Step(action, state, reward, seed))
                continue
            found = (
                self._outcomes(state, action, seed) if may_step or seed is None else {state: reward}
            )
            matches = [after for after in found if self._digest(after)[:16] == reached[:16]]
            matches.sort(key=lambda a: (self._digest(a) != reached, abs(found[a] - reward)))
            same = matches and close(found[matches[0]], reward)
            if seed is None and not same:
                call = f"transitions({state!r}, {action!r})"
                raise OtherProblemError(f"it has an outcome that {call} lacks")
            if may_step and not (same or (matches and taken - 1 in averaged)):
                again = partial(self._find_outcomes, state, action, seed)
                self.mismatches.append(Mismatch.of_step(state, action, again))
            before = state
            state = next(iter(matches or found))
            trajectory.append(Step(action, state, reward, seed))
            if matches:
                self._known[before, name, reached] = state
            else:
                return trajectory, [step[2] for step in steps[taken:]]
        return trajectory, None

    def _action(self, state: State, name: str, numbers: list[Any]) -> Action:
        options = self.actions_at(state)
        if not isinstance(options, Interval):
            if name in options:
                return options[name]
        elif numbers and numbers[0] in options:
            return normaliser(options).value(numbers[0])
        raise OtherProblemError(f"it takes an action that {state!r} lacks")

    def _find_outcomes(self, state: State, action: Action, seed: int | None) -> dict[State, float]:
        """Return each successor's mean reward."""
        if seed is not None:
            return dict([self._dynamics.step(state, action, recorded_generator(seed))])
        listed = RootedProblem(self._dynamics, state, 0).outcomes(state, action)
        return {step.state: step.reward for _, step in listed}

    def _actions_at(self, state: State) -> dict[str, Action] | Interval:
        if isinstance(actions := self._dynamics.options(state), Interval):
            return actions
        named = {digest(action): action for action in actions}
        if len(named) < len(actions):
            raise JournalError(f"a journal cannot tell the actions {actions!r} apart.")
        return named


def _numbers(action: Action) -> list[Any]:
    """Return the action if it is numbers, as an `Interval` has no list to find a digest in."""
    parts = action if type(action) is tuple else (action,)
    plain = all(type(part) in (int, float) and abs(part) < 1e300 for part in parts)
    return [action] if plain else []


def close(one: float, other: float) -> bool:
    """Return whether two rewards are the same, but for rounding."""
    return math.isclose(one, other, rel_tol=1e-6, abs_tol=1e-12)
