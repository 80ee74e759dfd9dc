"""What a journal's records say. Each trial has its whole route, so no choice has to be replayed."""

import os
from typing import Any, NamedTuple

from gpvoc.errors import JournalError
from gpvoc.problem.digest import digest
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.line import Line
from gpvoc.problem.mdp import MDP, State
from gpvoc.search.journal.file import JournalFile, Record
from gpvoc.search.journal.spelling import OtherProblemError, Speller
from gpvoc.strategies.base import Result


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
    line: Line
    rest: list[float] | None
    value: float | None = None
    steps: int = 0
    failed: bool = False
    memo: Any = None

    def result(self, discount: float) -> Result:
        """Its return still holds for the steps that were found again."""
        value = self.value or 0.0
        for reward in reversed(self.rest or ()):
            value = reward + discount * value
        return Result(self.line, value, self.steps, self.rest is None, self.seed, self.memo)


class Journal:
    """Translates between a search's lines and a file."""

    def __init__(self, path: str | os.PathLike[str], mdp: MDP, root: State, origin: str) -> None:
        dynamics = Dynamics(mdp)
        self._speller = Speller(dynamics, root)
        actions = self._speller.actions_at(root)
        problem = {
            "identity": digest(mdp.identity()),
            "root state": digest(root),
            "set of root actions": digest(
                frozenset(actions) if isinstance(actions, dict) else actions
            ),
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

    def asked(self, trial: int, seed: int, line: Line) -> None:
        steps = self._speller.spell(line)
        self._file.append({"ask": trial, "seed": seed, "route": steps}, sync=False)

    def told(self, trial: int, value: float, steps: int) -> None:
        self._file.append({"tell": trial, "value": value, "steps": steps}, sync=True)

    def noted(self, trial: int, memo: Any) -> None:
        self._file.append({"note": trial, "memo": memo}, sync=False)

    def failed(self, trial: int) -> None:
        self._file.append({"fail": trial}, sync=True)

    def found(self, line: Line) -> None:
        """Keep a puzzle's best line, which proves more than its return says."""
        self._file.append({"line": self._speller.spell(line)}, sync=True)

    def flush(self) -> None:
        self._file.append(None, sync=True)

    def entries(self) -> list[Entry]:
        entries: dict[int, Entry] = {}
        memos = {r["note"]: r["memo"] for r in self._file.records if "note" in r}
        for record in self._file.records[1:]:
            if "ask" in record:
                memo = memos.get(record["ask"])
                # A memo that stands in for the route spares the calls that would find it again.
                found = self._retrace(record["route"], not (memo and memo.get("rooted")))
                entries[record["ask"]] = Entry(record["ask"], record["seed"], *found, memo=memo)
            elif (trial := record.get("tell")) in entries:
                entries[trial] = entries[trial]._replace(
                    value=record["value"], steps=record["steps"]
                )
            elif (trial := record.get("fail")) in entries:
                entries[trial] = entries[trial]._replace(failed=True)
        return list(entries.values())

    def lines(self) -> list[Line]:
        return [self._retrace(r["line"])[0] for r in self._file.records if "line" in r]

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

    def _retrace(
        self, steps: list[list[object]], pay: bool = True
    ) -> tuple[Line, list[float] | None]:
        try:
            return self._speller.retrace(steps, pay)
        except OtherProblemError as reason:
            raise self._other_problem(str(reason)) from None

    def _other_problem(self, reason: str) -> JournalError:
        return JournalError(
            f"the journal {self._file.path} is of another problem: {reason}. Choose another path."
        )
