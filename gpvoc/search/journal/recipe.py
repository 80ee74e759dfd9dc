"""What a journal's results were made with, and whether a problem is still made with the same.

The recipe is the fingerprint of the problem, its score, and the planner's own functions. Some of
the values in it are counters, caches or generators, and nothing in a value says which. So the
recipe is taken again while the search runs. A part that has changed by then is noted in the
journal as varying, and is never compared again.
"""

from collections.abc import Callable, Mapping, Set
from typing import Any

from gpvoc.problem.fingerprint import Fingerprint, fingerprint_of, fingerprint_of_problem
from gpvoc.problem.mdp import MDP

SHOWN = 4  # differences in one message


class Recipe:
    """The fingerprint of a search's ingredients, as they were when its journal was opened.

    Args:
        functions: The planner's estimator, guide and base policy, by their keywords.
    """

    def __init__(self, problem: MDP, functions: Mapping[str, Callable[..., Any]]) -> None:
        self._problem = problem
        self._functions = functions
        self.parts = self._fingerprint()

    def __getstate__(self) -> dict[str, Any]:
        """Return the state for a pickled search, whose planner's functions may not pickle."""
        return vars(self) | {"_problem": None, "_functions": {}}

    def varied(self) -> list[str]:
        """Return the names of the parts that have changed since the journal was opened."""
        if self._problem is None:
            return []
        changed = _changed(self.parts, self._fingerprint())
        # Of a cache's new entries, it is enough to note the cache.
        return sorted(n for n in changed if n in self.parts or changed.isdisjoint(_names_above(n)))

    def differences(
        self, recorded: Fingerprint, varying: Set[str], ignored: Set[str] = frozenset()
    ) -> list[str]:
        """Return the parts that differ from a journal's, without those below another that does.

        Args:
            varying: Parts that may differ, and below which others may come and go.
            ignored: Parts that may differ, with all that is below them.
        """
        found = set()
        for name in _changed(recorded, self.parts) - varying - ignored:
            above = _names_above(name)
            came_or_went = (name in recorded) != (name in self.parts)
            if ignored.isdisjoint(above) and not (came_or_went and varying & above):
                found.add(name)
        return sorted(name for name in found if found.isdisjoint(_names_above(name)))

    def describe(self, recorded: Fingerprint, names: list[str]) -> str:
        """Say how some parts differ from a journal's."""
        changes = [_described(name, recorded, self.parts) for name in names[:SHOWN]]
        if len(names) > SHOWN:
            changes.append(f"and {len(names) - SHOWN} more")
        return "; ".join(changes)

    def _fingerprint(self) -> Fingerprint:
        problem = self._problem
        parts: Fingerprint = {}
        if not has_own_identity(problem):
            parts |= fingerprint_of_problem(problem)
            if (score := problem._score_function()) is not None:
                parts |= fingerprint_of("score", score)
        for name, function in self._functions.items():
            parts |= fingerprint_of(name, function)
        return parts


def has_own_identity(problem: MDP) -> bool:
    """Return whether the user has said, by defining `identity`, what the problem is known by."""
    return not str(getattr(problem.identity, "__module__", "")).startswith("gpvoc.")


def _changed(then: Fingerprint, now: Fingerprint) -> set[str]:
    absent = object()
    names = then.keys() | now.keys()
    return {name for name in names if then.get(name, absent) != now.get(name, absent)}


def _names_above(name: str) -> set[str]:
    """Return `Price` and `Price(costs)` for `Price(costs).fuel`."""
    return {name[:end] for end, character in enumerate(name) if character in ".("}


def _described(name: str, then: Fingerprint, now: Fingerprint) -> str:
    if name not in then:
        return f"{name} is new"
    if name not in now:
        return f"{name} is gone"
    if isinstance(then[name], str) or isinstance(now[name], str):
        return f"{name} has changed"
    return f"{name} was {then[name]!r}, and is now {now[name]!r}"
