"""Designing something by a sequence of named choices."""

import os
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.errors import GpvocWarning, ProblemError
from gpvoc.problem.mdp import MDP, Transition
from gpvoc.tables.encoding import Encoding
from gpvoc.tables.table import Format, Table, read_table

Design = dict[str, Any]
Made = tuple[Hashable, ...]  # the options taken so far
MAX_DEAD_ENDS = 200_000  # partial designs to look through for an allowed completion


class ChoiceTree(MDP):
    """Each step takes an option for the next choice, and a finished design costs one rollout.

    `decision.path` is the best design found, and `design(decision.path)` names its parts.

    Args:
        choices: The options of each choice: all numbers, or else categories.
        score: The outcome of a design, given as `{name: option}`. It may be noisy.
        forbidden: Partial designs that none may contain, or a function that is true of a
            forbidden whole design.
        minimise: Seek the lowest outcome.
    """

    root: Made = ()

    def __init__(
        self,
        choices: Mapping[str, Iterable[Hashable]],
        score: Callable[[Design], float],
        *,
        forbidden: Iterable[Design] | Callable[[Design], bool] = (),
        minimise: bool = False,
    ) -> None:
        if not callable(score):
            raise ProblemError(f"score is {score!r}; expected a function of a design.")
        self._set_choices(choices, minimise)
        self._score = score
        self._rejects = forbidden if callable(forbidden) else None
        self._patterns = [] if callable(forbidden) else [self._known(dict(p)) for p in forbidden]
        self._viable: dict[Made, bool] = {}
        if not self.actions(self.root):
            raise ProblemError("every design is forbidden.")

    @staticmethod
    def from_table(
        path: str | os.PathLike[str],
        target: str,
        columns: Sequence[str] | None = None,
        *,
        minimise: bool = False,
        categorical: Sequence[str] = (),
        decimal: str | None = None,
        encoding: str | None = None,
        match_case: bool = False,
    ) -> "Replay":
        """Replay measured outcomes from a CSV, TSV or xlsx file, read as `gpvoc fit` reads it."""
        table = read_table(
            path, target, columns, Format(categorical, decimal, encoding, match_case)
        )
        for note in table.notes:
            warnings.warn(f"{os.fspath(path)}: {note}", GpvocWarning, stacklevel=2)
        return Replay(table, minimise)

    def design(self, path: Iterable[Hashable]) -> Design:
        return dict(zip(self.choices, path, strict=False))

    def actions(self, state: Made) -> Sequence[Hashable]:
        """Only options that leave a way to finish, so that every path ends in a whole design."""
        options = self._options[len(state)]
        if self._rejects is None and not self._patterns:
            return options
        return [option for option in options if self._can_finish((*state, option))]

    def transitions(self, state: Made, action: Hashable) -> list[Transition]:
        return [(1.0, (*state, action), 0.0)]

    def payoff(self, state: Made, rng: np.random.Generator) -> float:
        return self._score(self.design(state))

    def features(self, state: Made) -> Floats:
        return self._encoding(state)

    def player(self, state: Made) -> int:
        return self._player

    def identity(self) -> Any:
        return "ChoiceTree", [(name, frozenset(options)) for name, options in self.choices.items()]

    def _set_choices(self, choices: Mapping[str, Iterable[Hashable]], minimise: bool) -> None:
        self.choices = {name: _distinct(name, options) for name, options in choices.items()}
        if not self.choices:
            raise ProblemError("choices is empty; expected {name: options}.")
        self._options = [*self.choices.values(), ()]
        self._encoding, self._player = Encoding(self.choices), int(minimise)
        self.feature_names = self._encoding.names

    def _known(self, pattern: Design) -> Design:
        for name, option in pattern.items():
            if option not in self.choices.get(name, ()):
                raise ProblemError(
                    f"forbidden has {name}={option!r}, which is not among the choices."
                )
        return pattern

    def _can_finish(self, start: Made) -> bool:
        stack, dead_ends = [start], 0
        while stack:
            made = stack[-1]
            if made not in self._viable:
                design, options = self.design(made), self._options[len(made)]
                if any(pattern.items() <= design.items() for pattern in self._patterns):
                    self._viable[made] = False
                elif not options:
                    self._viable[made] = not (self._rejects and self._rejects(design))
                elif left := [o for o in options if self._viable.get((*made, o), True)]:
                    stack.append((*made, left[0]))
                    continue
                else:
                    self._viable[made] = False
            if self._viable[made]:
                self._viable.update(dict.fromkeys(stack, True))
                return True
            stack.pop()
            dead_ends += 1
            if dead_ends > MAX_DEAD_ENDS:
                raise ProblemError(
                    f"no allowed design with {self.design(start)} in {MAX_DEAD_ENDS:,} tries; "
                    "give forbidden as partial designs, and put the choices that they name first."
                )
        return False


class Replay(ChoiceTree):
    """Only designs in the table are allowed, and each gives one of its `outcomes` at random."""

    def __init__(self, table: Table, minimise: bool) -> None:
        self._set_choices(table.choices(), minimise)
        self.outcomes: dict[Made, list[float]] = {}
        for design, outcome in zip(table.designs, table.outcomes, strict=True):
            self.outcomes.setdefault(design, []).append(outcome)
        self._next: dict[Made, dict[Hashable, None]] = {}
        for design in sorted(self.outcomes):
            for length, option in enumerate(design):
                self._next.setdefault(design[:length], {})[option] = None

    def actions(self, state: Made) -> Sequence[Hashable]:
        return list(self._next.get(state, ()))

    def payoff(self, state: Made, rng: np.random.Generator) -> float:
        return self.outcomes[state][rng.integers(len(self.outcomes[state]))]

    def identity(self) -> Any:
        return super().identity(), self.outcomes


def _distinct(name: str, options: Iterable[Hashable]) -> tuple[Hashable, ...]:
    try:
        listed = (
            ()
            if isinstance(options, str)
            else options.tolist()
            if isinstance(options, np.ndarray)
            else options
        )
        distinct = tuple(dict.fromkeys(listed))
    except TypeError:
        distinct = ()
    if not distinct or any(
        isinstance(option, float) and not np.isfinite(option) for option in distinct
    ):
        raise ProblemError(
            f"the choice {name!r} has {options!r}; expected a list of hashable, finite options."
        )
    return distinct
