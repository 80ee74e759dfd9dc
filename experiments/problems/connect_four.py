"""Exact values of Connect Four positions, by alpha-beta search on bitboards.

A column takes seven bits, of which the last stays empty. `own` has the mover's stones.
"""

from typing import Any

import numba
import numpy as np

BOTTOM = sum(1 << (7 * column) for column in range(7))
BOARD = 63 * BOTTOM
TABLE_SIZE = 4_194_301  # a prime


def exact_values(boards: Any) -> Any:
    """Return 1, 0 or -1 for the mover of each of `[B, 42]` boards. Early ones take very long."""
    bits = np.array([1 << (7 * (cell % 7) + cell // 7) for cell in range(42)])
    table = np.zeros((TABLE_SIZE, 3), np.int64)
    positions = zip((boards == 1) @ bits, (boards != 0) @ bits, strict=True)
    return np.array([_solve(own, stones, -1, 1, table) for own, stones in positions])


@numba.njit(cache=True)
def _threats(own: int, stones: int) -> int:
    """Return the empty cells that would complete a line of four."""
    cells = (own << 1) & (own << 2) & (own << 3)
    for shift in (6, 7, 8):
        cells |= (own << shift) & (own << 2 * shift) & ((own << 3 * shift) | (own >> shift))
        cells |= (own >> shift) & (own >> 2 * shift) & ((own >> 3 * shift) | (own << shift))
    return cells & (BOARD ^ stones)


@numba.njit(cache=True)
def _likeliest(own: int, stones: int, moves: int) -> int:
    """Return the move that makes the most threats, or of several the most central."""
    best = 0
    most = -1
    for column in (3, 2, 4, 1, 5, 0, 6):
        move = moves & (63 << 7 * column)
        if move:
            threats = _threats(own | move, stones)
            count = 0
            while threats:
                threats &= threats - 1
                count += 1
            if count > most:
                best = move
                most = count
    return best


@numba.njit("int64(int64, int64, int64, int64, int64[:, ::1])")
def _solve(own: int, stones: int, alpha: int, beta: int, table: Any) -> int:
    moves = (stones + BOTTOM) & BOARD
    if not moves:
        return 0
    if moves & _threats(own, stones):
        return 1
    dangers = _threats(own ^ stones, stones)
    forced = moves & dangers
    if forced & (forced - 1):
        return -1
    if forced:
        moves = forced
    moves &= ~(dangers >> 1)
    key = own + stones
    place = key % TABLE_SIZE
    low = table[place, 1] if table[place, 0] == key else -1
    high = table[place, 2] if table[place, 0] == key else 1
    if low >= beta or low == high:
        return low
    if high <= alpha:
        return high
    best = -1
    while moves and best < beta:
        move = _likeliest(own, stones, moves)
        moves ^= move
        best = max(best, -_solve(own ^ stones, stones | move, -beta, -max(alpha, best), table))
    table[place, 0] = key
    table[place, 1] = best if best > alpha else low
    table[place, 2] = best if best < beta else high
    return best
