"""What the engine asks of a frontier: the set of leaves that a search chooses among."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from gpvoc.core import stopping
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import Leaves
from gpvoc.core.policies.base import BuiltInPolicy
from gpvoc.core.recommendation import Recommendation
from gpvoc.core.stopping import Learning
from gpvoc.core.trials import History, Note, Result, Side, Start, start_after
from gpvoc.gp.prior import Prior
from gpvoc.problem.fidelities import FULL
from gpvoc.problem.playout import DefaultPlayout, Playout
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Trajectory

# The GP is refitted whenever the results have grown by this factor, so refits get rarer as they get
# more costly.
REFIT_GROWTH = 1.5


class Frontier(ABC):
    """A set of leaves, how a trial starts at one, and what its result teaches.

    For one trial, the calls come in this order. `knowledge` gives the state from which a policy
    chooses a leaf. `start` turns that leaf into a `Start`, which says where the rollout begins.
    From then on the trial is *pending*, until `release`. `record` takes in its result, and may come
    after the release.

    Attributes:
        playout: How a rollout goes on from its start, unless the user has given a function for
            that. Workers run it.
        one_at_a_time: Whether each leaf of a batch needs a knowledge state of its own.
        takes_unreached: Whether a replayed result counts even if its `Result.reached` is False.
        models_returns: Whether a prior that the user gives is taken to describe the leaves'
            returns.
        uses: Those of the options `exploration` and `lookahead` that have an effect on it.
        solved: Whether the best action is proven.
        outplays_base_policy: Whether its own play has been shown to beat the base policy's.
    """

    playout: Playout = DefaultPlayout()
    one_at_a_time = False
    takes_unreached = True
    models_returns = True
    uses: tuple[str, ...] = ()
    solved = False
    outplays_base_policy = False

    def __init__(self, rooted: RootedProblem) -> None:
        self.rooted = rooted
        self.dynamics = rooted.dynamics
        self.sign = rooted.dynamics.sign(rooted.root)

    # Starting trials

    @abstractmethod
    def knowledge(
        self, n: int, budget: int | None, rng: np.random.Generator
    ) -> KnowledgeState | None:
        """Return the state to choose `n` leaves from, or None during an initial design.

        With `n` 0 the state is only looked at, and the frontier must not change.
        """

    def rules(self, policy: BuiltInPolicy) -> Sequence[BuiltInPolicy]:
        """Return the rules that are asked for a leaf in turn, until one of them names it.

        Usually the only rule is the search's policy. A frontier may replace it while the belief
        cannot guide it yet. It may also add a rule for when the policy sees no value in any leaf,
        although there is more to find below them.
        """
        return [policy]

    @abstractmethod
    def start(self, leaves: list[int], state: KnowledgeState) -> list[Start]:
        """Start trials at the chosen leaves. Starting none means that the frontier has grown."""

    def unguided(self, n: int, rng: np.random.Generator) -> list[Start]:
        """Start up to `n` trials where the policy has no choice, as in an initial design."""
        return []

    @abstractmethod
    def resume(self, trajectory: Trajectory) -> Start:
        """Start a trial at the end of a trajectory that was chosen before, or by the user."""

    def resume_at(self, trajectory: Trajectory, fidelity: int) -> Start:
        """Start such a trial at some fidelity. Only a frontier that weighs costs has several."""
        return self.resume(trajectory)

    def allow(self, money: float, trials: float) -> None:  # noqa: B027
        """Take note of how much further trials may cost, and of how many there may be."""

    def start_side(self, side: Side) -> Start:
        """Start one of two rollouts that compare the search's play with a base policy's.

        A frontier that refuses a base policy need not implement this.
        """
        raise NotImplementedError

    def check_place(self, trajectory: Trajectory) -> None:  # noqa: B027
        """Raise if the frontier has no exact place for a trajectory that the user has named."""

    # Taking in what happens

    @abstractmethod
    def release(self, start: Start) -> None:
        """Stop counting a trial as pending."""

    def record(self, start: Start, result: Result | None) -> Trajectory:
        """Take in a result, or None for a failure.

        Returns:
            A trajectory that the search should keep for `replay`, such as a new best solution. It
                is empty if there is none.
        """
        if result is None:
            self._fail(start)
            return ()
        kept = self._observe(start, result)
        self._update()
        return kept

    def note(self, trial: int, written: set[str]) -> Note | None:
        """Return any data that a journal must store with a trial's result, for `replay`.

        Args:
            written: The states that the journal holds already, which the note can leave out.
        """
        return None

    def replay(self, history: History) -> list[Start]:
        """Bring a new frontier to the state that some events led to. Return a start for each."""
        self._recall(history)
        starts = []
        fidelities = history.fidelities or [FULL] * len(history.events)
        for (trajectory, result), fidelity in zip(history.events, fidelities, strict=True):
            if result and not (result.reached or self.takes_unreached):
                starts.append(start_after(self.rooted, trajectory)._replace(fidelity=fidelity))
                continue
            starts.append(start := self.resume_at(trajectory, fidelity))
            self.release(start)
            if result:
                self._observe(start, result)
            else:
                self._fail(start)
        self._update()
        return starts

    # Looking and deciding, which change nothing that the search does next

    @abstractmethod
    def leaves(self) -> Leaves:
        """Return the leaves as users see them, with every result taken in."""

    @abstractmethod
    def decide(self, policy: BuiltInPolicy, rng: np.random.Generator) -> Recommendation:
        """Return the root actions' values, and the path to take."""

    def worth(self, state: KnowledgeState, cost: float) -> bool:
        """Return whether some number of further rollouts would gain more than `cost` each."""
        return stopping.worth(state, cost)

    @abstractmethod
    def prior(self) -> Prior:
        """Return the hyperparameters learnt so far."""

    @property
    @abstractmethod
    def learning(self) -> Learning:
        """How much the prior has yet to learn, for the stopping rule."""

    # The parts of `record` and `replay`

    @abstractmethod
    def _observe(self, start: Start, result: Result) -> Trajectory: ...

    @abstractmethod
    def _fail(self, start: Start) -> None: ...

    def _update(self) -> None:  # noqa: B027
        """Refit if that is due, after one or many results."""

    def _recall(self, history: History) -> None:  # noqa: B027
        """Take in the notes and the kept trajectories, before the events are replayed."""


def next_refit(results: int, growth: float = REFIT_GROWTH) -> int:
    """Return the number of results at which the next refit is due."""
    return math.floor(results * growth) + 1
