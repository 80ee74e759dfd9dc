"""What passes between a frontier and the rest of a search: starts of trials, and their results."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from gpvoc.core.tree.cut import Leaf
from gpvoc.gp.results import Reading
from gpvoc.problem.base_policy import BasePolicy
from gpvoc.problem.fidelities import FULL
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.playout import DefaultPlayout, Estimate, Playout
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.seeds import generator
from gpvoc.problem.trajectory import Trajectory, returns_along

# A note is plain data that a frontier asks the journal to store with a result.
Note = dict[str, Any]
# The rounds of `Side`s are numbered from here on, so that they differ from a frontier's own rounds.
FIRST_PAIR = 2**30


class Start(NamedTuple):
    """The state at which a trial starts, `depth` steps from the root.

    Attributes:
        origin: How the state was reached: a trajectory, or an object that has one as `trajectory`.
        playout: A playout for this trial alone, in place of the frontier's.
        round: The round of its common random numbers, or 0 if it has its own.
        seed: The trial's seed, if it is to share that with others.
        fidelity: The number of the fidelity at which its payoff is to be measured.
    """

    state: State
    terminal: bool
    depth: int
    leaf: Leaf | None
    origin: Any
    playout: Playout | None = None
    round: int = 0
    seed: int | None = None
    fidelity: int = FULL

    @property
    def trajectory(self) -> Trajectory:
        """The steps from the root to the state."""
        return getattr(self.origin, "trajectory", self.origin)


class Side(NamedTuple):
    """One of a pair of rollouts that compare the search's play with a base policy's.

    Both rollouts of a pair have the same random numbers.

    Attributes:
        departure: The search's best path, which does not start with the `base` action.
        base: The action that the base policy takes at the root.
        policy: The base policy, in the rollout in which the root's player follows it throughout. It
            is None in the other rollout.
        round: The number of the pair's round.
        seed: The seed of its common random numbers.
    """

    departure: tuple[Action, ...]
    base: Action
    policy: BasePolicy | None
    round: int
    seed: int

    @property
    def action(self) -> Action:
        """Its action at the root."""
        return self.base if self.policy else self.departure[0]


class Result(NamedTuple):
    """What came of a trial.

    Attributes:
        model_calls: The calls to the problem's model that its built-in playout made.
        added: Whether it was measured elsewhere for a whole trajectory, and added by the user.
        reached: Whether the trial's start was reached. It is False if the last sampled step in a
            journal had another outcome when it was replayed. Only that step's action and reward
            then still hold.
        note: What `Frontier.note` gave, if the result is being replayed.
        call_limit: The value of `Dynamics.calls` at which optional work on this result, such as a
            proof, must stop.
        fidelity: The number of the fidelity at which it was measured.
    """

    trial: int
    estimate: Estimate
    seed: int = 0
    model_calls: int = 0
    added: bool = False
    reached: bool = True
    note: Note | None = None
    call_limit: float = math.inf
    fidelity: int = FULL

    def reading(self, paired: bool, outcome: str = "") -> Reading:
        """Return the value, or one of the outcomes, as a model takes it."""
        estimate = self.estimate
        value = estimate.outcomes[outcome] if estimate.outcomes and outcome else estimate.value
        shared = paired and not self.added
        round_ = self.seed if shared else None
        return Reading(value, estimate.variance(outcome), round_, self.fidelity)


# An event is a trial's steps, with its result or with None for a failure.
Event = tuple[Trajectory, Result | None]


class History(NamedTuple):
    """The record of a search, from which a new frontier can be brought to its state.

    Attributes:
        kept: The trajectories that `Frontier.record` gave to keep.
        withdrawn: The notes of withdrawn results, which later notes may refer to.
        fidelities: The fidelity of each event. It is empty if all are at the full fidelity.
    """

    events: Sequence[Event]
    kept: Sequence[Trajectory] = ()
    withdrawn: Sequence[Note] = ()
    fidelities: Sequence[int] = ()

    @property
    def notes(self) -> dict[int, Note]:
        """The results' notes, by trial."""
        return {result.trial: result.note for _, result in self.events if result and result.note}


def start_after(rooted: RootedProblem, trajectory: Trajectory) -> Start:
    """Return the start at the end of a trajectory, whose last action is the leaf."""
    last = trajectory[-1]
    depth = len(trajectory)
    before = trajectory[-2].state if depth > 1 else rooted.root
    terminal = not rooted.dynamics.options(last.state)
    return Start(last.state, terminal, depth, Leaf(before, last.action, depth - 1), trajectory)


def returns_of(rooted: RootedProblem, start: Start, result: Result) -> list[float]:
    """Return a trial's return from the root, and from each later state on the way to its start."""
    dynamics = rooted.dynamics
    cut_off = start.depth >= dynamics.max_depth and not start.terminal and result.reached
    last = result.estimate.value
    if cut_off and not dynamics.estimates_cut_states:
        last = dynamics.horizon_value(start.state)
    return returns_along(start.trajectory, last, dynamics.discount)


def finished(
    rooted: RootedProblem, trajectory: Trajectory, result: Result
) -> tuple[Trajectory, Reading] | None:
    """Return the way to a trial's terminal state and the payoff there; None if it reached none.

    If the trial did not start at a terminal state, it went on by a random playout. Where that
    playout's steps were not kept, they are reproduced from its seed. The payoff is the result with
    the playout's rewards and discount undone.
    """
    dynamics = rooted.dynamics
    rest = result.estimate.steps
    if rest is None and result.model_calls:
        steps_left = dynamics.max_depth - len(trajectory)
        playout = DefaultPlayout(keep_steps=True)
        rest = playout(
            dynamics, trajectory[-1].state, steps_left, generator(result.seed)
        ).estimate.steps
    offset, weight = rooted.discounted(rest or ())
    whole = (*trajectory, *(rest or ()))
    if not weight or dynamics.options(whole[-1].state):
        return None
    reading = result.reading(dynamics.problem.paired and not rest)
    variance = reading.variance and reading.variance / weight**2
    return whole, reading._replace(value=(reading.value - offset) / weight, variance=variance)
