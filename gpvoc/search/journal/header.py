"""Whether a journal is of the problem at hand."""

import itertools
import warnings
from functools import partial
from pathlib import Path
from types import CodeType
from typing import Any

from gpvoc.errors import GpvocWarning
from gpvoc.extensions.designs.space.space import ListedSpace, Space, space_of
from gpvoc.problem.digest import digest
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.interval import Interval
from gpvoc.problem.mdp import State
from gpvoc.search.journal.codec import OtherProblemError

OPTIONS_COUNT = ("identity", "set of root actions")  # the fields that a change of options alters
MOST_GUESSES = 5000


class Header:
    """`fields` go into the file. A space of designs is known by the names of its choices."""

    def __init__(self, dynamics: Dynamics, root: State, actions: dict[str, Any] | Interval) -> None:
        problem = dynamics.problem
        self.fields: dict[str, Any] = {
            "identity": digest(problem.identity()),
            "root state" + _spelling(root): digest(root),
            "set of root actions": digest(
                frozenset(actions) if isinstance(actions, dict) else actions
            ),
            "kind of model": "transitions" if dynamics.exact else "step",
            "discount": dynamics.discount,
            "horizon": dynamics.horizon and int(dynamics.horizon),
        }
        space = space_of(problem, "identity", "transitions")
        self.space = None if isinstance(space, ListedSpace) else space
        if self.space:
            self.fields["list of choices"] = digest(list(self.space.options))
            self.fields["score"] = _function(getattr(problem, "_score", None))
        if problem.__module__.startswith("gpvoc.") and hasattr(problem, "behaviour"):
            self.fields["behaviour"] = digest(problem.behaviour(root))

    def check(self, theirs: dict[str, Any], path: Path) -> None:
        """Fields that an earlier version did not write are taken on trust."""
        loose = self.space and (
            "list of choices" in theirs
            or (self.space.confined and theirs["identity"] == self.fields["identity"])
            or _narrower(self.space, theirs["identity"])
        )
        for name, ours in self.fields.items():
            if name == "score":
                _check_score(ours, theirs.get(name, ours), path)
            elif theirs.get(name, ours) != ours and not (loose and name in OPTIONS_COUNT):
                raise OtherProblemError(f"its {name} differs")


def _spelling(root: State) -> str:
    """Versions 1 and 2 knew a Gymnasium state with a dictionary in it by another digest."""
    return " by its parts" * (type(root).__name__ == "Snapshot" and "dict(" in repr(root))


def _narrower(space: Space, identity: str) -> bool:
    """Whether a version 1 identity is that of this space less one or two options."""
    listed = {name: o for name, o in space.options.items() if not isinstance(o, Interval)}
    options = [(name, option) for name, among in listed.items() for option in among]
    guesses = itertools.chain.from_iterable(itertools.combinations(options, k) for k in (1, 2))
    return len(listed) == len(space.options) and any(
        identity
        == digest(
            (
                "ChoiceTree",
                [(n, frozenset(o) - {x for m, x in gone if m == n}) for n, o in listed.items()],
            )
        )
        for gone in itertools.islice(guesses, MOST_GUESSES * 16 // max(len(options), 16))
    )


def _function(function: Any) -> list[str]:
    """Its name, and a digest of the names and constants in it, which comments and layout spare."""
    while isinstance(function, partial):
        function = function.func
    code = getattr(function, "__code__", None)
    return [
        getattr(function, "__name__", type(function).__name__),
        digest(_words(code)) if code else "",
    ]


def _words(code: CodeType) -> frozenset[Any]:
    inner = [
        _words(c) if isinstance(c, CodeType) else repr(c) if c is ... else c for c in code.co_consts
    ]
    return frozenset([*code.co_names, *inner, code.co_code]) - {None}


def _check_score(ours: list[str], theirs: list[str], path: Path) -> None:
    if ours[1] == theirs[1]:
        return
    if ours[0] != theirs[0] and "<lambda>" not in (ours[0], theirs[0]):
        raise OtherProblemError(
            f"its score was another function, {theirs[0]}; if this one measures the same, "
            "give it that name"
        )
    warnings.warn(
        f"the score function has changed since {path} was written. Its results still count; "
        "if they should not, choose another path.",
        GpvocWarning,
        stacklevel=2,
    )
