"""Known ground: the samples that a search has of each state, and what its critic thinks there."""

import pickle
from typing import Any, NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.extensions.critic.experience import Sample
from gpvoc.extensions.critic.learning.fitted_q import FittedQ
from gpvoc.extensions.critic.learning.induction import unknown
from gpvoc.extensions.critic.learning.state_space import StateSpace
from gpvoc.problem.crn import Draw
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.numbering import Numbering

CURIOSITY = 100.0  # the factor of optimism while idling looks best
SENT_STATES, SENT_BYTES = 512, 2**20  # of the known ground, to a worker in another process

Outcome = tuple[State, float]


class Known(NamedTuple):
    """One action's samples in one state, by their draws.

    Attributes:
        worth: Of one more, from 0 to about 1: the spread of a sample, for which the count of
            distinct outcomes stands, times how fast the error of a mean of so many still falls.
    """

    samples: dict[Draw, Outcome] = {}  # noqa: RUF012
    outcomes: frozenset[Outcome] = frozenset()
    worth: float = 1.0

    def adding(self, sample: Sample) -> "Known":
        samples, outcomes = self.samples | {sample.draw: sample[2:4]}, self.outcomes
        outcomes = outcomes if sample[2:4] in outcomes else outcomes | {sample[2:4]}
        return Known(samples, outcomes, len(outcomes) / len(samples) ** 1.5)


UNTRIED = Known()


class Stop(NamedTuple):
    """A state on a walk. Arrays are `[actions]`.

    Attributes:
        values: For the mover, in units of the critic's `scale`.
        unknown: How much is still to be learnt by each action, and after it.
        draws: The random numbers that any action has been sampled with here.
    """

    actions: tuple[Action, ...]
    sign: int
    values: Floats
    unknown: Floats
    known: dict[int, Known]
    draws: tuple[Draw, ...]

    def twin(self, choice: int, sample: Sample) -> int | None:
        """Another action that did the same with the same numbers, if this one is untried."""
        outcome = sample.after, sample.reward
        others = () if choice in self.known else self.known.items()
        return next((k for k, other in others if other.samples.get(sample.draw) == outcome), None)

    def known_with(self, choice: int, sample: Sample) -> dict[int, Known]:
        return self.known | {choice: self.known.get(choice, UNTRIED).adding(sample)}

    def knowing(self, choice: int, sample: Sample) -> "Stop":
        known, count = self.known_with(choice, sample), len(self.known.get(choice, UNTRIED).samples)
        values, left = self.values, self.unknown.copy()
        if (twin := self.twin(choice, sample)) is not None:
            values = values.copy()
            values[choice], left[choice] = values[twin], left[twin]
        else:
            learnt = unknown(count) - unknown(count + 1)
            left[choice] -= learnt * (1.5 if sample.after == sample.state else 1)
        draws = self.draws if sample.draw in self.draws else (*self.draws, sample.draw)
        return Stop(self.actions, self.sign, values, left, known, draws)


class Sketch(NamedTuple):
    """The critic's GP as its best linear fit, which is quick to ask about a new state.

    Attributes:
        weights: `[2, actions + 1, 1 + d]` of the values and of what is unknown. The last row is for
            an action that the critic has not met.
        curiosity: A factor of every walk's optimism.
    """

    space: StateSpace
    actions: Numbering
    weights: Floats
    scale: float
    distrust: float
    curiosity: float

    @classmethod
    def of(cls, critic: FittedQ) -> "Sketch":
        basis, last = critic.basis, critic.last
        linear = basis[:, : 1 + critic.space.size]
        gram = linear.T @ linear + 1e-3 * np.eye(linear.shape[1])
        projection = np.linalg.solve(gram, linear.T @ basis).T
        prior = np.linalg.solve(gram, linear.T @ last.prior).T
        scale = max((2 * last.own + last.noise) ** 0.5, float(critic.pairs.steps.reward.std()))
        scale = max(scale, 1e-6 * float(np.abs(last.targets).max()))
        weights = np.stack([last.weights / scale, critic.exploration[1]]) @ projection
        weights[0] += prior / scale
        weights[1, :, 0] += 1
        weights = np.concatenate([weights, weights.mean(axis=1, keepdims=True)], axis=1)
        space, curiosity = critic.space.without_states(), CURIOSITY if critic.pairs.idle else 1.0
        return cls(space, critic.actions, weights, scale, critic.distrust, curiosity)

    def position(self, dynamics: Dynamics, state: State) -> Floats:
        return self.space.scaled(dynamics.features(state)) if self.space.size else np.zeros(0)


class Ground:
    """Stops are made when first asked for, and replaced but never changed, so threads may read."""

    def __init__(self, critic: FittedQ | None, sampled: dict[State, Stop]) -> None:
        """`sampled` has the latest stop at each state where a call was made, and is kept so."""
        self._critic, self._sampled, self._stops = critic, sampled, dict[State, Stop]()
        self.sketch = Sketch.of(critic) if critic else None
        self._numbers: dict[Any, Ints] = {}
        self._latest: tuple[Any, int, Any] = None, 0, None

    def stop(self, dynamics: Dynamics, state: State) -> Stop:
        if (stop := self._stops.get(state)) is None:
            stop = self._stops.setdefault(state, self._stop(dynamics, state))
        return stop

    def note(self, dynamics: Dynamics, sample: Sample, fitted: bool = False) -> None:
        """Take in a call. If the critic has been `fitted` to it, it is only kept for replays."""
        stop = self.stop(dynamics, sample.state)
        if sample.action not in stop.actions:
            return
        choice = stop.actions.index(sample.action)
        if fitted:
            stop = stop._replace(known=stop.known_with(choice, sample))
        else:
            stop = stop.knowing(choice, sample)
        self._stops[sample.state] = self._sampled[sample.state] = stop

    def excerpt(self, dynamics: Dynamics, root: State) -> "Ground":
        """With the states nearest to the root alone."""
        part, queue = Ground(None, {}), [root]
        try:
            room = min(SENT_STATES, SENT_BYTES // len(pickle.dumps(root)))
        except Exception:  # the executor's own pickler may manage
            room = 0
        for state in queue:  # the list grows as the loop runs
            if state in part._stops:
                continue
            stop = self.stop(dynamics, state)
            onward = {
                after: 0 for known in stop.known.values() for after, _ in known.samples.values()
            }
            if len(queue) + len(onward) <= 8 * room:
                part._stops[state] = stop
                queue += onward
        part.sketch = self.sketch
        return part

    def _stop(self, dynamics: Dynamics, state: State) -> Stop:
        if (old := self._sampled.get(state)) is None:
            actions = tuple(dynamics.actions(state))
            sign = dynamics.sign(state) if actions else 0
            old = Stop(actions, sign, np.zeros(len(actions)), np.ones(len(actions)), {}, ())
        actions, sign, *_, known, draws = old
        critic, sketch = self._critic, self.sketch
        if not (sign and sketch and sketch.distrust < 1):
            return old
        numbers = self._numbered(sketch, actions, sign)
        row = critic.states.find(state) if critic else None
        if critic and row is not None and row < len(critic.last.values):
            values = critic.last.values[row, numbers] / sketch.scale
            return Stop(
                actions, sign, sign * values, critic.exploration[0][row, numbers], known, draws
            )
        both = sketch.weights[..., 1:] @ sketch.position(dynamics, state) + sketch.weights[..., 0]
        return Stop(actions, sign, sign * both[0, numbers], both[1, numbers], known, draws)

    def _numbered(self, sketch: Sketch, actions: tuple[Action, ...], sign: int) -> Ints:
        latest = self._latest
        if latest[0] is actions and latest[1] == sign:
            return latest[2]
        if (numbers := self._numbers.get((actions, sign))) is None:
            size = sketch.weights.shape[1] - 1
            found = (sketch.actions.find((action, sign)) for action in actions)
            numbers = np.array([-1 if n is None or n >= size else n for n in found])
            self._numbers[actions, sign] = numbers
        self._latest = actions, sign, numbers
        return numbers
