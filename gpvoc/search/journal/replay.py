"""Taking a journal's steps again, to see whether the simulator is still the one that made them.

A fingerprint shows a change in a problem's code or arguments. Only its steps can show a change in
what lies outside those, such as a file that it reads or a server that it asks.

The steps up to each trial's start are all taken again when the journal is decoded. Those of the
rollouts after that would cost as much as the whole search did, so only a share is taken again:
whole rollouts, and first those with an action or a depth that has not been checked yet.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from gpvoc.problem.crn import FIRST_ROUND_SEED, set_to
from gpvoc.problem.digest import digest
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.playout import DefaultPlayout
from gpvoc.problem.seeds import generator
from gpvoc.problem.trajectory import Step, Trajectory
from gpvoc.search.journal.codec import Mismatch, close

# So many calls to `step` or `transitions` may always go into checking rollouts.
MIN_CALLS = 64
# This share of the calls that the journal's search has made may go into it, if that is more.
SHARE_OF_CALLS = 0.1
# A step that has not replayed is taken so many more times, to see whether it ignores its `rng`.
REPEATS = 32

PLAYOUTS = {"random": DefaultPlayout(), "grid": DefaultPlayout(discretise=True)}


class Check(NamedTuple):
    """A recorded rollout that can be taken again.

    Attributes:
        covers_broadly: What it would check, in broad terms: a critic's actions by their depths,
            or the state that a random playout starts from.
        covers_in_detail: The same in detail: a critic's actions by their states, or the
            playout's seed.
        run: Takes its steps, and returns the first that turns out otherwise, if any does.
    """

    covers_broadly: frozenset[Any]
    covers_in_detail: frozenset[Any]
    run: Callable[[], Mismatch | None]


class NotedStep(NamedTuple):
    """A step of a critic's rollout, as its note in the journal has it.

    Attributes:
        successor: The digest of the state that it reached.
        called: Whether the simulator was called for it. If not, the critic copied the outcome of
            an earlier call, which had other random numbers.
        draw: Which random numbers the call had. See `had_numbers_of`.
    """

    successor: str
    reward: float
    called: bool
    draw: int

    def had_numbers_of(self, seed: int, depth: int) -> bool:
        """Return whether this was a call with the random numbers that a seed gives at a depth.

        Its draw is then the depth. Early notes of version 3 have the hash of both instead, and
        some of their calls had other seeds.
        """
        return self.called and self.draw in (depth, hash((seed, depth)))


def first_mismatch(
    dynamics: Dynamics, checks: Sequence[Check], recorded_calls: int
) -> Mismatch | None:
    """Run checks until one fails or their calls are used up."""
    limit = dynamics.calls + max(MIN_CALLS, SHARE_OF_CALLS * recorded_calls)
    for check in _most_telling_first(checks):
        if dynamics.calls >= limit:
            break
        if mismatch := check.run():
            return mismatch
    return None


def ignores_its_generator(mismatches: Sequence[Mismatch]) -> bool:
    """Return whether some step gives different results for the very same random numbers."""
    results: dict[int, Any] = {}
    for turn in range(REPEATS):
        which = turn % min(len(mismatches), REPEATS // 4)
        result = mismatches[which].again()
        if results.setdefault(which, result) != result:
            return True
    return False


def playout_check(dynamics: Dynamics, kind: str, way: Trajectory, seed: int, value: float) -> Check:
    """Return the check of a random playout, whose steps all follow from its trial's seed."""
    state = way[-1].state

    def again() -> float:
        played = PLAYOUTS[kind](dynamics, state, dynamics.max_depth - len(way), generator(seed))
        return played.estimate.value

    def run() -> Mismatch | None:
        if close(found := again(), value):
            return None
        return Mismatch(f"a rollout from {state!r} returned {value!r}, and now {found!r}", again)

    return Check(frozenset([state]), frozenset([seed]), run)


def note_check(dynamics: Dynamics, root: State, first: Step, note: Any) -> Check | None:
    """Return the check of a critic's rollout, or None if its note lacks the random numbers.

    A *round* is a group of rollouts that share their random numbers: at each depth, those that
    `crn.set_to` gives for that depth and the seed of the first step. So the steps of a rollout in
    a round can be taken again. A note's `round` is negative if its rollout was in none, as when
    the user has added the result.
    """
    seed = first.seed or 0
    has_numbers = dynamics.exact or seed >= FIRST_ROUND_SEED
    if not (has_numbers and "steps" in note and note["round"] >= 0):
        return None
    steps = note["steps"][: note["length"]]
    at_depths = frozenset(enumerate(note["actions"][: len(steps)]))
    states = [note["states"][step[0]] for step in steps]
    in_states = frozenset(zip(states, note["actions"], strict=False))
    return Check(at_depths, in_states, partial(_follow, dynamics, root, first.action, seed, note))


def _trajectory_in(note: Any) -> Iterator[NotedStep]:
    """Yield the steps of a note's way from the root, which are the first `length` of its rows.

    A row is `[state, successor, depth, draw, called]`, with the states as places in the note's
    `states`. In older notes it has no draw, and its depth stands for that.
    """
    for row, reward in zip(note["steps"][: note["length"]], note["rewards"], strict=False):
        yield NotedStep(note["states"][row[1]], reward, called=bool(row[-1]), draw=row[-2])


def _follow(
    dynamics: Dynamics, root: State, first: Action, seed: int, note: Any
) -> Mismatch | None:
    """Take a note's steps again. Stop, with no verdict, at one that cannot be found again."""
    state = root
    # `set_to` overwrites a generator's numbers, so its own seed matters only to a `step` that calls
    # `rng.spawn`. The search gave the first step a generator with the seed 2 * seed, and let the
    # later calls share one with the seed 2 * seed + 1. The same is done here.
    later_rng = generator(2 * seed + 1)
    for depth, step in enumerate(_trajectory_in(note)):
        action = first if depth == 0 else _action_named(dynamics, state, note["actions"][depth])
        if action is _UNKNOWN:
            return None
        take = partial(_outcomes, dynamics, state, action, seed, depth)
        outcomes = take(later_rng if depth > 0 and step.called else None)
        reached = [pair for pair in outcomes if digest(pair[0]) == step.successor]
        rewards = [reward for _, reward in reached]
        # The noted reward is not the step's own if it has the payoff in it, or if it is the mean
        # of several listed outcomes with one successor.
        has_payoff = dynamics.has_payoff and depth == note["length"] - 1
        is_mean = dynamics.exact and len(rewards) > 1
        if reached and (has_payoff or is_mean or any(close(r, step.reward) for r in rewards)):
            state = reached[0][0]
            continue
        # Another outcome shows a change only if the step was bound to repeat: all its outcomes are
        # listed, or it has now had the same random numbers as then, as the first step always has.
        if dynamics.exact or depth == 0 or step.had_numbers_of(seed, depth):
            return Mismatch.of_step(state, action, partial(take, None))
        return None
    return None


_UNKNOWN = object()


def _action_named(dynamics: Dynamics, state: State, name: str) -> Action:
    """Return the action that a note names. It has no name for those off an interval's grid."""
    sign = dynamics.sign(state)
    named = (action for action in dynamics.actions(state) if digest((action, sign)) == name)
    return next(named, _UNKNOWN)


def _outcomes(
    dynamics: Dynamics,
    state: State,
    action: Action,
    seed: int,
    depth: int,
    rng: np.random.Generator | None,
) -> list[tuple[State, float]]:
    """Return all listed outcomes of a step, or the one that a round's numbers give."""
    if dynamics.exact:
        return [(after, reward) for _, after, reward in dynamics.transitions(state, action)]
    rng = rng or generator(2 * seed)
    set_to(rng, (seed, depth))
    return [dynamics.step(state, action, rng)]


def _most_telling_first(checks: Sequence[Check]) -> Iterator[Check]:
    """Yield the checks that cover something new in broad terms, and then in detail."""
    done: list[Check] = []
    for covers in (attrgetter("covers_broadly"), attrgetter("covers_in_detail")):
        covered = set().union(*map(covers, done))
        for check in checks:
            if not covers(check) <= covered:
                covered |= covers(check)
                done.append(check)
                yield check
