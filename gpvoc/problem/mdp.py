"""The interface that a problem implements."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self, SupportsIndex, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gpvoc.problem.arguments import Construction, copied, remember
from gpvoc.problem.fingerprint import arguments_for_copy
from gpvoc.problem.measurement import Measurement

# Any hashable values. `Any` lets a subclass annotate its methods with its own types.
State: TypeAlias = Any
Action: TypeAlias = Any
Actions: TypeAlias = Any  # a sequence or an `Interval`; code that knows which need not prove it
Transition: TypeAlias = tuple[float, State, float]
Weighted = TypeVar("Weighted", bound=tuple[Any, ...])


class MDP:
    """A problem to plan in. Define `actions`, and at least one of `transitions` and `step`.

    States and actions are any hashable values; equal states at the same depth are one node.

    Attributes:
        discount: Weight of the next step's return, from 0 to 1.
        horizon: Optional cap on the steps from the root.
        return_bounds: Limits on the return from any state. With them, finding a win proves a
            position without a look at its other moves.
        feature_names: Optional names of the features, checked against those of a saved prior.
        noisy: Whether a state's `payoff` varies from call to call. None finds out.
        paired: Whether all terminal states' k-th calls to `payoff` get the same random numbers.
        fidelities: `{name: cost}` of two to eight ways to measure a payoff, of which the last is
            the one that counts. The call is then `payoff(state, rng, fidelity=name)`.
    """

    discount: float = 1.0
    horizon: int | None = None
    return_bounds: tuple[float, float] = (-math.inf, math.inf)
    feature_names: Sequence[str] | None = None
    noisy: bool | None = None
    paired: bool = False
    fidelities: Mapping[Any, float] | None = None
    _copies_states = False  # an adapter that is known to leave its states alone need not be watched

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        """Remember the constructor's arguments, by which a journal knows the problem."""
        if (args or kwargs) and cls.__init__ is object.__init__ and cls.__new__ is MDP.__new__:
            raise TypeError(f"{cls.__name__}() takes no arguments")
        problem = super().__new__(cls)
        remember(problem, Construction(args, kwargs))
        return problem

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """Pickle and copy as usual, but pass on what the problem was made with."""
        reduced: Any = super().__reduce_ex__(protocol)
        make, args, *state = reduced
        return copied, (arguments_for_copy(self), make, *args), *state

    def actions(self, state: State) -> Actions:
        """Return the legal actions, as a sequence or an `Interval`; none in a terminal state."""
        raise NotImplementedError

    def transitions(self, state: State, action: Action) -> Sequence[Transition]:
        """Return every outcome of an action, as `(probability, next_state, reward)`."""
        raise NotImplementedError

    def step(self, state: State, action: Action, rng: np.random.Generator) -> tuple[State, float]:
        """Return one sampled `(next_state, reward)`. By default it is drawn from `transitions`."""
        return draw_outcome(self.transitions(state, action), rng)[1:]

    def payoff(self, state: State, rng: np.random.Generator) -> float | Measurement:
        """Return a terminal state's noisy or costly value. It is called at most once a rollout."""
        return 0.0

    def horizon_value(self, state: State) -> float:
        """Return what a live state is worth to player 0 where the horizon cuts it.

        Without it, that is what the planner's `rollout` or `batch_rollout` says, or else 0.
        """
        return 0.0

    def features(self, state: State) -> ArrayLike:
        """Return a 1-D array in which states of similar value lie close together."""
        raise NotImplementedError

    def player(self, state: State) -> int:
        """Return who moves: 0 maximises the return and 1 minimises it."""
        return 0

    def snapshot(self, state: Any) -> State:
        """Return the state to plan from, given what the caller passed: perhaps a live object."""
        return state

    def identity(self) -> Any:
        """Return what a journal knows the problem by, in place of its arguments and its code."""
        return type(self).__name__

    def _behaviour(self, root: State) -> Any:
        """Return a sample of what an adapter's simulator does, for a journal to check."""
        return None

    def _score_function(self) -> Any:
        """Return the function that a `ChoiceTree` was given, for a journal to recognise."""
        return None

    def _declared_space(self) -> Any:
        """Return the `Declaration` of a `ChoiceTree`'s space of designs."""
        return None


def draw_outcome(outcomes: Sequence[Weighted], rng: np.random.Generator) -> Weighted:
    """Sample among tuples that start with their probability."""
    if len(outcomes) > 1:
        remaining = rng.random()
        for outcome in outcomes:
            remaining -= outcome[0]
            if remaining < 0:
                return outcome
    return outcomes[-1]


def defines(problem: MDP, method: str) -> bool:
    """Return whether the problem supplies its own version of an optional method."""
    found = getattr(problem, method)
    if method == "step" and getattr(found, "__self__", problem) is not problem:
        return True  # borrowed from another problem, whose transitions it samples
    return found is not None and getattr(found, "__func__", None) is not getattr(MDP, method)
