"""Connect Four and Othello on many boards at once, and a small network that plays either.

A board is a row of cells: 1 for the mover's stones, -1 for the other player's, and 0 if empty.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor, nn

WIDTH = 192  # of the network's hidden layers
PASS = 36  # Othello's action for a player who cannot move


class Game(NamedTuple):
    """The rules of a game.

    Attributes:
        start: `[rows, columns]` the first board.
        play: Plays `[B]` actions in place, and turns the boards to the next mover. It returns the
            `[B]` rewards, and whether each game goes on.
        legal: Gives `[B, A]` whether each action is allowed.
        mirror: `[A]` each action's image when the board is flipped from left to right.
    """

    start: Any
    play: Callable[[Any, Any], tuple[Any, Any]]
    legal: Callable[[Any], Any]
    mirror: list[int]

    def boards(self, count: int) -> Tensor:
        return torch.tensor(self.start).flatten().repeat(count, 1)

    def after(self, boards: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the next boards, the rewards and the discounts."""
        boards = boards.clone()
        rewards, going = self.play(boards.numpy(), actions.numpy())
        return boards, torch.from_numpy(rewards), torch.from_numpy(-going)


class Player(nn.Module):
    """A value and a policy network for a game, and the `step` that a search needs."""

    def __init__(self, game: Game) -> None:
        super().__init__()
        self.game = game
        self.layers = nn.Sequential(
            nn.Linear(2 * game.start.size, WIDTH),
            nn.ReLU(inplace=True),
            nn.Linear(WIDTH, WIDTH),
            nn.ReLU(inplace=True),
            nn.Linear(WIDTH, len(game.mirror) + 1),
        )

    def forward(self, boards: Tensor) -> tuple[Tensor, Tensor]:
        out = self.layers(torch.cat([boards, -boards], dim=1).relu_().float())
        legal = torch.from_numpy(self.game.legal(boards.numpy()))
        return out[:, :-1].where(legal, -torch.inf), out[:, -1].tanh()

    @torch.no_grad()
    def step(self, boards: Tensor, actions: Tensor) -> Any:
        boards, rewards, discounts = self.game.after(boards, actions)
        return boards, rewards, discounts, *self(boards)


@numba.njit(cache=True)
def _run(board: Any, cell: int, down: int, right: int, stone: int, columns: int) -> tuple[int, int]:
    """Return how many such stones lie in a line beyond a cell, and what follows them."""
    row = cell // columns + down
    column = cell % columns + right
    count = 0
    while 0 <= row < 6 and 0 <= column < columns:
        if board[row * columns + column] != stone:
            return count, board[row * columns + column]
        count += 1
        row += down
        column += right
    return count, 0


@numba.njit(cache=True)
def _drop(boards: Any, columns: Any) -> tuple[Any, Any]:
    rewards = np.zeros(len(boards), np.float32)
    going = np.zeros(len(boards), np.float32)
    for i in range(len(boards)):
        board = boards[i]
        cell = columns[i]
        while cell < 35 and board[cell]:
            cell += 7
        board[cell] = 1
        for down, right in ((0, 1), (1, 0), (1, 1), (1, -1)):
            ahead = _run(board, cell, down, right, 1, 7)[0]
            if ahead + _run(board, cell, -down, -right, 1, 7)[0] >= 3:
                rewards[i] = 1
        going[i] = not (rewards[i] or board[35:].all())
        for cell in range(42):
            board[cell] = -board[cell]
    return rewards, going


@numba.njit(cache=True)
def _open_columns(boards: Any) -> Any:
    """A full board allows every column, since Gumbel's search steps on past the end of a game."""
    legal = boards[:, 35:] == 0
    for row in legal:
        if not row.any():
            row[:] = True
    return legal


@numba.njit(cache=True)
def _captures(board: Any, cell: int, stone: int, flip: bool) -> bool:
    found = False
    for down in (-1, 0, 1):
        for right in (-1, 0, 1):
            if down or right:
                count, end = _run(board, cell, down, right, -stone, 6)
                if count and end == stone:
                    if not flip:
                        return True
                    found = True
                    for distance in range(1, count + 1):
                        board[cell + distance * (6 * down + right)] = stone
    return found


@numba.njit(cache=True)
def _can_move(board: Any, stone: int) -> bool:
    cell = 0
    while cell < PASS and (board[cell] or not _captures(board, cell, stone, False)):
        cell += 1
    return cell < PASS


@numba.njit(cache=True)
def _place(boards: Any, cells: Any) -> tuple[Any, Any]:
    rewards = np.zeros(len(boards), np.float32)
    going = np.ones(len(boards), np.float32)
    for i in range(len(boards)):
        board = boards[i]
        if cells[i] != PASS:
            _captures(board, cells[i], 1, True)
            board[cells[i]] = 1
        if not (_can_move(board, -1) or _can_move(board, 1)):
            rewards[i] = np.sign(board.sum())
            going[i] = 0
        for cell in range(PASS):
            board[cell] = -board[cell]
    return rewards, going


@numba.njit(cache=True)
def _open_cells(boards: Any) -> Any:
    legal = np.zeros((len(boards), PASS + 1), np.bool_)
    for i in range(len(boards)):
        board = boards[i]
        for cell in range(PASS):
            legal[i, cell] = not board[cell] and _captures(board, cell, 1, False)
        legal[i, PASS] = not legal[i].any()
    return legal


GAMES = {
    "connect_four": Game(np.zeros((6, 7), np.int8), _drop, _open_columns, [6, 5, 4, 3, 2, 1, 0]),
    "othello": Game(
        np.pad(np.array([[-1, 1], [1, -1]], np.int8), 2),
        _place,
        _open_cells,
        [*(cell + 5 - 2 * (cell % 6) for cell in range(PASS)), PASS],
    ),
}
