"""The states met so far, numbered, and what is known of their transitions."""

from array import array
from bisect import bisect_right
from collections.abc import Iterable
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
        discretise: Whether an interval's grid may stand for all of it. Otherwise it is refused.

    Attributes:
        states: The user's state for each number.
        actions: The user's actions in each state.
        puzzle_like: Whether no chance and no second player have been met.
        chance: Whether `transitions` has given several outcomes for an action.
        fetched: The outcomes that `transitions` has given, as a measure of the work done.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        root: State,
        seed: int,
        first: tuple[Action, ...] = (),
        discretise: bool = False,
    ) -> None:
        self.dynamics, self.seed, self.discretise = dynamics, seed, discretise
        self.states: list[State] = []
        self.actions: list[tuple[Action, ...]] = []
        self.sign = array("q")
        self.puzzle_like, self.chance = True, False
        self.fetched = 0
        self._numbers: dict[State, int] = {}
        self._first_action = array("q", [0])
        self._outcomes: dict[int, list[Outcome]] = {}
        self._samples: dict[int, list[Outcome]] = {}
        self._features: dict[int, Floats] = {}
        self._horizon_values: dict[int, float] = {}
        self._first_outcome, self._last_outcome = array("q"), array("q")
        self._probability, self._successor, self._reward = array("d"), array("q"), array("d")
        self.number(root, first)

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
        self.puzzle_like &= sign != -self.sign[0]
        self._first_action.append(self._first_action[-1] + len(actions))
        unexplored = bytes(8 * len(actions))
        self._first_outcome.frombytes(unexplored)
        self._last_outcome.frombytes(unexplored)
        return number

    def known_outcomes(self, state: int, choice: int) -> list[Outcome] | None:
        return self._outcomes.get(self._first_action[state] + choice)

    def outcomes(self, state: int, choice: int, samples: int = 1) -> list[Outcome]:
        """Return the distinct successors of an action: exact, or from at least `samples` steps."""
        action = self._first_action[state] + choice
        if not self.dynamics.exact:
            self._sample(state, choice, samples)
        elif action not in self._outcomes:
            listed = self.dynamics.transitions(self.states[state], self.actions[state][choice])
            self.fetched += len(listed)
            self._store(action, _merged([Outcome(p, self.number(s), r) for p, s, r in listed]))
        return self._outcomes[action]

    def steady_rewards(self, state: int, choice: int) -> bool:
        """Return whether each sampled successor of an action has always had the same reward."""
        drawn = self._samples[self._first_action[state] + choice]
        return len({o.state for o in drawn}) == len({(o.state, o.reward) for o in drawn})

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

    def locate(self, state: int, step: Step) -> tuple[int, Outcome]:
        """Return the choice and outcome of a step that is given in the user's terms."""
        choice = choice_of(self.states[state], self.actions[state], step.action)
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
        fresh = RootedProblem(self.dynamics.uncounted(), root, 0)
        return any(self._differs(fresh, action) for action in {*nearest[:SPOT_CHECKS], *others})

    def _differs(self, fresh: RootedProblem, action: int) -> bool:
        number = bisect_right(self._first_action, action) - 1
        state, own = self.states[number], self.actions[number][action - self._first_action[number]]
        if own not in fresh.dynamics.actions(state):
            return True
        before = {self.states[o.state]: (o.probability, o.reward) for o in self._outcomes[action]}
        now = {step.state: (p, step.reward) for p, step in fresh.outcomes(state, own)}
        if now.keys() != before.keys():
            return True
        return not np.allclose([now[s] for s in before], list(before.values()), atol=1e-12)

    def _listed_actions(self, state: State) -> tuple[Action, ...]:
        options = self.dynamics.options(state)
        if not isinstance(options, Interval):
            return tuple(options)
        if self.discretise:
            return normaliser(options).grid
        raise TooLargeError(
            f"actions({state!r}) is {options}, which this policy and depth cannot search; leave "
            "depth None and take no bandit rule but policy='uct', or list some of its values."
        )

    def _store(self, action: int, outcomes: list[Outcome]) -> None:
        self._outcomes[action] = outcomes
        self.puzzle_like &= len(outcomes) == 1
        self.chance |= len(outcomes) > 1
        self._first_outcome[action] = len(self._successor)
        for probability, successor, reward, *_ in outcomes:
            self._probability.append(probability)
            self._successor.append(successor)
            self._reward.append(reward)
        self._last_outcome[action] = len(self._successor)

    def _sample(self, state: int, choice: int, samples: int) -> None:
        action = self._first_action[state] + choice
        drawn = self._samples.setdefault(action, [])
        if len(drawn) >= samples:
            return
        seen = {outcome.state for outcome in drawn}
        while len(drawn) < samples and len(seen) < MAX_SAMPLED_OUTCOMES:
            # The k-th sample of every action shares a seed. Actions are then compared under the
            # same random numbers, and the tree does not depend on the order of its building.
            drawn.append(self.step(state, choice, self.seed + len(drawn)))
            seen.add(drawn[-1].state)
        self._outcomes[action] = _merged(drawn)
        self.puzzle_like &= len(seen) == 1


def _merged(outcomes: list[Outcome]) -> list[Outcome]:
    """Return one outcome for each successor, with its mean reward and normalised probability."""
    total = sum([outcome.probability for outcome in outcomes])
    if total == 1 and len({outcome.state for outcome in outcomes}) == len(outcomes):
        return outcomes
    steps = merged([(o.probability / total, Step(None, *o[1:])) for o in outcomes])
    return [Outcome(p, *step[1:]) for p, step in steps]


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
