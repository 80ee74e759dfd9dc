"""The seeds of a paired problem: every terminal state's k-th run has the same one."""

from gpvoc.problem.mdp import State


class SharedSeeds:
    """The seeds of the rounds in order, and those that each state has had.

    A seed is used up when it is handed out, so a run that failed is not repeated with it.
    """

    def __init__(self) -> None:
        self._rounds: list[int] = []
        self._opened: set[int] = set()
        self._used: dict[State, set[int]] = {}

    def take(self, state: State, fresh: int) -> int:
        """Return the first seed that a state has not had, or else open a round with `fresh`."""
        used = self._used.get(state, set())
        seed = next((seed for seed in self._rounds if seed not in used), fresh)
        self.note(state, seed)
        return seed

    def note(self, state: State, seed: int) -> None:
        """Take in that a state has had a seed."""
        self._used.setdefault(state, set()).add(seed)
        if seed not in self._opened:
            self._opened.add(seed)
            self._rounds.append(seed)
