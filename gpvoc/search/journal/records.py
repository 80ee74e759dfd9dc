"""What a journal's records say. Each trial has all its steps, so no choice is replayed."""

import math
import os
from collections.abc import Callable, Collection, Hashable, Iterator
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from gpvoc.core.settings import Settings
from gpvoc.core.trials import Result
from gpvoc.errors import JournalError, warn
from gpvoc.problem.digest import digest
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.fidelities import FULL
from gpvoc.problem.mdp import State
from gpvoc.problem.playout import Estimate, Outcomes, Playout
from gpvoc.problem.trajectory import Trajectory
from gpvoc.search.journal import replay
from gpvoc.search.journal.codec import OtherProblemError, TrajectoryCodec
from gpvoc.search.journal.file import JournalFile, Record
from gpvoc.search.journal.header import Header
from gpvoc.search.journal.recipe import Recipe

if TYPE_CHECKING:
    from gpvoc.extensions.designs.space.declaration import Declaration

STEPS = "steps"  # the name by which a user vouches for a simulator whose steps do not replay


class Entry(NamedTuple):
    """A trial as it is read back from a journal.

    Attributes:
        value: Its result, if it was told.
        steps: The calls that its built-in playout made.
        playout: The name of its playout, if that was one of uniformly random actions.
        rest: None if the whole trajectory was found again. Otherwise the rewards after the step at
            which a sampled `step` went another way than it had with the same seed.
    """

    id: int
    seed: int
    trajectory: Trajectory
    rest: list[float] | None
    value: float | Outcomes | None = None
    steps: int = 0
    playout: str | None = None
    failed: bool = False
    note: Any = None
    added: bool = False
    withdrawn: bool = False
    attempts: int = 0
    variances: dict[str, float] | None = None
    fidelity: int = FULL

    def result(self, discount: float) -> Result:
        """Return the result, whose value is that after the steps that were found again."""
        if isinstance(self.value, dict):
            outcomes = self.value
            value = 0.0
        else:
            outcomes = None
            value = self.value or 0.0
        estimate = Estimate(value, outcomes=outcomes, variances=self.variances)
        for reward in reversed(self.rest or ()):
            estimate = estimate.scaled(reward, discount)
        facts = self.seed, self.steps, self.added, self.rest is None, self.note
        return Result(self.id, estimate, *facts, fidelity=self.fidelity)


# What each kind of record changes in its trial's entry.
CHANGES: dict[str, Callable[[Entry, Record], dict[str, Any]]] = {
    "tell": lambda _, r: {
        "value": r["value"],
        "steps": r["steps"],
        "playout": r.get("playout"),
        "variances": r.get("variances"),
        "withdrawn": False,
    },
    "fail": lambda *_: {"failed": True},
    "withdraw": lambda *_: {"withdrawn": True, "note": None},
    "note": lambda _, r: {"note": r["memo"]},
    "attempt": lambda entry, _: {"attempts": entry.attempts + 1},
    "spare": lambda *_: {"attempts": 0},
}


class Journal:
    """Translates between a search's trials and a file.

    Attributes:
        origin: The name of the search that began the file.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        searched: Dynamics,
        declared: "Declaration | None",
        root: State,
        settings: Settings,
        origin: str,
        recipe: Recipe,
    ) -> None:
        self._dynamics = searched.uncounted()
        self._root = root
        self._has_goals = bool(declared and declared.goals)
        self._ignored = settings.journal_ignores
        self._codec = TrajectoryCodec(self._dynamics, root)
        self._header = Header(self._dynamics, declared, root, self._codec.actions_at(root))
        self._recipe = recipe
        self._results = 0  # that have been written since the file was opened
        self._file = JournalFile(path)
        records = self._file.records
        self._varying = {name for record in records for name in record.get("varies", ())}
        self._recorded_recipe = _latest(records, "recipe")
        try:
            self.origin = self._adopt(origin)
        except BaseException:
            self._file.close()
            raise

    def close(self, calls: int | None = None) -> None:
        """Let other writers in. With the search's `calls`, first write down how it has ended."""
        try:
            if calls is not None and self._results and self._file.is_in_use:
                self._note_what_varies()
                self._file.append({"calls": calls}, sync=False)
        except JournalError:  # a full disk has been reported already, and must not hide that
            pass
        finally:
            self._file.close()

    def asked(
        self, trial: int, seed: int, trajectory: Trajectory, fidelity: int, added: bool = False
    ) -> None:
        record: Record = {"ask": trial, "seed": seed, "route": self._codec.encode(trajectory)}
        record["averaged"] = [place for place, step in enumerate(trajectory) if step.averaged]
        if fidelities := self._dynamics.fidelities:
            record["fidelity"] = _spelt(fidelities.names[fidelity])
        self._file.append(record | ({"added": True} if added else {}), sync=False)

    def told(self, trial: int, estimate: Estimate, playout: Playout | None, calls: int) -> None:
        """Write a result, with the playout that made it and the search's calls so far."""
        record: Record = {"tell": trial, "value": estimate.told, "steps": estimate.model_calls}
        record["calls"] = calls
        if estimate.variances:
            record["variances"] = estimate.variances
        for name, random_playout in replay.PLAYOUTS.items():
            if estimate.model_calls and random_playout.plays_as(playout):
                record["playout"] = name
        self._file.append(record, sync=True)
        self._results += 1
        if self._results == 1:
            self._record_recipe()
        if math.log(self._results, 4).is_integer():
            self._note_what_varies()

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

    def calls(self, entries: list[Entry]) -> int:
        """Return the search's calls so far. Versions up to 3 have only those of each result."""
        if (recorded := _latest(self._file.records, "calls")) is not None:
            return recorded
        counted = [entry for entry in entries if entry.value is not None and not entry.withdrawn]
        return sum(len(entry.trajectory) + entry.steps for entry in counted)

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
                    trajectory, rest = self._codec.decode(
                        record["route"], self._averaged(record), may_step
                    )
                    self._check_design(trajectory)
                except OtherProblemError as reason:
                    if not self._header.space:
                        raise self._other_problem(str(reason)) from None
                    aside[trial] = str(reason)
                else:
                    entries[trial] = Entry(
                        trial, record["seed"], trajectory, rest, added="added" in record
                    )._replace(fidelity=self._fidelity(record))
            for event, change in CHANGES.items():
                if (trial := record.get(event)) in entries:
                    entries[trial] = entries[trial]._replace(**change(entries[trial], record))
        if lost := [aside[r["tell"]] for r in records if r.get("tell") in aside]:
            warn(
                f"{len(lost)} of the results in {self._file.path} are for designs that the space "
                f"has lost; they stay in the file, but do not count. Of the first, {lost[0]}."
            )
        return list(entries.values())

    def verify(self, entries: list[Entry]) -> None:
        """Refuse the entries of a simulator whose steps no longer replay, or else accept them."""
        mismatches = self._codec.mismatches
        if not mismatches and STEPS not in self._ignored:
            checks = list(self._checks(entries))
            found = replay.first_mismatch(self._dynamics, checks, self.calls(entries))
            mismatches = [found] if found else []
        if mismatches and STEPS not in self._ignored:
            if not replay.ignores_its_generator(mismatches):
                raise self._changed(mismatches[0].description, [STEPS])
            warn(
                f"step draws random numbers from elsewhere than its rng, so the steps in "
                f"{self._file.path} cannot be checked. Its results count all the same."
            )
        if self._ignored:
            self._record_recipe()

    def withdrawn_notes(self) -> list[Any]:
        records = self._file.records
        withdrawn = {record["withdraw"] for record in records if "withdraw" in record}
        return [record["memo"] for record in records if record.get("note") in withdrawn]

    def _fidelity(self, record: Record) -> int:
        """Return the number that a trial's fidelity has today. A trial without one was in full."""
        if "fidelity" not in record:
            return FULL
        if fidelities := self._dynamics.fidelities:
            for name in fidelities.names:
                if _spelt(name) == record["fidelity"]:
                    return fidelities.number(name)
        raise self._other_problem(f"it has trials at the fidelity {record['fidelity']!r}")

    def _check_result(self, value: float | Outcomes) -> None:
        """Refuse one number where outcomes are expected, or the reverse. Goals may change."""
        if isinstance(value, dict) != self._has_goals:
            held = f"the outcomes {list(value)}" if isinstance(value, dict) else "plain numbers"
            raise self._other_problem(f"its results are {held}")

    def _check_design(self, trajectory: Trajectory) -> None:
        """Refuse a design that is forbidden. Version 1 also has unfinished ones, which may stay."""
        space = self._header.space
        end = trajectory[-1].state
        if space and not (
            space.allows(end) if space.next_choice(end) is None else not space.conditional
        ):
            raise OtherProblemError(f"{space.design(end)} is forbidden or unfinished")

    def trajectories(self) -> list[Trajectory]:
        return [self._decode(r["line"])[0] for r in self._file.records if "line" in r]

    def _adopt(self, origin: str) -> str:
        """Start a new file, or check that an old one is of this problem. Return its origin."""
        records = self._file.records
        if not records:
            self._recorded_recipe = self._recipe.parts
            header = {"problem": self._header.fields, "recipe": self._recipe.parts}
            self._file.append(header | {"origin": origin}, sync=True)
            return origin
        try:
            self._header.check(records[0]["problem"])
        except OtherProblemError as reason:
            raise self._other_problem(str(reason)) from None
        if any("tell" in record for record in records):
            self._check_recipe(records[0]["problem"])
        return records[0]["origin"]

    def _check_recipe(self, fields: dict[str, Any]) -> None:
        """Refuse results that were made with something else. Versions up to 3 have no recipe."""
        recorded = self._recorded_recipe
        if recorded is None:
            if self._header.score_differs(fields) and "score" not in self._ignored:
                raise self._changed("score has changed", ["score"])
        elif names := self._recipe.differences(recorded, self._varying, self._ignored):
            raise self._changed(self._recipe.describe(recorded, names), names)

    def _record_recipe(self) -> None:
        """Write today's recipe, if the file has none or the user has vouched for a change."""
        recorded = self._recorded_recipe
        if recorded is None or self._recipe.differences(recorded, self._varying):
            self._recorded_recipe = self._recipe.parts
            self._file.append({"recipe": self._recipe.parts}, sync=True)

    def _note_what_varies(self) -> None:
        if names := [name for name in self._recipe.varied() if name not in self._varying]:
            self._varying.update(names)
            self._file.append({"varies": names}, sync=True)

    def _averaged(self, record: Record) -> Collection[int]:
        """Return the steps of a route whose reward is a mean. Versions up to 3 do not say.

        In those, any step may be, except the last of a trial that goes on with a rollout.
        """
        if "averaged" in record:
            return record["averaged"]
        return range(len(record["route"]) - (not self._dynamics.has_payoff))

    def _checks(self, entries: list[Entry]) -> Iterator[replay.Check]:
        dynamics = self._dynamics
        for entry in entries:
            first = entry.trajectory[0]
            if entry.note and "rooted" in entry.note:
                check = replay.note_check(dynamics, self._root, first, entry.note)
                yield from filter(None, [check])
            elif entry.playout and isinstance(entry.value, float) and not dynamics.has_payoff:
                yield replay.playout_check(
                    dynamics, entry.playout, entry.trajectory, entry.seed, entry.value
                )

    def _decode(self, steps: list[list[object]]) -> tuple[Trajectory, list[float] | None]:
        try:
            return self._codec.decode(steps, range(len(steps)))
        except OtherProblemError as reason:
            raise self._other_problem(str(reason)) from None

    def _changed(self, description: str, names: list[str]) -> JournalError:
        return JournalError(
            f"the journal {self._file.path} is of another problem: {description}. Choose another "
            "path. Or, if this is still the same problem and the old results should count, give "
            f"the Planner journal_ignores={names!r}."
        )

    def _other_problem(self, reason: str) -> JournalError:
        return JournalError(
            f"the journal {self._file.path} is of another problem: {reason}. Choose another path."
        )


def _spelt(name: Hashable) -> str | float:
    """Return a fidelity's name as JSON can hold it."""
    if isinstance(name, str):
        return name
    return float(name) if isinstance(name, Real) and math.isfinite(name) else digest(name)


def _latest(records: list[Record], key: str) -> Any:
    return next((record[key] for record in reversed(records) if key in record), None)
