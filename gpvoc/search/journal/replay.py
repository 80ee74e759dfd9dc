"""Taking a journal's steps again, to see whether the simulator is still the one that made them.

A fingerprint shows a change in a problem's code or arguments. Only its steps can show a change in
what lies outside those, such as a file that it reads or a server that it asks.

The steps up to each trial's start are all taken again when the journal is decoded. Those of the
rollouts after that are as many as the search has ever paid for, so only a share is taken again:
whole rollouts, and first those with an action or a depth that has not been checked yet.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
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

# So many calls may go into checking rollouts, or this share of the journal's if that is more.
MIN_CALLS = 64
SHARE_OF_CALLS = 0.1
# A step that has not replayed is taken so many more times, to see whether it ignores its `rng`.
REPEATS = 32

PLAYOUTS = {"random": DefaultPlayout(), "grid": DefaultPlayout(discretise=True)}


class Check(NamedTuple):
    """A recorded rollout that can be taken again.

    Attributes:
        covers: What it would check: for a critic's rollout, actions at depths and in states.
        run: Takes its steps, and returns the first that turns out otherwise, if any does.
    """

    covers: tuple[frozenset[Any], frozenset[Any]]
    run: Callable[[], Mismatch | None]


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

    return Check((frozenset([state]), frozenset([seed])), run)


def note_check(dynamics: Dynamics, root: State, first: Step, note: Any) -> Check | None:
    """Return the check of a critic's rollout, or None if its note lacks the random numbers.

    A note's `steps` are `[state, successor, depth, draw, paid]`, with the states as places in its
    `states`. The first `length` are a trajectory from the root. Those that were `paid` for had
    the numbers of their depth under the first step's seed, and their draw is then that depth.
    Early notes of version 3 have the hash of a seed and a depth there, and use other seeds too.
    """
    seed = first.seed or 0
    has_numbers = dynamics.exact or seed >= FIRST_ROUND_SEED
    if not (has_numbers and "steps" in note and note["round"] >= 0):
        return None
    steps = note["steps"][: note["length"]]
    at_depths = frozenset(enumerate(note["actions"][: len(steps)]))
    states = [note["states"][step[0]] for step in steps]
    in_states = frozenset(zip(states, note["actions"], strict=False))
    return Check((at_depths, in_states), partial(_follow, dynamics, root, first.action, seed, note))


def _follow(
    dynamics: Dynamics, root: State, first: Action, seed: int, note: Any
) -> Mismatch | None:
    state = root
    rng = generator(2 * seed + 1)
    for depth, (_, after, *draw, paid) in enumerate(note["steps"][: note["length"]]):
        action = first if depth == 0 else _action_named(dynamics, state, note["actions"][depth])
        if action is _UNKNOWN:
            return None
        # A step that was not paid for was copied from an earlier one, with other numbers.
        in_round = paid and draw[-1] in (depth, hash((seed, depth)))
        own_numbers = in_round or depth == 0 or dynamics.exact
        take = partial(_outcomes, dynamics, state, action, seed, depth)
        outcomes = take(rng if depth and paid else None)
        reached = [pair for pair in outcomes if digest(pair[0]) == note["states"][after]]
        rewards = [reward for _, reward in reached]
        recorded = note["rewards"][depth]
        has_payoff = dynamics.has_payoff and depth == note["length"] - 1
        merged = dynamics.exact and len(rewards) > 1  # the root's step has their mean
        if reached and (has_payoff or merged or any(close(r, recorded) for r in rewards)):
            state = reached[0][0]
        elif own_numbers:
            return Mismatch.of_step(state, action, partial(take, None))
        else:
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
    """Yield the checks that cover something new in the coarser way, and then in the finer."""
    done: list[Check] = []
    for fineness in (0, 1):
        covered = set().union(*(check.covers[fineness] for check in done))
        for check in checks:
            if not check.covers[fineness] <= covered:
                covered |= check.covers[fineness]
                done.append(check)
                yield check
