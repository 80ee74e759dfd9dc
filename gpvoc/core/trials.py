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

Note = dict[str, Any]  # plain data that a frontier has a journal keep with a result
FIRST_PAIR = 2**30  # the rounds of `Side`s lie above this, and a frontier's own below it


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
    """One of a pair of fresh rollouts, which sets the search's play against a base policy's.

    Attributes:
        departure: The search's best path, which does not start with the `base` action.
        policy: The base policy, if this is its side. The root's player then follows it throughout.
        round: The pair's round, and `seed` that of its common random numbers.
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
        model_calls: The calls that its built-in playout made.
        added: Whether it is of a whole trajectory that was measured elsewhere.
        reached: False if a journal's last sampled step went another way when it was taken again,
            so that only that step's action and reward still hold.
        note: What `Frontier.note` gave, if the result is being replayed.
        call_limit: The `Dynamics.calls` at which optional work on it, such as proving, must stop.
        fidelity: That of its start.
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


Event = tuple[Trajectory, Result | None]  # a trial's steps, and its result or None for a failure


class History(NamedTuple):
    """The record of a search, from which a new frontier can be brought to its state.

    Attributes:
        kept: The trajectories that `Frontier.record` gave to keep.
        withdrawn: The notes of withdrawn results, which later notes may refer to.
        fidelities: That of each event, unless all are full.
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
    last, depth = trajectory[-1], len(trajectory)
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

    A trial that did not start at its end went on by a random playout, which its seed gives again.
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
