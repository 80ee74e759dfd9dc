"""Peg solitaire."""

from typing import Any

import numpy as np

from gpvoc.checks import whole_number
from gpvoc.problem.mdp import MDP, Transition

Cell = tuple[int, int]
Jump = tuple[Cell, Cell]
PEG, HOLE, OUTSIDE = "o", ".", "# "


class PegSolitaire(MDP):
    """Jump a peg over its neighbour into a hole, and earn 1 for the neighbour removed.

    A state has one bit for each cell, and an action is `((row, column), (row, column))`.

    Args:
        board: Rows parted by `/` or new lines, of `o` (a peg), `.` (a hole) and `#` or a space
            (no cell). By default, a random square board on which a jump is possible.
        size: The side of a random board.
        pegs: The pegs on a random board.
        seed: Places them.
    """

    def __init__(
        self, board: str | None = None, *, size: int = 4, pegs: int = 9, seed: int = 0
    ) -> None:
        layout = ["." * size] * size if board is None else board.replace("/", "\n").splitlines()
        rows = [row for row in layout if row.strip()]
        if strange := set("".join(rows)) - set(PEG + HOLE + OUTSIDE):
            raise ValueError(f"board has {min(strange)!r}; expected 'o', '.', '#' or a space.")
        cells = [
            (r, c) for r, row in enumerate(rows) for c, x in enumerate(row) if x not in OUTSIDE
        ]
        self._bits = bits = {cell: 1 << index for index, cell in enumerate(cells)}
        # For each jump: the three cells that it flips, and the two of them that must hold pegs.
        self._jumps: dict[Jump, tuple[int, int]] = {}
        for r, c in cells:
            for dr, dc in ((-1, 0), (0, -1), (0, 1), (1, 0)):
                over = (r + dr, c + dc)
                to = (r + 2 * dr, c + 2 * dc)
                if over in bits and to in bits:
                    needed = bits[r, c] | bits[over]
                    self._jumps[(r, c), to] = needed | bits[to], needed
        self._best: dict[int, int] = {}
        self.root = sum(bit for (r, c), bit in bits.items() if rows[r][c] == PEG)
        if board is None:
            whole_number("size", size, 3)
            if not 2 <= pegs < size * size:
                raise ValueError(f"pegs is {pegs!r}; expected 2 to {size * size - 1}.")
            rng = np.random.default_rng(seed)
            while not self.actions(self.root):
                self.root = sum(1 << int(i) for i in rng.choice(size * size, pegs, replace=False))

    def actions(self, state: int) -> list[Jump]:
        return [
            jump for jump, (flipped, needed) in self._jumps.items() if state & flipped == needed
        ]

    def transitions(self, state: int, action: Jump) -> list[Transition]:
        return [(1.0, state ^ self._jumps[action][0], 1.0)]

    def features(self, state: int) -> list[bool]:
        return [bool(state & bit) for bit in self._bits.values()]

    def identity(self) -> Any:
        return "PegSolitaire", tuple(self._bits)

    def optimal_values(self, state: int | None = None) -> dict[Jump, float]:
        """Return the most pegs that each jump can lead to removing. It visits every position."""
        state = self.root if state is None else state
        return {
            jump: 1.0 + self._most(state ^ self._jumps[jump][0]) for jump in self.actions(state)
        }

    def render(self, state: int) -> str:
        height, width = (1 + max(cell[axis] for cell in self._bits) for axis in (0, 1))
        marks = {cell: PEG if state & bit else HOLE for cell, bit in self._bits.items()}
        return "\n".join(
            " ".join(marks.get((r, c), " ") for c in range(width)) for r in range(height)
        )

    def _most(self, state: int) -> int:
        if state not in self._best:
            self._best[state] = int(max(self.optimal_values(state).values(), default=0))
        return self._best[state]
