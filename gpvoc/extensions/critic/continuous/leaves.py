"""The actions of an interval that were tried, and the GP over them."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import Path, RootLeaves
from gpvoc.core.policies.base import Policy
from gpvoc.core.tree.forest import COUNT
from gpvoc.gp.columns import Column, Columns
from gpvoc.gp.surrogate import Surrogate
from gpvoc.problem.interval import Normaliser
from gpvoc.problem.mdp import Action
from gpvoc.problem.rooted import RootedProblem


class IntervalLeaves(RootLeaves):
    """Before the first result, the middle of the interval stands in.

    Args:
        surrogate: Gives the GP at `[m, size]` points of the unit cube.
        caution: Taken off the value of an action with one result, when it comes to choosing.
    """

    drawn, doubted_share = 512, 1.0  # the surface knows nothing of the critic's own errors

    def __init__(
        self,
        moves: RootedProblem,
        normaliser: Normaliser,
        returns: Sequence[tuple[Action, float]],
        surrogate: Callable[[Floats], Surrogate],
        caution: float = 0.0,
    ) -> None:
        tried = list(dict.fromkeys(action for action, _ in returns))
        super().__init__(moves, tried or [normaliser.at(np.full(normaliser.size, 0.5))], returns)
        self._normaliser, self._surrogate, self._caution = normaliser, surrogate, caution

    @cached_property
    def surrogate(self) -> Surrogate:
        return self._surrogate(units_of(self._normaliser, self.actions))

    def answer(self, policy: Policy, state: KnowledgeState, dynamic: Floats) -> tuple[Floats, Path]:
        values = scores = policy.values(state, dynamic)
        if self._caution:
            scores = values - self._caution / np.sqrt(state.rows[:, COUNT].clip(min=1))
        return values, (self.actions[int(scores.argmax())],)


def units_of(normaliser: Normaliser, actions: Sequence[Action]) -> Floats:
    return normaliser.units(np.array(actions, np.float64).reshape(-1, normaliser.size))


def columns_of(normaliser: Normaliser) -> Columns:
    """Their features are an action's numbers, and their points its units."""
    ends = zip(normaliser.low.tolist(), normaliser.high.tolist(), strict=True)
    log = normaliser.interval.log
    return Columns([Column(0, (a, b), log) if a < b else Column.ranking([a]) for a, b in ends])
