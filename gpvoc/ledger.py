"""The account of one root's trials: which are pending, told or failed, in memory and on disk."""

import os
import uuid

import numpy as np

from gpvoc.arrays import Mask
from gpvoc.frontier import Leaf
from gpvoc.journal.records import Entry, Journal
from gpvoc.knowledge import Knowledge
from gpvoc.results import Trial
from gpvoc.rollouts import Estimate
from gpvoc.uct import Route

SEED_STRIDE = 0x9E3779B1  # odd, so that no two of 2³² trials share a seed


class Ledger:
    """Issues trials, and passes each result on to the knowledge exactly once.

    Attributes:
        unissued: Pending trials that no one is working on.
        playout_steps: Calls to the model that the built-in playouts have made.
    """

    def __init__(
        self, knowledge: Knowledge, seed: int, next_id: int, journal: str | os.PathLike[str] | None
    ) -> None:
        self._knowledge, self._seed, self.next_id = knowledge, seed, next_id
        self.pending: dict[int, tuple[Trial, Route]] = {}
        self.failed: dict[int, Route] = {}
        self.results: dict[int, float] = {}
        self.unissued: list[Trial] = []
        self.playout_steps = 0
        self._rests: dict[int, tuple[int, int]] = {}  # edge: failures in a row, id to rest until
        self._origin = uuid.uuid4().hex
        self._journal = (
            None if journal is None else Journal(journal, knowledge.forest, self._origin)
        )
        if self._journal:
            try:
                self._read(self._journal)
            except BaseException:
                self.close()
                raise

    def issue(self, route: Route, leaf: Leaf) -> None:
        """Add a trial to `unissued`."""
        seed = (self._seed + self.next_id * SEED_STRIDE) % 2**32
        trial = self._open(self.next_id, seed, route, leaf)
        self.unissued.append(trial)
        if self._journal:
            self._journal.asked(trial.id, seed, route)

    def check(self, trial: Trial) -> None:
        ours = isinstance(trial, Trial) and trial.origin == self._origin
        if not (ours and any(trial.id in ids for ids in (self.pending, self.results, self.failed))):
            raise ValueError(f"{trial!r} is not a trial of this search; expected one from ask().")

    def tell(self, number: int, estimate: Estimate) -> None:
        if number in self.results:
            if estimate.value != self.results[number]:
                raise ValueError(
                    f"trial {number} was told {self.results[number]!r}, and now a different "
                    f"result, {estimate.value!r}; each trial has one."
                )
            self.flush()
            return
        steps = len(estimate.line or ())
        try:
            if self._journal:
                self._journal.told(number, estimate.value, steps)
        finally:  # a full disk must not lose the result
            route = self.failed.pop(number, None) or self._settle(number)
            self.results[number] = estimate.value
            self.playout_steps += steps
            best_line = self._knowledge.record(route, estimate)
        for edge in route.edges if self._rests else ():
            self._rests.pop(edge, None)
        if best_line and self._journal:
            self._journal.found(best_line)

    def fail(self, number: int) -> None:
        if number in self.results:
            raise ValueError(f"trial {number} cannot fail: it has a result already.")
        if number in self.pending:
            self.failed[number] = route = self._settle(number)
            for edge in self._knowledge.frontier.leaf_at.keys() & route.edges:
                streak = self._rests.get(edge, (0, 0))[0] + 1
                self._rests[edge] = streak, self.next_id + 4**streak - 3
            if self._journal:
                self._journal.failed(number)

    def resting(self) -> Mask | None:
        """`[m]` the leaves that failed of late, if any have."""
        if not self._rests:
            return None
        edges = [edge for edge, (_, until) in self._rests.items() if self.next_id < until]
        return np.isin(self._knowledge.frontier.edges, edges)

    def flush(self) -> None:
        """Write what an earlier failure of the journal left over."""
        if self._journal:
            self._journal.flush()

    def close(self) -> None:
        if self._journal:
            self._journal.close()

    def _open(self, number: int, seed: int, route: Route, leaf: Leaf | None) -> Trial:
        graph = self._knowledge.graph
        state, terminal = graph.states[route.state], not graph.actions[route.state]
        steps_left = graph.dynamics.max_depth - len(route.choices)
        trial = Trial(number, state, seed, terminal, steps_left, leaf, self._origin)
        self._knowledge.forest.finish(route)
        self.pending[number] = trial, route
        self.next_id = max(self.next_id, number + 1)
        return trial

    def _settle(self, number: int) -> Route:
        trial, route = self.pending.pop(number)
        if self.unissued:
            self.unissued = [other for other in self.unissued if other is not trial]
        self._knowledge.forest.release(route)
        return route

    def _read(self, journal: Journal) -> None:
        self._origin = journal.origin
        for entry in journal.entries():
            self._restore(entry)
        for line in journal.lines():
            self._knowledge.graph.follow(0, line)
        if self.results:
            self._knowledge.revise()

    def _restore(self, entry: Entry) -> None:
        trial = self._open(entry.id, entry.seed, entry.route, None)
        if entry.value is None and not entry.failed and entry.rest is None:
            self.unissued.append(trial)
            return
        route = self._settle(entry.id)
        if entry.value is None:
            if entry.failed:
                self.failed[entry.id] = route
            return
        self.results[entry.id] = value = entry.value
        if entry.rest is not None:  # the return still holds for the steps that were found again
            for reward in reversed(entry.rest):
                value = reward + self._knowledge.dynamics.discount * value
            found = len(route.choices)
            route.edges, route.rows = route.edges[:found], route.rows[:found]
        self._knowledge.record(route, Estimate(value))
        self._knowledge.steps += entry.steps
