"""Every call to a user's problem, checked and counted."""

import math
import pickle
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from gpvoc.arrays import Floats, finite_array, one_number
from gpvoc.errors import DataError, ProblemError
from gpvoc.problem.fidelities import FULL, Fidelities, check_takes_fidelity
from gpvoc.problem.interval import Interval, normaliser
from gpvoc.problem.mdp import MDP, Action, State, Transition, defines, draw_outcome
from gpvoc.problem.options import MAX_ACTIONS
from gpvoc.problem.seen import Seen

MAX_STEPS = 1_000_000  # of a rollout that no horizon or discount ends; a year has 525,600 minutes
GUARDED_CALLS = 16  # the first ones, which are checked for changing their state
LISTED_INTEGERS = 64  # an interval with no more whole numbers is a list of them
NEGLIGIBLE_DISCOUNT = 1e-9
PROBABILITY_TOLERANCE = 1e-6


class TooLargeError(ProblemError):
    """The error for a tree that is too large to list."""


class Dynamics:
    """A user's problem, behind checks on all that it returns.

    Args:
        offered: Gives a state's actions, in place of the problem's own method.
        call_limit: The calls that the user will pay for, if there is a limit.
        seen: What earlier calls have shown. These calls add to it.

    Attributes:
        exact: Whether the problem lists its `transitions`.
        max_depth: The steps from the root after which nothing more is earned.
        endless: Whether `max_depth` is only gpvoc's limit, at which a problem is refused.
        fidelities: The ways to measure a payoff, if the problem has several.
        has_estimator: Whether the search has a `rollout` or a `batch_rollout`.
        calls: Calls so far to `transitions` and `step`.
        cut_to_zero: Whether the horizon has cut a live state for which the problem has no value.
    """

    def __init__(
        self,
        problem: MDP,
        offered: Callable[[State], Any] | None = None,
        call_limit: int | None = None,
        seen: Seen | None = None,
    ) -> None:
        _check_interface(problem)
        self.problem = problem
        self._offered = offered
        self.seen = seen or Seen()
        self.call_limit = math.inf if call_limit is None else call_limit
        self.exact = defines(problem, "transitions")
        self.has_step = defines(problem, "step")
        self.has_payoff = defines(problem, "payoff")
        self.has_features = defines(problem, "features")
        self.has_player = defines(problem, "player")
        self.has_horizon_value = defines(problem, "horizon_value")
        self.fidelities = _fidelities_of(problem)
        self.discount = float(problem.discount)
        self.horizon = problem.horizon
        self.has_estimator = False
        self.calls = 0
        self.cut_to_zero = False
        self._guards = 0 if problem._copies_states else GUARDED_CALLS
        self._num_features: int | None = None

        faded = _steps_to_fade(self.discount)
        self.max_depth = int(min(faded, self.horizon or MAX_STEPS))
        self.endless = self.horizon is None and faded > MAX_STEPS

    @property
    def estimates_cut_states(self) -> bool:
        """Whether a state that the horizon cuts is worth what the user's estimate says."""
        return self.has_estimator and not self.has_horizon_value and self.horizon == self.max_depth

    def uncounted(self) -> "Dynamics":
        """Return a twin whose calls do not count as this one's."""
        return Dynamics(self.problem, self._offered, seen=self.seen)

    def check_limit(self) -> None:
        """Raise if looking for a problem's payoffs has used up all the calls."""
        if self.calls > self.call_limit:
            raise ProblemError(
                f"model_calls={self.call_limit} is too few to find the ways to this problem's "
                "payoffs, whose steps are taken to be cheap; limit the payoffs with budget=."
            )

    def actions(self, state: State) -> Sequence[Action]:
        """Return the actions as a list, in which an interval's grid stands for all of it."""
        options = self.options(state)
        return normaliser(options).grid if isinstance(options, Interval) else options

    def options(self, state: State) -> Sequence[Action] | Interval:
        """Return the actions, or an interval that holds too many to list."""
        actions = self._offered(state) if self._offered else self.problem.actions(state)
        if isinstance(actions, (tuple, list)) and len(actions) <= MAX_ACTIONS:
            return actions
        if isinstance(actions, Interval):
            few = isinstance(actions.low, int) and actions.high - actions.low < LISTED_INTEGERS
            return range(actions.low, actions.high + 1) if few else actions
        try:
            count = len(actions)
        except TypeError:
            raise ProblemError(
                f"actions({state!r}) returned {actions!r}; expected a sequence, empty if terminal."
            ) from None
        if count > MAX_ACTIONS:
            raise ProblemError(
                f"actions({state!r}) has {count:,} actions, past the limit of {MAX_ACTIONS:,}; "
                "split the choice into several steps."
            )
        return actions if isinstance(actions, range) else tuple(actions)

    def transitions(self, state: State, action: Action) -> list[Transition]:
        """Return the outcomes of positive probability."""
        self.calls += 1
        if self._guards:
            listed = self._guarded(state, lambda: self.problem.transitions(state, action))
        else:
            listed = self.problem.transitions(state, action)
        outcomes = []
        total = 0.0
        fault = ""
        try:
            for probability, after, reward in listed:
                chance = one_number(probability)
                gain = one_number(reward)
                if gain is None:
                    fault = f"has a reward of {reward!r}; expected a finite number"
                elif chance and chance > 0:
                    outcomes.append((chance, after, gain))
                    total += chance
                elif chance != 0:
                    fault = f"has a probability of {probability}; expected 0 to 1"
        except (TypeError, ValueError):
            fault = f"returned {listed!r}; expected [(probability, next_state, reward), ...]"
        if not fault and abs(total - 1) <= PROBABILITY_TOLERANCE:
            if len(outcomes) > 1 and not self.seen.chance:
                self.seen.chance = any(other[1:] != outcomes[0][1:] for other in outcomes[1:])
            return outcomes
        fault = fault or f"has probabilities that sum to {total:.7g}; expected 1"
        raise ProblemError(f"transitions({state!r}, {action!r}) {fault}.")

    def step(self, state: State, action: Action, rng: np.random.Generator) -> tuple[State, float]:
        if not self.has_step:
            return draw_outcome(self.transitions(state, action), rng)[1:]
        self.calls += 1
        # A problem that lists its transitions shows its chance there.
        watched = not (self.exact or self.seen.chance)
        numbers = rng.bit_generator.state if watched else None
        if self._guards:
            result = self._guarded(state, lambda: self.problem.step(state, action, rng))
        else:
            result = self.problem.step(state, action, rng)
        if watched and rng.bit_generator.state != numbers:
            self.seen.chance = True
        try:
            after, reward = result
            if (gain := one_number(reward)) is not None:
                return after, gain
        except (TypeError, ValueError):
            pass
        raise ProblemError(
            f"step({state!r}, {action!r}) returned {result!r}; "
            "expected (next_state, reward) with a finite reward."
        )

    def payoff(self, state: State, rng: np.random.Generator, fidelity: int = FULL) -> Any:
        """Return a terminal state's result, unchecked."""
        payoff: Callable[..., Any] = self.problem.payoff
        if self.fidelities:
            return payoff(state, rng, fidelity=self.fidelities.names[fidelity])
        return payoff(state, rng)

    def horizon_value(self, state: State) -> float:
        """Return the value of a state at `max_depth`. A terminal one has only its payoff."""
        if self.endless and self.options(state):
            raise ProblemError(
                f"a rollout has not ended after the limit of {MAX_STEPS:,} steps, at {state!r}; "
                "give the problem a horizon, or a discount below 1."
            )
        if not self.has_horizon_value:
            if self.horizon == self.max_depth and not self.cut_to_zero:
                self.cut_to_zero = bool(self.options(state))
            return 0.0
        if not self.options(state):
            return 0.0
        given = self.problem.horizon_value(state)
        if (value := one_number(given)) is None:
            raise ProblemError(
                f"horizon_value({state!r}) returned {given!r}; expected a finite number."
            )
        return value

    def _guarded(self, state: State, call: Callable[[], Any]) -> Any:
        """Refuse a call that changes its state. One that only fills a cache does so just once."""
        self._guards -= 1
        before = contents(state)
        result = call()
        if (after := contents(state)) != before:
            call()
            if contents(state) != after or _holds(result, state):
                raise ProblemError(
                    f"the problem changed the state {state!r} in place; the search still needs "
                    "it, so copy it and change the copy."
                )
        return result

    def sign(self, state: State) -> int:
        """Return +1 where the return is maximised, and -1 where it is minimised."""
        player = self.problem.player(state) if self.has_player else 0
        if player not in (0, 1):
            raise ProblemError(f"player({state!r}) returned {player!r}; expected 0 or 1.")
        sign = -1 if player else 1
        self.seen.players.add(sign)
        return sign

    def features(self, state: State) -> Floats:
        given = self.problem.features(state)
        try:
            features = np.atleast_1d(finite_array(given, "it"))
        except DataError as error:
            raise ProblemError(f"features({state!r}) returned {given!r}: {error}") from None
        if features.size == max(features.shape):  # a row or a column, as from a batch of one
            features = features.ravel()
        if features.ndim != 1 or not features.size:
            raise ProblemError(
                f"features({state!r}) has shape {features.shape}; expected a non-empty 1-D array."
            )
        self._num_features = self._num_features or len(features)
        if len(features) != self._num_features:
            raise ProblemError(
                f"features({state!r}) has length {len(features)}, but other states' features "
                f"have length {self._num_features}; pad them to one length."
            )
        return features


def contents(state: State) -> bytes:
    """Return what a state holds, to tell whether it has been changed in place."""
    try:
        return pickle.dumps(state)
    except Exception:
        if isinstance(state, tuple):
            return b"".join(map(contents, state))
        return repr(getattr(state, "__dict__", None)).encode()


def _holds(result: Any, state: State) -> bool:
    return result is state or (
        isinstance(result, (tuple, list)) and any(_holds(part, state) for part in result)
    )


def _steps_to_fade(discount: float) -> float:
    if discount == 1:
        return math.inf
    return math.ceil(math.log(NEGLIGIBLE_DISCOUNT) / math.log(discount)) if discount else 1


def _fidelities_of(problem: MDP) -> Fidelities | None:
    if problem.fidelities is None:
        return None
    name = type(problem).__name__
    fidelities = Fidelities.of(problem.fidelities, f"{name}.fidelities")
    if not defines(problem, "payoff"):
        raise ProblemError(f"{name}.fidelities are ways to measure a payoff, but it has no payoff.")
    check_takes_fidelity(problem.payoff, f"{name}.payoff(state, rng, fidelity=...)", None, None)
    return fidelities


def _check_interface(problem: MDP) -> None:
    if not isinstance(problem, MDP):
        raise ProblemError(f"problem is {problem!r}; expected an instance of a gpvoc.MDP subclass.")
    name = type(problem).__name__
    if not defines(problem, "actions"):
        raise ProblemError(f"{name} has no actions(state); define it.")
    if not (defines(problem, "transitions") or defines(problem, "step")):
        raise ProblemError(f"{name} has neither transitions nor step; define at least one.")
    discount = problem.discount
    horizon = problem.horizon
    if not (isinstance(discount, Real) and 0 <= discount <= 1):
        raise ProblemError(f"{name}.discount is {discount!r}; expected a number from 0 to 1.")
    if horizon is not None and not (isinstance(horizon, Integral) and horizon >= 1):
        raise ProblemError(f"{name}.horizon is {horizon!r}; expected None or an integer above 0.")
    if not isinstance(problem.noisy, bool | np.bool_ | None):
        raise ProblemError(f"{name}.noisy is {problem.noisy!r}; expected True, False or None.")
    if not isinstance(problem.paired, bool | np.bool_):
        raise ProblemError(f"{name}.paired is {problem.paired!r}; expected True or False.")
    if problem.paired and not defines(problem, "payoff"):
        raise ProblemError(
            f"{name}.paired shares the random numbers of payoff(state, rng), but it has no payoff. "
            "Rollouts share theirs without being asked."
        )
    low, high = problem.return_bounds
    if not low <= high:
        raise ProblemError(f"{name}.return_bounds is {(low, high)}; expected (lowest, highest).")
