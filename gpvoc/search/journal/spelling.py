"""Lines as digests, and the way back from digests to the problem's own states and actions."""

import math
from functools import cache
from typing import Any

from gpvoc.errors import JournalError
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.line import Line, Step
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.seeds import generator
from gpvoc.search.journal.digest import digest


class OtherProblemError(Exception):
    """A recorded line cannot happen in this problem."""


class Speller:
    """A step is spelt `[action, state, reward, seed]`."""

    def __init__(self, dynamics: Dynamics, root: State) -> None:
        self._dynamics, self._root = dynamics, root
        self._digest, self._outcomes = cache(digest), cache(self._find_outcomes)
        self.actions_at = cache(self._actions_at)

    def spell(self, line: Line) -> list[list[Any]]:
        return [[digest(s.action), self._digest(s.state), s.reward, s.seed] for s in line]

    def retrace(self, steps: list[list[Any]]) -> tuple[Line, list[float] | None]:
        """The line, and None if all of it was found again; else the rewards that came after."""
        line, state = [], self._root
        for taken, (name, reached, reward, seed) in enumerate(steps, 1):
            if name not in self.actions_at(state):
                raise OtherProblemError(f"it takes an action that {state!r} lacks")
            action = self.actions_at(state)[name]
            found = self._outcomes(state, action, seed)
            matches = [after for after in found if self._digest(after) == reached]
            if seed is None and not (
                len(matches) == 1 and math.isclose(found[matches[0]], reward, abs_tol=1e-12)
            ):
                call = f"transitions({state!r}, {action!r})"
                raise OtherProblemError(f"it has an outcome that {call} lacks")
            state = next(iter(matches or found))
            line.append(Step(action, state, reward, seed))
            if not matches:
                return line, [step[2] for step in steps[taken:]]
        return line, None

    def _find_outcomes(self, state: State, action: Action, seed: int | None) -> dict[State, float]:
        """Each successor's mean reward."""
        if seed is not None:
            return dict([self._dynamics.step(state, action, generator(seed))])
        sums: dict[State, tuple[float, float]] = {}
        for probability, after, reward in self._dynamics.transitions(state, action):
            mass, total = sums.get(after, (0.0, 0.0))
            sums[after] = mass + probability, total + probability * reward
        return {after: total / mass for after, (mass, total) in sums.items()}

    def _actions_at(self, state: State) -> dict[str, Action]:
        actions = self._dynamics.actions(state)
        named = {digest(action): action for action in actions}
        if len(named) < len(actions):
            raise JournalError(f"a journal cannot tell the actions {actions!r} apart.")
        return named
