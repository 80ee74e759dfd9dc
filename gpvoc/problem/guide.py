"""Checked calls to a user's guide, which gives a logit for each of a state's actions."""

from collections.abc import Callable

import numpy as np

from gpvoc.arrays import Floats, Numbers, plain_array
from gpvoc.errors import DataError, ProblemError
from gpvoc.problem.mdp import State

LOGIT_RANGE = 20.0  # below the best; lower logits say no more
GUIDE_CORRELATION = 0.6  # of logits with values, as expected before any result: useful, not sure


class Guide:
    """One search's guide. It asks the user's function once for each state."""

    def __init__(self, function: Callable[[State], Numbers]) -> None:
        self._function = function
        self._known: dict[State, Floats] = {}

    def logits(self, state: State, actions: int) -> Floats:
        """Return the `[actions]` logits less their mean, with -inf for those ruled out."""
        if state not in self._known:
            logits = _checked(self._function(state), state, actions)
            allowed = logits > -np.inf
            logits[allowed] = logits[allowed].clip(min=logits.max() - LOGIT_RANGE)
            self._known[state] = logits - logits[allowed].mean()
        return self._known[state]


def _checked(given: Numbers, state: State, actions: int) -> Floats:
    try:
        logits = plain_array(given, "it").reshape(-1)
    except DataError as error:
        raise ProblemError(f"guide({state!r}) returned {given!r}: {error}") from None
    if len(logits) != actions:
        fault = f"returned {len(logits)} logits; expected {actions}, one for each action"
    elif not (logits < np.inf).all():
        fault = "returned NaN or +inf; expected numbers, or -inf to rule out"
    elif logits.max() == -np.inf:
        fault = "rules out every action; at least one needs a finite logit"
    else:
        return logits
    raise ProblemError(f"guide({state!r}) {fault}.")
