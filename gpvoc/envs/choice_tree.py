"""Designing something by a sequence of named choices."""

import inspect
import os
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.errors import GpvocWarning, ProblemError
from gpvoc.extensions.designs.outcomes.goals import Goal, goals_of
from gpvoc.extensions.designs.space.choices import Design, DesignPath
from gpvoc.extensions.designs.space.declaration import Declaration
from gpvoc.extensions.designs.space.encoding import Encoding
from gpvoc.extensions.designs.space.space import Forbidden, ListedSpace, Space
from gpvoc.problem.fidelities import FULL, Fidelities, check_takes_fidelity
from gpvoc.problem.interval import Interval
from gpvoc.problem.mdp import MDP, Actions, Transition
from gpvoc.tables.record import Table
from gpvoc.tables.table import Format, read_table


class ChoiceTree(MDP):
    """A space of designs. Each step takes one choice's option, and a design costs one rollout.

    `decision.path` is the best design found, and `design(decision.path)` names its parts.

    Args:
        choices: For each name: a list of numbers, a list of categories, an `Interval`, or a `When`.
        score: The outcome of a design, given as `{name: option}`. With `outcomes`, it returns
            `{name: number}`, and may leave some out.
        forbidden: Partial designs that none may contain, or a function that is true of a
            forbidden whole design.
        minimise: Seek the lowest outcome.
        noisy: Whether a design's outcome varies from run to run. None finds out.
        constraints: Texts such as `"a + 2 * b <= 100"`, `"count(a, b, c) <= 2"` or `"oven = gas"`,
            which every proposal obeys. Added results that break them still teach.
        outcomes: For each outcome's name, `"max"`, `"min"`, a bound such as `">=95"`, or a value to
            aim at such as `"=7"`. `decision.front` then has the best trade-offs.
        descriptors: For some choices of categories, `{option: numbers}` that describe each option.
            Options with like numbers are then expected to do alike, even before they are tried.
        paired: Call `score(design, rng=...)`, with the same seed for all designs' k-th runs.
        fidelities: `{name: cost}` of two to eight ways to score a design, of which the last is the
            one that counts. The call is then `score(design, fidelity=name)`.
    """

    root: DesignPath = ()

    def __init__(
        self,
        choices: Mapping[str, Any],
        score: Callable[..., Any],
        *,
        forbidden: Forbidden = (),
        minimise: bool = False,
        noisy: bool | None = None,
        constraints: Iterable[str] = (),
        outcomes: Mapping[str, str] | None = None,
        descriptors: Mapping[str, Mapping[Any, Any]] | None = None,
        paired: bool = False,
        fidelities: Mapping[Any, float] | None = None,
    ) -> None:
        if not callable(score):
            raise ProblemError(f"score is {score!r}; expected a function of a design.")
        if fidelities is not None:
            Fidelities.of(fidelities)
            call = (
                "score(design, rng=..., fidelity=...)" if paired else "score(design, fidelity=...)"
            )
            check_takes_fidelity(score, call, {}, **({"rng": None} if paired else {}))
            self.fidelities = dict(fidelities)
        elif paired:
            _check_takes_rng(score)
        if paired:
            self.paired = True
        if minimise and outcomes is not None:
            raise ProblemError("got both minimise and outcomes; give that outcome the goal 'min'.")
        constraints = () if constraints is None else constraints
        space = Space(choices, forbidden, constraints, descriptors=descriptors)
        self._set_space(space, minimise, noisy, () if outcomes is None else goals_of(outcomes))
        self._score = score
        if space.is_empty():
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
        ignore: Sequence[str] = (),
        tabs: Sequence[str] = (),
    ) -> "Replay":
        """Replay measured outcomes from a CSV, TSV or xlsx file, read as `gpvoc fit` reads it.

        The cells show which columns are settings. Where they cannot, a `DataError` names the
        columns in doubt, and gives the keyword for each answer.

        Args:
            columns: The settings, if the cells are not to decide.
            categorical: Columns whose numbers are only names.
            decimal: The decimal mark, `"."` or `","`, if it is unclear.
            encoding: The file's encoding, if it is not to be detected.
            match_case: Keep texts apart that differ only in letter case.
            ignore: Columns that are no settings.
            tabs: The tabs of a workbook to read as one table.
        """
        form = Format(categorical, decimal, encoding, match_case, ignore, tabs)
        table = read_table(path, target, columns, form)
        for note in table.notes:
            warnings.warn(f"{os.fspath(path)}: {note}", GpvocWarning, stacklevel=2)
        return Replay(table, minimise)

    def design(self, path: Iterable[Hashable]) -> Design:
        """Return a path's options by name. A choice that does not apply is absent from both."""
        return self._space.design(path)

    def path(self, design: Mapping[str, Any]) -> DesignPath:
        """Return a design's path. Values for choices that do not apply are passed over."""
        return self._space.path(design)

    def actions(self, state: DesignPath) -> Actions:
        return self._space.open_options(state)

    def transitions(self, state: DesignPath, action: Hashable) -> list[Transition]:
        return [(1.0, (*state, action), 0.0)]

    def payoff(self, state: DesignPath, rng: np.random.Generator, fidelity: Any = None) -> float:
        keywords: dict[str, Any] = {"rng": rng} if self.paired else {}
        if self.fidelities:
            keywords["fidelity"] = list(self.fidelities)[FULL] if fidelity is None else fidelity
        return self._score(self.design(state), **keywords)

    def features(self, state: DesignPath) -> Floats:
        return self._encoding(self.design(state), self._space.next_choice(state) is None)

    def player(self, state: DesignPath) -> int:
        return self._player

    def identity(self) -> Any:
        return "ChoiceTree", [
            (name, options if isinstance(options, Interval) else frozenset(options))
            for name, options in self.choices.items()
        ]

    def _score_function(self) -> Any:
        return vars(self).get("_score")

    def _declared_space(self) -> Declaration | None:
        """Return the space. A subclass with steps of its own is searched as any other `MDP`."""
        if not (self._overrides("actions") or self._overrides("transitions")):
            own_features = self._overrides("features")
            return Declaration(self._space, self._goals, self._encoding, own_features)
        if self._goals or self._space.constraints.reaches_intervals:
            what = "outcomes" if self._goals else "constraints on an Interval"
            raise ProblemError(
                f"{what} need the default search of designs, but {type(self).__name__} has its own "
                "actions or transitions; rule designs out with forbidden= instead."
            )
        return None

    def _overrides(self, method: str) -> bool:
        return getattr(getattr(self, method), "__func__", None) is not getattr(ChoiceTree, method)

    def _set_space(
        self, space: Space, minimise: bool, noisy: bool | None, goals: tuple[Goal, ...] = ()
    ) -> None:
        self._goals = goals
        self._space = space
        self.choices = space.options
        self._player = int(minimise)
        self._encoding = Encoding(self.choices, space.descriptors)
        self.feature_names = self._encoding.names
        if noisy is not None:
            self.noisy = noisy


def _check_takes_rng(score: Callable[..., Any]) -> None:
    try:
        inspect.signature(score).bind({}, rng=None)
    except TypeError as reason:
        raise ProblemError(
            f"paired=True calls score(design, rng=...), which this score cannot take: {reason}. "
            "Give it a parameter rng, and draw all its random numbers from that."
        ) from None
    except ValueError:  # a compiled function has no signature to check
        pass


def tree_of(
    space: Space,
    minimise: bool,
    goals: tuple[Goal, ...],
    fidelities: Mapping[Any, float] | None = None,
) -> ChoiceTree:
    """Return a tree without a score, for a caller that has the results."""
    tree = ChoiceTree.__new__(ChoiceTree)
    tree._set_space(space, minimise, None, goals)
    tree.fidelities = fidelities
    return tree


def features_of(tree: ChoiceTree, designs: Iterable[Mapping[str, Any]]) -> list[Floats]:
    """Return the features of a related task's designs, whose options the tree need not have."""
    return list(map(tree._encoding, designs))


class Replay(ChoiceTree):
    """A table as a problem. Each of its designs gives one of its measured `outcomes` at random."""

    def __init__(self, table: Table, minimise: bool) -> None:
        self.outcomes: dict[DesignPath, list[float]] = {}
        for design, outcome in zip(table.designs, table.outcomes, strict=True):
            self.outcomes.setdefault(design, []).append(outcome)
        self._set_space(ListedSpace(table.choices(), self.outcomes), minimise, None)

    def payoff(  # type: ignore[override]
        self, state: DesignPath, rng: np.random.Generator
    ) -> float:
        return self.outcomes[state][rng.integers(len(self.outcomes[state]))]

    def identity(self) -> Any:
        return super().identity(), self.outcomes
