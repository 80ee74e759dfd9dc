"""Rules that the default policy follows under a critic, beside the value of computation."""

from gpvoc.arrays import Floats
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.policies.base import SelectionRule


class Preference(SelectionRule):
    """The allowed leaf that ranks highest in an order that is given."""

    def __init__(self, ranks: Floats) -> None:
        self._ranks = ranks

    def select(self, state: KnowledgeState) -> int | None:
        return state.best(self._ranks)
