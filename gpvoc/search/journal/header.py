"""The outline of a problem, which a journal's first line holds and which must never differ."""

import itertools
from functools import partial
from types import CodeType
from typing import TYPE_CHECKING, Any

from gpvoc.problem.digest import digest
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.interval import Interval
from gpvoc.problem.mdp import State
from gpvoc.search.journal.codec import OtherProblemError
from gpvoc.search.journal.recipe import has_own_identity

if TYPE_CHECKING:
    from gpvoc.extensions.designs.space.declaration import Declaration
    from gpvoc.extensions.designs.space.space import Space

OPTIONS_COUNT = ("identity", "set of root actions")  # the fields that a change of options alters
MAX_GUESSES = 5000


class Header:
    """The `fields` by which a journal knows its problem: for designs, by the choices' names."""

    def __init__(
        self,
        dynamics: Dynamics,
        declared: "Declaration | None",
        root: State,
        actions: dict[str, Any] | Interval,
    ) -> None:
        problem = dynamics.problem
        self._score = problem._score_function()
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
        self.space: Space | None = None
        if declared and self._score is not None and not has_own_identity(problem):
            self.space = declared.space
            self.fields["list of choices"] = digest(list(self.space.options))
        if (behaviour := problem._behaviour(root)) is not None:
            self.fields["behaviour"] = digest(behaviour)

    def check(self, theirs: dict[str, Any]) -> None:
        """Refuse another problem's fields. Those that an older version lacks are taken on trust."""
        loose = self.space and (
            "list of choices" in theirs
            or (self.space.confined and theirs["identity"] == self.fields["identity"])
            or _narrower(self.space, theirs["identity"])
        )
        for name, ours in self.fields.items():
            if theirs.get(name, ours) != ours and not (loose and name in OPTIONS_COUNT):
                raise OtherProblemError(f"its {name} differs")

    def score_differs(self, theirs: dict[str, Any]) -> bool:
        """Return whether the score has other code than a header of version 2 or 3 recorded."""
        if "score" not in theirs or self.space is None:
            return False
        function = self._score
        while isinstance(function, partial):
            function = function.func
        code = getattr(function, "__code__", None)
        return theirs["score"][1] != (digest(_words(code)) if code else "")


def _spelling(root: State) -> str:
    """Return a suffix for roots that versions 1 and 2 knew by another digest."""
    has_dictionary = type(root).__name__ == "Snapshot" and "dict(" in repr(root)
    return " by its parts" if has_dictionary else ""


def _narrower(space: "Space", identity: str) -> bool:
    """Return whether a version 1 identity is that of this space less one or two options."""
    listed = {name: o for name, o in space.options.items() if not isinstance(o, Interval)}
    options = [(name, option) for name, among in listed.items() for option in among]
    guesses = itertools.chain.from_iterable(itertools.combinations(options, k) for k in (1, 2))
    if len(listed) < len(space.options):
        return False
    for gone in itertools.islice(guesses, MAX_GUESSES * 16 // max(len(options), 16)):
        left = [(n, frozenset(o) - {x for m, x in gone if m == n}) for n, o in listed.items()]
        if digest(("ChoiceTree", left)) == identity:
            return True
    return False


def _words(code: CodeType) -> frozenset[Any]:
    words: set[Any] = {*code.co_names, code.co_code}
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            words.add(_words(constant))
        elif constant is not None:
            words.add(repr(constant) if constant is ... else constant)
    return frozenset(words)
