"""What a journal's records say. Each trial has its whole route, so no choice has to be replayed."""

import os
import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from gpvoc.core.frontier import Result
from gpvoc.errors import GpvocWarning, JournalError
from gpvoc.extensions.designs.outcomes.goals import Outcomes
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.mdp import State
from gpvoc.problem.playout import Estimate
from gpvoc.problem.trajectory import Trajectory
from gpvoc.search.journal.codec import OtherProblemError, TrajectoryCodec
from gpvoc.search.journal.file import JournalFile, Record
from gpvoc.search.journal.header import Header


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
    line: Trajectory
    rest: list[float] | None
    value: float | Outcomes | None = None
    steps: int = 0
    failed: bool = False
    memo: Any = None
    added: bool = False
    withdrawn: bool = False
    attempts: int = 0

    def result(self, discount: float) -> Result:
        """Its return still holds for the steps that were found again."""
        outcomes, value = (
            (self.value, 0.0) if isinstance(self.value, dict) else (None, self.value or 0.0)
        )
        for reward in reversed(self.rest or ()):
            value = reward + discount * value
        facts = self.seed, self.steps, self.added, self.rest is None, self.memo
        return Result(self.id, Estimate(value, outcomes=outcomes), *facts)


# What each kind of record changes in its trial's entry.
CHANGES: dict[str, Callable[[Entry, Record], dict[str, Any]]] = {
    "tell": lambda _, r: {"value": r["value"], "steps": r["steps"], "withdrawn": False},
    "fail": lambda *_: {"failed": True},
    "withdraw": lambda *_: {"withdrawn": True, "memo": None},
    "note": lambda _, r: {"memo": r["memo"]},
    "attempt": lambda entry, _: {"attempts": entry.attempts + 1},
    "spare": lambda *_: {"attempts": 0},
}


class Journal:
    """Translates between a search's lines and a file."""

    def __init__(
        self, path: str | os.PathLike[str], searched: Dynamics, root: State, origin: str
    ) -> None:
        dynamics = Dynamics(searched.problem)  # whose calls are not counted
        dynamics.unfiltered, self._goals = searched.unfiltered, searched.goals
        self._speller = TrajectoryCodec(dynamics, root)
        self._header = Header(dynamics, root, self._speller.actions_at(root))
        self._file = JournalFile(path)
        try:
            self.origin = self._adopt({"problem": self._header.fields, "origin": origin})
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._file.close()

    def asked(self, trial: int, seed: int, line: Trajectory, added: bool = False) -> None:
        record: Record = {"ask": trial, "seed": seed, "route": self._speller.spell(line)}
        self._file.append(record | ({"added": True} if added else {}), sync=False)

    def told(self, trial: int, value: float | Outcomes, steps: int) -> None:
        self._file.append({"tell": trial, "value": value, "steps": steps}, sync=True)

    def noted(self, trial: int, memo: Any) -> None:
        self._file.append({"note": trial, "memo": memo}, sync=False)

    def mark(self, event: Literal["fail", "withdraw", "attempt", "spare"], trial: int) -> None:
        self._file.append({event: trial}, sync=True)

    def found(self, line: Trajectory) -> None:
        """Keep a puzzle's best line, which proves more than its return says."""
        self._file.append({"line": self._speller.spell(line)}, sync=True)

    def flush(self) -> None:
        self._file.append(None, sync=True)

    @property
    def next_id(self) -> int:
        return 1 + max((record.get("ask", -1) for record in self._file.records), default=-1)

    def entries(self) -> list[Entry]:
        """Those that a space of designs no longer allows are reported, and stay in the file."""
        records, entries, aside = self._file.records[1:], dict[int, Entry](), dict[int, str]()
        memos = {record["note"]: record["memo"] for record in records if "note" in record}
        withdrawn = {record["withdraw"] for record in records if "withdraw" in record}
        for record in records:
            if "tell" in record:
                self._check_result(record["value"])
            if (trial := record.get("ask")) is not None:
                memo = memos.get(trial)
                # A memo that stands in for the route spares the calls that would find it again.
                pay = trial in withdrawn or not (memo and memo.get("rooted"))
                try:
                    line, rest = self._speller.retrace(record["route"], pay)
                    self._check_design(line)
                except OtherProblemError as reason:
                    if not self._header.space:
                        raise self._other_problem(str(reason)) from None
                    aside[trial] = str(reason)
                else:
                    entries[trial] = Entry(
                        trial, record["seed"], line, rest, added="added" in record
                    )
            for event, change in CHANGES.items():
                if (trial := record.get(event)) in entries:
                    entries[trial] = entries[trial]._replace(**change(entries[trial], record))
        if lost := [aside[r["tell"]] for r in records if r.get("tell") in aside]:
            warnings.warn(
                f"{len(lost)} of the results in {self._file.path} are for designs that the space "
                f"has lost; they stay in the file, but do not count. Of the first, {lost[0]}.",
                GpvocWarning,
                stacklevel=2,
            )
        return list(entries.values())

    def withdrawn_memos(self) -> list[Any]:
        records = self._file.records
        withdrawn = {record["withdraw"] for record in records if "withdraw" in record}
        return [record["memo"] for record in records if record.get("note") in withdrawn]

    def _check_result(self, value: float | Outcomes) -> None:
        """Outcomes may come and go, and goals change, but one number is not one of several."""
        if isinstance(value, dict) != bool(self._goals):
            held = f"the outcomes {list(value)}" if isinstance(value, dict) else "plain numbers"
            raise self._other_problem(f"its results are {held}")

    def _check_design(self, line: Trajectory) -> None:
        """Version 1 also has unfinished designs, from which a playout went on."""
        space, end = self._header.space, line[-1].state
        if space and not (
            space.allows(end) if space.next_choice(end) is None else not space.conditional
        ):
            raise OtherProblemError(f"{space.design(end)} is forbidden or unfinished")

    def lines(self) -> list[Trajectory]:
        return [self._retrace(r["line"])[0] for r in self._file.records if "line" in r]

    def _adopt(self, header: Record) -> str:
        """Start a new file, or check that an old one is of this problem. Returns its origin."""
        if not self._file.records:
            self._file.append(header, sync=True)
            return header["origin"]
        theirs = self._file.records[0]
        try:
            self._header.check(theirs["problem"], self._file.path)
        except OtherProblemError as reason:
            raise self._other_problem(str(reason)) from None
        return theirs["origin"]

    def _retrace(self, steps: list[list[object]]) -> tuple[Trajectory, list[float] | None]:
        try:
            return self._speller.retrace(steps)
        except OtherProblemError as reason:
            raise self._other_problem(str(reason)) from None

    def _other_problem(self, reason: str) -> JournalError:
        return JournalError(
            f"the journal {self._file.path} is of another problem: {reason}. Choose another path."
        )
