"""What a journal's records say. Each trial has its whole route, so no choice has to be replayed."""

import math
import os
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple

from gpvoc.errors import JournalError
from gpvoc.graph import Outcome
from gpvoc.journal.digest import digest
from gpvoc.journal.file import JournalFile, Record
from gpvoc.uct import Forest, Route


class Entry(NamedTuple):
    """A trial read back.

    Attributes:
        value: Its result, if it was told.
        steps: The length of its built-in playout.
        rest: None if the whole route was found again. Otherwise the rewards after the step at
            which a sampled `step` went another way than it had with the same seed.
    """

    id: int
    seed: int
    route: Route
    rest: list[float] | None
    value: float | None = None
    steps: int = 0
    failed: bool = False


class Journal:
    """Translates between a forest's routes and a file."""

    def __init__(self, path: str | os.PathLike[str], forest: Forest, origin: str) -> None:
        self._forest, self._graph = forest, forest.graph
        graph, dynamics = self._graph, self._graph.dynamics
        self._state_digest = cache(lambda state: digest(graph.states[state]))
        self._choices: dict[int, dict[str, int]] = {}
        self._step = cache(graph.step)
        problem = {
            "identity": digest(dynamics.problem.identity()),
            "root state": self._state_digest(0),
            "set of root actions": digest(frozenset(self._choices_at(0))),
            "kind of model": "transitions" if dynamics.exact else "step",
            "discount": dynamics.discount,
            "horizon": dynamics.horizon and int(dynamics.horizon),
        }
        self._file = JournalFile(path)
        self.close = self._file.close
        try:
            self.origin = self._adopt({"problem": problem, "origin": origin})
        except BaseException:
            self.close()
            raise

    def asked(self, trial: int, seed: int, route: Route) -> None:
        steps = self._spell(zip(route.choices, route.outcomes, strict=True))
        self._file.append({"ask": trial, "seed": seed, "route": steps}, sync=False)

    def told(self, trial: int, value: float, steps: int) -> None:
        self._file.append({"tell": trial, "value": value, "steps": steps}, sync=True)

    def failed(self, trial: int) -> None:
        self._file.append({"fail": trial}, sync=True)

    def found(self, line: list[tuple[int, Outcome]]) -> None:
        """Keep a puzzle's best line, which proves more than its return says."""
        self._file.append({"line": self._spell(line)}, sync=True)

    def flush(self) -> None:
        self._file.append(None, sync=True)

    def entries(self) -> list[Entry]:
        entries: dict[int, Entry] = {}
        for record in self._file.records[1:]:
            if "ask" in record:
                entries[record["ask"]] = Entry(
                    record["ask"], record["seed"], *self._retrace(record["route"])
                )
            elif (trial := record.get("tell")) in entries:
                entries[trial] = entries[trial]._replace(
                    value=record["value"], steps=record["steps"]
                )
            elif (trial := record.get("fail")) in entries:
                entries[trial] = entries[trial]._replace(failed=True)
        return list(entries.values())

    def lines(self) -> Iterator[list[int]]:
        return (self._retrace(r["line"])[0].choices for r in self._file.records if "line" in r)

    def _adopt(self, header: Record) -> str:
        """Start a new file, or check that an old one is of this problem. Returns its origin."""
        if not self._file.records:
            self._file.append(header, sync=True)
            return header["origin"]
        theirs = self._file.records[0]
        for name, ours in header["problem"].items():
            if theirs["problem"].get(name) != ours:
                raise self._other_problem(f"its {name} differs")
        return theirs["origin"]

    def _spell(self, steps: Iterable[tuple[int, Outcome]]) -> list[list[Any]]:
        spelt, state = [], 0
        for choice, (_, after, reward, seed) in steps:
            action = digest(self._graph.actions[state][choice])
            spelt.append([action, self._state_digest(after), reward, seed])
            state = after
        return spelt

    def _retrace(self, steps: list[list[Any]]) -> tuple[Route, list[float] | None]:
        route, graph = Route.at_root(), self._graph
        for taken, (action, reached, reward, seed) in enumerate(steps, 1):
            state = route.state
            choice = self._choices_at(state).get(action)
            if choice is None:
                raise self._other_problem(
                    f"it takes an action that {self._graph.states[state]!r} lacks"
                )
            found = (
                graph.outcomes(state, choice) if seed is None else [self._step(state, choice, seed)]
            )
            matches = [o for o in found if self._state_digest(o.state) == reached]
            self._forest.extend(route, choice, (matches or found)[0]._replace(reward=reward))
            if seed is not None and not matches:
                return route, [step[2] for step in steps[taken:]]
            if seed is None and not (
                len(matches) == 1 and math.isclose(matches[0].reward, reward, abs_tol=1e-12)
            ):
                call = f"transitions({graph.states[state]!r}, {graph.actions[state][choice]!r})"
                raise self._other_problem(f"it has an outcome that {call} lacks")
        return route, None

    def _choices_at(self, state: int) -> dict[str, int]:
        if state not in self._choices:
            actions = self._graph.actions[state]
            self._choices[state] = {digest(action): choice for choice, action in enumerate(actions)}
            if len(self._choices[state]) < len(actions):
                raise JournalError(f"a journal cannot tell the actions {actions!r} apart.")
        return self._choices[state]

    def _other_problem(self, reason: str) -> JournalError:
        return JournalError(
            f"the journal {self._file.path} is of another problem: {reason}. Choose another path."
        )
