"""The paper's Algorithm 1. Every `plan` runs this one loop.

The loop has four steps. `search/loop.py` implements them: it numbers the trials, keeps the journal
and counts towards the limits, and it leaves the mathematics to `engine.py` and `frontier.py`.

- `should_stop` checks the limits on rollouts, calls and time.
- `choose` asks `Engine.worth` whether rollouts repay their cost, and `Engine.propose` for leaves.
- `update` gives a result to `Frontier.record`.
- `decide` takes the answer of `Engine.decide`.

A caller who uses `ask` and `tell` goes through the same steps, and writes this loop by hand.
"""

from collections.abc import Sequence
from typing import Any, Protocol, TypeVar

Decision = TypeVar("Decision", covariant=True)


def search_by_voc(search: "Steps[Decision]", simulator: "Simulator") -> Decision:
    """Spend each rollout where its value of computation is highest, and then decide.

    The paper has one rollout at a time. A simulator with several workers has room for more, and
    each leaf is then chosen as if the rollouts under way had given their expected returns.
    """
    while True:
        stopped = search.should_stop()
        if not stopped and simulator.has_room():
            # Choose the leaf of highest value of computation, and descend from it by UCT.
            trials = search.choose()
            if trials:
                # Roll out from there.
                simulator.start(trials)
                continue
            # No rollout is worth its cost, unless one that is under way changes that.
            stopped = True
        if stopped and not simulator.busy:
            # Take the root action of highest value.
            return search.decide()
        # Update the belief about all leaves with each result that has come in.
        for trial, result in simulator.finished():
            search.update(trial, result)


class Steps(Protocol[Decision]):
    """The steps of a search."""

    def should_stop(self) -> bool:
        """Return whether a limit has been reached, so that no more rollouts may start."""

    def choose(self) -> Sequence[Any]:
        """Return the next trial, or a batch of them. There are none if none is worth its cost."""

    def update(self, trial: Any, result: Any) -> None:
        """Take in a trial's result, or its failure."""

    def decide(self) -> Decision:
        """Return what to do on present knowledge."""


class Simulator(Protocol):
    """What carries rollouts out: this thread, or the workers of an executor."""

    @property
    def busy(self) -> bool:
        """Whether some trial has been started, and has not come back from `finished`."""

    def has_room(self) -> bool:
        """Return whether more trials could start now."""

    def start(self, trials: Any) -> None:
        """Begin the rollouts of some trials."""

    def finished(self) -> Sequence[tuple[Any, Any]]:
        """Wait a moment, and return the trials that have ended, each with its result."""
