"""What a journal's records say. Each trial has all its steps, so no choice is replayed."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from gpvoc.core.trials import Result
from gpvoc.errors import JournalError, warn
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.mdp import State
from gpvoc.problem.playout import Estimate, Outcomes
from gpvoc.problem.trajectory import Trajectory
from gpvoc.search.journal.codec import OtherProblemError, TrajectoryCodec
from gpvoc.search.journal.file import JournalFile, Record
from gpvoc.search.journal.header import Header

if TYPE_CHECKING:
    from gpvoc.extensions.designs.space.declaration import Declaration

SPOT_CHECKS = 4  # calls to `step`, that show whether a journal is still of this simulator


class Entry(NamedTuple):
    """A trial as it is read back from a journal.

    Attributes:
        value: Its result, if it was told.
        steps: The calls that its built-in playout made.
        rest: None if the whole trajectory was found again. Otherwise the rewards after the step at
            which a sampled `step` went another way than it had with the same seed.
    """

    id: int
    seed: int
    trajectory: Trajectory
    rest: list[float] | None
    value: float | Outcomes | None = None
    steps: int = 0
    failed: bool = False
    note: Any = None
    added: bool = False
    withdrawn: bool = False
    attempts: int = 0

    def result(self, discount: float) -> Result:
        """Return the result, whose value is that after the steps that were found again."""
        if isinstance(self.value, dict):
            outcomes, value = self.value, 0.0
        else:
            outcomes, value = None, self.value or 0.0
        for reward in reversed(self.rest or ()):
            value = reward + discount * value
        facts = self.seed, self.steps, self.added, self.rest is None, self.note
        return Result(self.id, Estimate(value, outcomes=outcomes), *facts)


# What each kind of record changes in its trial's entry.
CHANGES: dict[str, Callable[[Entry, Record], dict[str, Any]]] = {
    "tell": lambda _, r: {"value": r["value"], "steps": r["steps"], "withdrawn": False},
    "fail": lambda *_: {"failed": True},
    "withdraw": lambda *_: {"withdrawn": True, "note": None},
    "note": lambda _, r: {"note": r["memo"]},
    "attempt": lambda entry, _: {"attempts": entry.attempts + 1},
    "spare": lambda *_: {"attempts": 0},
}


class Journal:
    """Translates between a search's trials and a file."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        searched: Dynamics,
        declared: "Declaration | None",
        root: State,
        origin: str,
    ) -> None:
        dynamics = searched.uncounted()
        self._has_goals = bool(declared and declared.goals)
        self._codec = TrajectoryCodec(dynamics, root)
        self._header = Header(dynamics, declared, root, self._codec.actions_at(root))
        self._file = JournalFile(path)
        try:
            self.origin = self._adopt({"problem": self._header.fields, "origin": origin})
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._file.close()

    def asked(self, trial: int, seed: int, trajectory: Trajectory, added: bool = False) -> None:
        record: Record = {"ask": trial, "seed": seed, "route": self._codec.encode(trajectory)}
        self._file.append(record | ({"added": True} if added else {}), sync=False)

    def told(self, trial: int, value: float | Outcomes, steps: int) -> None:
        self._file.append({"tell": trial, "value": value, "steps": steps}, sync=True)

    def noted(self, trial: int, note: Any) -> None:
        self._file.append({"note": trial, "memo": note}, sync=False)

    def mark(self, event: Literal["fail", "withdraw", "attempt", "spare"], trial: int) -> None:
        self._file.append({event: trial}, sync=True)

    def found(self, trajectory: Trajectory) -> None:
        """Keep a puzzle's best trajectory, which proves more than its return says."""
        self._file.append({"line": self._codec.encode(trajectory)}, sync=True)

    def flush(self) -> None:
        self._file.append(None, sync=True)

    @property
    def next_id(self) -> int:
        return 1 + max((record.get("ask", -1) for record in self._file.records), default=-1)

    def entries(self) -> list[Entry]:
        """Return the trials. Those that a space has lost are reported, and stay in the file."""
        records = self._file.records[1:]
        entries: dict[int, Entry] = {}
        aside: dict[int, str] = {}
        notes = {record["note"]: record["memo"] for record in records if "note" in record}
        withdrawn = {record["withdraw"] for record in records if "withdraw" in record}
        for record in records:
            if "tell" in record:
                self._check_result(record["value"])
            if (trial := record.get("ask")) is not None:
                note = notes.get(trial)
                # A note that stands in for the steps spares the calls that would find it again.
                may_step = trial in withdrawn or not (note and note.get("rooted"))
                try:
                    trajectory, rest = self._codec.decode(record["route"], may_step)
                    self._check_design(trajectory)
                except OtherProblemError as reason:
                    if not self._header.space:
                        raise self._other_problem(str(reason)) from None
                    aside[trial] = str(reason)
                else:
                    entries[trial] = Entry(
                        trial, record["seed"], trajectory, rest, added="added" in record
                    )
            for event, change in CHANGES.items():
                if (trial := record.get(event)) in entries:
                    entries[trial] = entries[trial]._replace(**change(entries[trial], record))
        if lost := [aside[r["tell"]] for r in records if r.get("tell") in aside]:
            warn(
                f"{len(lost)} of the results in {self._file.path} are for designs that the space "
                f"has lost; they stay in the file, but do not count. Of the first, {lost[0]}."
            )
        return list(entries.values())

    def warn_of_changed_step(self) -> None:
        """Take a few of the root's recorded steps again, and warn if one turns out otherwise."""
        routes = [record["route"] for record in self._file.records if "route" in record]
        routes.sort(key=len, reverse=True)  # an action's shortest has a reward that is no mean
        by_action = {route[0][0]: route for route in routes if route[0][3] is not None}
        if not all(map(self._codec.first_step_recurs, list(by_action.values())[:SPOT_CHECKS])):
            warn(
                f"step gives another result than {self._file.path} recorded for the same random "
                "numbers. If the simulator has changed, the journal's results are stale: choose "
                "another path. If not, it draws random numbers from elsewhere than its rng."
            )

    def withdrawn_notes(self) -> list[Any]:
        records = self._file.records
        withdrawn = {record["withdraw"] for record in records if "withdraw" in record}
        return [record["memo"] for record in records if record.get("note") in withdrawn]

    def _check_result(self, value: float | Outcomes) -> None:
        """Refuse one number where outcomes are expected, or the reverse. Goals may change."""
        if isinstance(value, dict) != self._has_goals:
            held = f"the outcomes {list(value)}" if isinstance(value, dict) else "plain numbers"
            raise self._other_problem(f"its results are {held}")

    def _check_design(self, trajectory: Trajectory) -> None:
        """Refuse a design that is forbidden. Version 1 also has unfinished ones, which may stay."""
        space, end = self._header.space, trajectory[-1].state
        if space and not (
            space.allows(end) if space.next_choice(end) is None else not space.conditional
        ):
            raise OtherProblemError(f"{space.design(end)} is forbidden or unfinished")

    def trajectories(self) -> list[Trajectory]:
        return [self._decode(r["line"])[0] for r in self._file.records if "line" in r]

    def _adopt(self, header: Record) -> str:
        """Start a new file, or check that an old one is of this problem. Return its origin."""
        if not self._file.records:
            self._file.append(header, sync=True)
            return header["origin"]
        theirs = self._file.records[0]
        try:
            self._header.check(theirs["problem"], self._file.path)
        except OtherProblemError as reason:
            raise self._other_problem(str(reason)) from None
        return theirs["origin"]

    def _decode(self, steps: list[list[object]]) -> tuple[Trajectory, list[float] | None]:
        try:
            return self._codec.decode(steps)
        except OtherProblemError as reason:
            raise self._other_problem(str(reason)) from None

    def _other_problem(self, reason: str) -> JournalError:
        return JournalError(
            f"the journal {self._file.path} is of another problem: {reason}. Choose another path."
        )
