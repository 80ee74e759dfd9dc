"""The legal actions of a pyRDDLGym environment, which its action space does not show."""

import copy
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from gpvoc.adapters.gym.actions import Component, GymActions, Options, changed, rddl_defaults
from gpvoc.errors import ProblemError
from gpvoc.problem.interval import Interval

Action = tuple[Any, ...]

EXHAUSTIVE = 256  # actions that are each checked against the preconditions
MAX_CHECKS = 2048  # in one state; if the first needs more, the actions are an interval
SHRINKING = (1.0, 0.75, 0.5, 0.25, 0.1, 0.0)  # of an illegal action's distance from the default


class RddlActions(GymActions):
    """The actions that obey a domain's preconditions, and its limit on simultaneous actions.

    They are listed if they are few. Otherwise they are an interval, and an illegal one is moved
    towards the default action until it is legal.
    """

    def __init__(self, env: gym.Env) -> None:
        self._has_preconditions = bool(vars(env.unwrapped)["model"].preconditions)
        super().__init__(env)
        self._shapes = {name: np.shape(value) for name, value in (rddl_defaults(env) or {}).items()}
        self._exact_values = _exact_values(env)
        self._lists = not isinstance(self.all, Interval)
        if self._has_preconditions and all(component.whole for component in self._components):
            self._lists = self._legal_ones(env)[1]

    def native(self, action: Action) -> dict[str, Any]:
        """Return an action as the simulator takes it, which is not quite as the space describes it.

        The space has float32 numbers, and gives a lone real number the shape `[1]`.
        """
        native = super().native(action)
        for name, exact_values in self._exact_values.items():
            values = _unrounded(np.reshape(native[name], self._shapes[name]), exact_values)
            native[name] = values.item() if self._scalars else values
        return native

    def in_state(self, env: gym.Env) -> Options:
        """Return the actions in an environment's present state."""
        if self._lists and self._has_preconditions:
            return self._legal_ones(env)[0]
        return self.all if self._lists else _interval(self._components)

    def made_legal(self, env: gym.Env, action: Action) -> Action:
        """Return an action of the interval, or one nearer the default that is legal here."""
        if self._lists:
            return action
        is_legal = self._check_in(env)
        for candidate in self._towards_default(action):
            if is_legal(candidate):
                return candidate
        raise ProblemError(
            f"neither the action {action} nor any between it and the default obeys the domain's "
            "preconditions. Write the problem as a gpvoc.MDP that lists the legal actions."
        )

    def _towards_default(self, action: Action) -> Iterator[Action]:
        """Yield actions within the limit: nearly this one, then with fewer parts, then smaller."""
        lows, highs, whole = map(np.array, zip(*self._components, strict=True))
        defaults = np.array(self._defaults, np.float64)
        moves = np.where(whole, np.round(action), action) - defaults
        wishes = np.abs(action - defaults) / (highs - lows + 1e-300)
        strongest_first = [i for i in np.argsort(-wishes, kind="stable") if moves[i]]
        counted = [i for i in strongest_first if self._counted[i]]
        moves[counted[int(min(self._at_once, len(moves))) :]] = 0
        moved = [i for i in strongest_first if moves[i]]
        for share in SHRINKING:
            # Whole numbers cannot shrink much, so the weaker half of them drops out each time.
            for halvings in range(len(moved).bit_length() if whole.any() and moved else 1):
                shrunk = share * moves
                shrunk[moved[len(moved) >> halvings :]] = 0
                yield tuple(
                    np.where(whole, np.round(defaults + shrunk), defaults + shrunk).tolist()
                )

    def _among(self, masked: Sequence[Sequence[int] | None]) -> Options:
        """Return the actions within the limit, if there is no more to check and they are few."""
        if not self._has_preconditions:
            with suppress(ProblemError):
                return super()._among(masked)
        return _interval(self._components)

    @cached_property
    def _values(self) -> list[range]:
        return [range(component.low, component.high + 1) for component in self._components]

    @cached_property
    def _nearest(self) -> list[Action]:
        """The first actions within the limit. They are all, unless more than `EXHAUSTIVE`."""
        return list(itertools.islice(self._within_limit(self._values), EXHAUSTIVE + 1))

    def _legal_ones(self, env: gym.Env) -> tuple[tuple[Action, ...], bool]:
        """Return the legal actions that `MAX_CHECKS` checks find, and whether those sufficed.

        Of many, it finds those that a legal action becomes by one more change, starting from the
        legal ones nearest to the default.
        """
        is_legal = self._check_in(env)
        checks = MAX_CHECKS
        if len(self._nearest) <= EXHAUSTIVE:
            return tuple(filter(is_legal, self._nearest)), True
        found = list[Action]()
        layer = self._nearest[:1]
        while layer:
            checks -= len(layer)
            if checks < 0:
                return tuple(found), False
            legal = list(filter(is_legal, layer))
            found += legal
            grown = (new for old in (legal if found else layer) for new in self._one_more(old))
            layer = list(dict.fromkeys(itertools.islice(grown, 16 * MAX_CHECKS)))
        return tuple(found), True

    def _one_more(self, action: Action) -> Iterator[Action]:
        """Yield an action with one more component changed, within the limit."""
        moved = [value != default for value, default in zip(action, self._defaults, strict=True)]
        full = sum(itertools.compress(moved, self._counted)) >= self._at_once
        for place, counted in enumerate(self._counted):
            if not (moved[place] or (full and counted)):
                yield from changed(action, {place: self._values[place]})

    def _check_in(self, env: gym.Env) -> Callable[[Action], bool]:
        """Return a test of the preconditions in an environment's state, which changes nothing."""
        sampler = copy.copy(vars(env.unwrapped)["sampler"])
        sampler.subs = dict(sampler.subs)

        def is_legal(action: Action) -> bool:
            prepared = sampler.prepare_actions_for_sim(self.native(action))
            return bool(sampler.check_action_preconditions(prepared, silent=True))

        return is_legal if self._has_preconditions else lambda _: True


def _exact_values(env: gym.Env) -> dict[str, tuple[Any, ...]]:
    """Return the default and the bounds of each real action, as the domain states them."""
    from pyRDDLGym.core.constraints import RDDLConstraints

    inner: Any = env.unwrapped
    defaults = rddl_defaults(env) or {}
    reals = [name for name, space in inner.action_space.items() if space.dtype.kind == "f"]
    if not reals:
        return {}
    sampler = copy.copy(inner.sampler)
    sampler.logger = None  # or the bounds would be written to the user's debug log again
    bounds = RDDLConstraints(sampler, vectorized=inner.vectorized).bounds
    return {name: (defaults[name], *bounds[name]) for name in reals}


def _unrounded(rounded: np.ndarray, exact_values: Sequence[Any]) -> np.ndarray:
    """Return float32 values with each of some exact ones in place of its own rounding.

    The simulator compares in float64, where a float32's 0.1 is past a bound of 0.1 and is not a
    default of 0.1. An array that needs no change keeps its type, and so stays in the action space.
    """
    values = rounded
    for exact in map(np.asarray, exact_values):
        if (misses := (rounded == exact.astype(np.float32)) & (values != exact)).any():
            values = np.where(misses, exact, values)
    return values


def _interval(components: Sequence[Component]) -> Interval:
    lows, highs, whole = zip(*components, strict=True)
    return Interval(list(lows), list(highs), integer=all(whole))
