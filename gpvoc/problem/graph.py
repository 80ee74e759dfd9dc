"""The states met so far, numbered, and what is known of their transitions."""

import math
from array import array
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.errors import ProblemError
from gpvoc.problem.crn import step_generator
from gpvoc.problem.dynamics import Dynamics, TooLargeError
from gpvoc.problem.interval import Interval, normaliser
from gpvoc.problem.mdp import Action, State, draw_outcome
from gpvoc.problem.rooted import MAX_SAMPLED_OUTCOMES, RootedProblem, hashable, merged
from gpvoc.problem.trajectory import Step

STALE = "transitions now lists other outcomes"
SPOT_CHECKS = 8  # known actions at a new root, and as many others, that are asked for again


class Outcome(NamedTuple):
    """One result of an action. Its last three fields are those of a `Step`."""

    probability: float
    state: int
    reward: float
    seed: int | None = None
    averaged: bool = False


class FlatGraph(NamedTuple):
    """The known transitions, for compiled code.

    State `s` has actions `first_action[s]` up to `first_action[s + 1]`. Action `a` has outcomes
    `first_outcome[a]` up to `last_outcome[a]`, and none while it is unexplored.
    """

    sign: Ints
    first_action: Ints
    first_outcome: Ints
    last_outcome: Ints
    probability: Floats
    successor: Ints
    reward: Floats


class Graph:
    """A cache of the problem, so that no transition is asked for twice. The root is state 0.

    Args:
        first: The root's actions, if not the problem's own.
        interval_points: How many points stand for an interval, beside its grid. None refuses it.

    Attributes:
        states: The user's state for each number.
        actions: The user's actions in each state.
        fetched: The outcomes that `transitions` has given, as a measure of the work done.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        root: State,
        seed: int,
        first: tuple[Action, ...] = (),
        interval_points: int | None = None,
    ) -> None:
        self.dynamics = dynamics
        self.seed = seed
        self.discretise = interval_points is not None
        self._interval_points = interval_points or 0
        self.states: list[State] = []
        self.actions: list[tuple[Action, ...]] = []
        self.sign = array("q")
        self.fetched = 0
        self._numbers: dict[State, int] = {}
        self._first_action = array("q", [0])
        self._outcomes: dict[int, list[Outcome]] = {}
        self._unconfirmed: list[int] = []  # the actions whose outcomes an earlier root fetched
        self._samples: dict[int, list[Outcome]] = {}
        self._uses_rng: dict[int, bool] = {}
        self._features: dict[int, Floats] = {}
        self._horizon_values: dict[int, float] = {}
        self._first_outcome = array("q")
        self._last_outcome = array("q")
        self._probability = array("d")
        self._successor = array("q")
        self._reward = array("d")
        self.number(root, first)

    @property
    def puzzle_like(self) -> bool:
        """Whether no chance and no second player have been met."""
        return not (self.dynamics.seen.chance or self.dynamics.seen.opponent)

    def find(self, state: State) -> int | None:
        """Return the state's number, if it has been met."""
        return self._numbers.get(hashable(state))

    def number(self, state: State, actions: tuple[Action, ...] = ()) -> int:
        """Return the state's number, giving it one if it is new."""
        number = self.find(state)
        if number is not None:
            return number
        actions = distinct_actions(state, actions or self._listed_actions(state))
        sign = self.dynamics.sign(state) if actions else 0
        number = self._numbers[state] = len(self.states)
        self.states.append(state)
        self.actions.append(actions)
        self.sign.append(sign)
        self._first_action.append(self._first_action[-1] + len(actions))
        unexplored = bytes(8 * len(actions))
        self._first_outcome.frombytes(unexplored)
        self._last_outcome.frombytes(unexplored)
        return number

    def known_outcomes(self, state: int, choice: int) -> list[Outcome] | None:
        return self._outcomes.get(self._first_action[state] + choice)

    def outcomes(
        self, state: int, choice: int, samples: int = 1, most: int = MAX_SAMPLED_OUTCOMES
    ) -> list[Outcome]:
        """Return the distinct successors of an action: exact, or from at least `samples` steps.

        Sampling ends early once it has found the `most` successors that are wanted.
        """
        action = self._first_action[state] + choice
        if not self.dynamics.exact:
            self._sample(state, choice, samples, most)
        elif action not in self._outcomes:
            listed = self.dynamics.transitions(self.states[state], self.actions[state][choice])
            self.fetched += len(listed)
            self._store(action, by_successor([Outcome(p, self.number(s), r) for p, s, r in listed]))
        return self._outcomes[action]

    def samples(self, state: int, choice: int) -> Sequence[Outcome]:
        """Return the single steps behind an action's `outcomes`; none if those are exact."""
        return self._samples.get(self._first_action[state] + choice, ())

    def draw(self, state: int, choice: int, rng: np.random.Generator) -> Outcome:
        """Return one outcome of an action at random. A sampled step is always a fresh one."""
        if not self.dynamics.exact:
            return self.step(state, choice, int(rng.integers(2**53)))
        outcomes = self._outcomes.get(self._first_action[state] + choice)
        return draw_outcome(outcomes or self.outcomes(state, choice), rng)

    def step(self, state: int, choice: int, seed: int) -> Outcome:
        """Return a sampled step, which a journal can find again by its seed."""
        move = self.states[state], self.actions[state][choice]
        after, reward = self.dynamics.step(*move, step_generator(seed))
        return Outcome(1.0, self.number(after), reward, seed)

    def sample(self, state: int, choice: int, seed: int) -> Outcome:
        """Return a `step` that is one of an action's samples. The first shows if it uses `rng`."""
        action = self._first_action[state] + choice
        if action in self._uses_rng:
            return self.step(state, choice, seed)
        rng = step_generator(seed)
        before = rng.bit_generator.state
        after, reward = self.dynamics.step(self.states[state], self.actions[state][choice], rng)
        self._uses_rng[action] = rng.bit_generator.state != before
        return Outcome(1.0, self.number(after), reward, seed)

    def is_constant(self, state: int, choice: int, samples: Sequence[Outcome]) -> bool:
        """Return whether an action's samples have drawn no random number, and all agree."""
        if self._uses_rng[self._first_action[state] + choice]:
            return False
        return len({(sample.state, sample.reward) for sample in samples}) == 1

    def follow(self, state: int, choices: Iterable[int]) -> list[tuple[int, Outcome]]:
        """Return each choice with its outcome, up to the first step that has chance in it."""
        steps = []
        for choice in choices:
            if not self.puzzle_like or choice >= len(self.actions[state]):
                break
            steps.append((choice, self.outcomes(state, choice)[0]))
            state = steps[-1][1].state
        return steps

    def trajectory(self, steps: Iterable[tuple[int, Outcome]], state: int = 0) -> list[Step]:
        """Return choices and outcomes from a state on as steps in the user's terms."""
        trajectory = []
        for choice, outcome in steps:
            action = self.actions[state][choice]
            state = outcome.state
            trajectory.append(Step(action, self.states[state], *outcome[2:]))
        return trajectory

    def locate(self, state: int, step: Step, nearest: bool = False) -> tuple[int, Outcome]:
        """Return the choice and outcome of a step that is given in the user's terms.

        Args:
            nearest: Whether an action off an interval's grid may count as the nearest on it.
        """
        actions = self.actions[state]
        options = self.dynamics.options(self.states[state])
        if nearest and isinstance(options, Interval):
            units = normaliser(options).units(
                np.reshape([step.action, *actions], (len(actions) + 1, -1))
            )
            choice = int(np.square(units[1:] - units[0]).sum(axis=1).argmin())
        else:
            choice = choice_of(self.states[state], actions, step.action)
        if self.dynamics.exact:
            self.outcomes(state, choice)  # so that proofs and the best path know of it
        return choice, Outcome(1.0, self.number(step.state), *step[2:])

    def features(self, state: int) -> Floats:
        if state not in self._features:
            self._features[state] = self.dynamics.features(self.states[state])
        return self._features[state]

    def horizon_value(self, state: int) -> float:
        if state not in self._horizon_values:
            self._horizon_values[state] = self.dynamics.horizon_value(self.states[state])
        return self._horizon_values[state]

    def flat(self) -> FlatGraph:
        columns = (
            *(self.sign, self._first_action, self._first_outcome, self._last_outcome),
            *(self._probability, self._successor, self._reward),
        )
        return FlatGraph(*map(np.array, columns))

    def inherit(self, other: "Graph") -> None:
        """Copy the exact transitions that `other` knows from this graph's states onward."""
        if not self.dynamics.exact:
            return
        for number, state in enumerate(self.states):  # the list grows as the loop runs
            theirs = other.find(state)
            for choice in range(len(self.actions[number])):
                if theirs is not None and (known := other.known_outcomes(theirs, choice)):
                    renumbered = [
                        o._replace(state=self.number(other.states[o.state])) for o in known
                    ]
                    self._store(self._first_action[number] + choice, renumbered)
                    self._unconfirmed.append(self._first_action[number] + choice)

    def confirm(self) -> bool:
        """Ask again for every inherited transition, and keep today's. Return whether all held.

        The calls are not counted.
        """
        dynamics = self.dynamics.uncounted()
        changed = [action for action in self._unconfirmed if self._differs(dynamics, action)]
        self._unconfirmed = []
        for action in changed:
            del self._outcomes[action]
            self.outcomes(*self._place(action))
            self.dynamics.seen.note_change(STALE)
        return not changed

    def is_stale(self, root: State) -> bool:
        """Return whether `transitions` now lists other outcomes than before, in a spot check.

        It takes some actions of a later root, and some from anywhere. The calls are not counted.
        """
        if not self.dynamics.exact or (start := self.find(root)) is None:
            return False
        known = list(self._outcomes)
        rng = np.random.default_rng(len(known))
        nearest = [a for a in range(*self._first_action[start : start + 2]) if a in self._outcomes]
        others = [known[i] for i in rng.permutation(len(known))[:SPOT_CHECKS]]
        fresh = self.dynamics.uncounted()
        return any(self._differs(fresh, action) for action in {*nearest[:SPOT_CHECKS], *others})

    def _place(self, action: int) -> tuple[int, int]:
        """Return the state and the choice that an action's number stands for."""
        state = bisect_right(self._first_action, action) - 1
        return state, action - self._first_action[state]

    def _differs(self, fresh: Dynamics, action: int) -> bool:
        number, choice = self._place(action)
        state = self.states[number]
        own = self.actions[number][choice]
        if own not in fresh.options(state):
            return True
        before = {self.states[o.state]: (o.probability, o.reward) for o in self._outcomes[action]}
        listed = RootedProblem(fresh, state, 0).outcomes(state, own)
        now = {step.state: (p, step.reward) for p, step in listed}
        if now.keys() != before.keys():
            return True
        numbers = (pair for s in before for pair in zip(now[s], before[s], strict=True))
        return not all(math.isclose(*pair, rel_tol=1e-5, abs_tol=1e-12) for pair in numbers)

    def _listed_actions(self, state: State) -> tuple[Action, ...]:
        options = self.dynamics.options(state)
        if not isinstance(options, Interval):
            return tuple(options)
        if self.discretise:
            return normaliser(options).finer_grid(self._interval_points)
        raise TooLargeError(
            f"actions({state!r}) is {options}, which this policy and depth cannot search; leave "
            "depth None and take no bandit rule but policy='uct', or list some of its values."
        )

    def _store(self, action: int, outcomes: list[Outcome]) -> None:
        self._outcomes[action] = outcomes
        self._first_outcome[action] = len(self._successor)
        for probability, successor, reward, *_ in outcomes:
            self._probability.append(probability)
            self._successor.append(successor)
            self._reward.append(reward)
        self._last_outcome[action] = len(self._successor)

    def _sample(self, state: int, choice: int, samples: int, most: int) -> None:
        action = self._first_action[state] + choice
        drawn = self._samples.setdefault(action, [])
        if len(drawn) >= samples:
            return
        seen = {outcome.state for outcome in drawn}
        while len(drawn) < samples and len(seen) < most:
            # The k-th sample of every action shares a seed. Actions are then compared under the
            # same random numbers, and the tree does not depend on the order of its building.
            drawn.append(self.sample(state, choice, self.seed + len(drawn)))
            seen.add(drawn[-1].state)
        self._outcomes[action] = by_successor(drawn)
        self.dynamics.seen.chance |= len(seen) > 1


def by_successor(outcomes: list[Outcome]) -> list[Outcome]:
    """Return one outcome for each successor, with its mean reward and normalised probability."""
    total = sum([outcome.probability for outcome in outcomes])
    if total == 1 and len({outcome.state for outcome in outcomes}) == len(outcomes):
        return outcomes
    shares = merged([(outcome.probability / total, outcome) for outcome in outcomes])
    return [outcome._replace(probability=share) for share, outcome in shares]


def choice_of(state: State, actions: tuple[Action, ...], action: Action) -> int:
    """Return the place of a legal action in a tree's list, which has only an interval's grid."""
    if action not in actions:
        raise ProblemError(
            f"the action {action!r} in {state!r} has no place in the tree: below the root, an "
            f"Interval is searched on a grid, which there is {actions}."
        )
    return actions.index(action)


def distinct_actions(state: State, actions: tuple[Action, ...]) -> tuple[Action, ...]:
    """Return the actions, unless one is unhashable or listed twice."""
    try:
        if len(set(actions)) == len(actions):
            return actions
    except TypeError:
        raise ProblemError(
            f"actions({state!r}) returned {actions!r}, with an unhashable action; use tuples."
        ) from None
    raise ProblemError(f"actions({state!r}) returned {actions!r}; list each action once.")
