"""Checked calls to a user's guide, which gives a logit for each of a state's actions."""

from collections.abc import Callable

import numpy as np

from gpvoc.arrays import Floats, Numbers, plain_array
from gpvoc.compiling import compiled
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
            _centre(logits)
            self._known[state] = logits
        return self._known[state]


@compiled
def _centre(logits: Floats) -> None:
    """Raise the very low logits, and subtract their mean from all. Any of -inf stay so."""
    floor = logits.max() - LOGIT_RANGE
    total = 0.0
    allowed = 0
    for action, logit in enumerate(logits):
        if logit > -np.inf:
            logits[action] = max(logit, floor)
            total += logits[action]
            allowed += 1
    for action in range(len(logits)):
        logits[action] -= total / allowed


def _checked(given: Numbers, state: State, actions: int) -> Floats:
    try:
        logits = plain_array(given, "it").reshape(-1)
    except DataError as error:
        raise ProblemError(f"guide({state!r}) returned {given!r}: {error}") from None
    if len(logits) != actions:
        fault = f"returned {len(logits)} logits; expected {actions}, one for each action"
    elif not (highest := logits.max()) < np.inf:
        fault = "returned NaN or +inf; expected numbers, or -inf to rule out"
    elif highest == -np.inf:
        fault = "rules out every action; at least one needs a finite logit"
    else:
        return logits
    raise ProblemError(f"guide({state!r}) {fault}.")
