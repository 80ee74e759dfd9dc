"""What a journal's results were made with, and whether a problem is still made with the same.

The recipe is the fingerprint of the problem, its score, and the planner's own functions, taken
before the search has called any of them. The same script gives the same recipe, whatever its
search then does to counters, caches or models.

A search that resumes in the same process, or that loads a cache from a file, starts instead from
what the last one has left. So the fingerprint is taken again while a search runs and when it ends,
and a part that has varied may differ from the journal's in two cases:

- It has a value that it had in the course of that search, since the old results were made with it.
  The journal keeps such values as *sightings*, like `score.calls=16`.
- It began as zero, None or empty, and so held nothing of the problem, and this very problem object
  has been seen to change it. That allows for calls that no journal saw, such as the user's own.
"""

from collections.abc import Callable, Mapping, Set
from typing import Any

from gpvoc.problem.arguments import construction_of
from gpvoc.problem.fingerprint import EMPTY, Fingerprint, fingerprint_of, fingerprint_of_problem
from gpvoc.problem.mdp import MDP, State

SHOWN = 4  # differences in one message
BLANK = (0, None, EMPTY)  # parts that hold nothing yet


class Recipe:
    """The fingerprint of a search's ingredients, as they were at its start.

    The parts' names are paths. `score.cfg.best` is *inside* `score.cfg` and `score`, which are
    the names that it begins with.

    Args:
        functions: The planner's estimator, guide and base policy, by their keywords.
    """

    def __init__(
        self, problem: MDP, root: State, functions: Mapping[str, Callable[..., Any]]
    ) -> None:
        construction = construction_of(problem)
        self._varying = construction.varying if construction else set()
        self._problem = problem
        self._root = root
        self._functions = functions
        self.parts = self._fingerprint()

    def __getstate__(self) -> dict[str, Any]:
        """Return the state for a pickled search, whose planner's functions may not pickle."""
        return vars(self) | {"_problem": None, "_functions": {}}

    def varied(self) -> list[str]:
        """Return the sightings of the parts that have changed since the search began.

        After 16 calls, a counter gives `score.calls=0` and `score.calls=16`.
        """
        if self._problem is None:
            return []
        now = self._fingerprint()
        changed = _changed(self.parts, now)
        self._varying |= changed
        return sorted(_sighting(name, parts) for name in changed for parts in (self.parts, now))

    def differences(
        self, recorded: Fingerprint, sightings: Set[str], ignored: Set[str] = frozenset()
    ) -> list[str]:
        """Return the parts that differ from a journal's, and that nothing excuses.

        If `score.cfg` and `score.cfg.best` both differ, only the outer one is returned.

        Args:
            sightings: All that `varied` has given for this journal.
            ignored: Parts that may differ, with all that is inside them.
        """
        excused = ignored | {name for name in self._varying if recorded.get(name) in BLANK}
        found = set()
        for name in _changed(recorded, self.parts) - excused:
            was_sighted = _sighting(name, self.parts) in sightings
            if not was_sighted and excused.isdisjoint(_outer_names(name)):
                found.add(name)
        return sorted(name for name in found if found.isdisjoint(_outer_names(name)))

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
            parts |= fingerprint_of_problem(problem, self._root)
            if (score := problem._score_function()) is not None:
                parts |= fingerprint_of("score", score, self._root)
        for name, function in self._functions.items():
            parts |= fingerprint_of(name, function, self._root)
        return parts


def has_own_identity(problem: MDP) -> bool:
    """Return whether the user has said, by defining `identity`, what the problem is known by."""
    return not str(getattr(problem.identity, "__module__", "")).startswith("gpvoc.")


def _changed(then: Fingerprint, now: Fingerprint) -> set[str]:
    absent = object()
    names = then.keys() | now.keys()
    return {name for name in names if then.get(name, absent) != now.get(name, absent)}


def _sighting(name: str, parts: Fingerprint) -> str:
    return f"{name}={parts.get(name, 'absent')}"


def _outer_names(name: str) -> set[str]:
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
