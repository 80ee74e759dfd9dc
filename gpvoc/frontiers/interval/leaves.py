"""The actions of an interval that were tried, and the GP over them."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.frontiers.leaves import Path, RootLeaves
from gpvoc.gp.columns import Column, Columns
from gpvoc.gp.surrogate import Surrogate
from gpvoc.policies.base import Policy
from gpvoc.policies.knowledge import KnowledgeState
from gpvoc.problem.interval import Ruler
from gpvoc.problem.mdp import Action
from gpvoc.problem.moves import Moves
from gpvoc.trees.forest import COUNT


class IntervalLeaves(RootLeaves):
    """Before the first result, the middle of the interval stands in.

    Args:
        surrogate: Gives the GP at `[m, size]` points of the unit cube.
        caution: Taken off the value of an action with one result, when it comes to choosing.
    """

    drawn, doubted_share = 512, 1.0  # the surface knows nothing of the critic's own errors

    def __init__(
        self,
        moves: Moves,
        ruler: Ruler,
        returns: Sequence[tuple[Action, float]],
        surrogate: Callable[[Floats], Surrogate],
        caution: float = 0.0,
    ) -> None:
        tried = list(dict.fromkeys(action for action, _ in returns))
        super().__init__(moves, tried or [ruler.at(np.full(ruler.size, 0.5))], returns)
        self._ruler, self._surrogate, self._caution = ruler, surrogate, caution

    @cached_property
    def surrogate(self) -> Surrogate:
        return self._surrogate(units_of(self._ruler, self.actions))

    def answer(self, policy: Policy, state: KnowledgeState, dynamic: Floats) -> tuple[Floats, Path]:
        values = scores = policy.values(state, dynamic)
        if self._caution:
            scores = values - self._caution / np.sqrt(state.rows[:, COUNT].clip(min=1))
        return values, (self.actions[int(scores.argmax())],)


def units_of(ruler: Ruler, actions: Sequence[Action]) -> Floats:
    return ruler.units(np.array(actions, np.float64).reshape(-1, ruler.size))


def columns_of(ruler: Ruler) -> Columns:
    """Their features are an action's numbers, and their points its units."""
    ends = zip(ruler.low.tolist(), ruler.high.tolist(), strict=True)
    log = ruler.interval.log
    return Columns([Column(0, (a, b), log) if a < b else Column.ranking([a]) for a, b in ends])
