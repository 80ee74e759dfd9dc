"""Choosing the rows of large or grouped data that a fit can afford.

Groups are independent, so a fit's work is the number of entries in their covariances. When there
are too many, every group gives the same share of its points, and so keeps its weight in the fit.
The choice depends on the data alone: not on the order of the rows, nor on what groups are called.
"""

import math
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import torch

from gpvoc.arrays import Floats, Ints
from gpvoc.errors import DataError
from gpvoc.gp.data import TrainingData
from gpvoc.gp.objective import Block

# A group with more distinct points than this is cut at random into independent pieces.
BLOCK_POINTS = 1024
# A group is not thinned to fewer points than this, since single points show no correlation.
LEAST_POINTS = 16
# Small groups share a block of up to this size, to save calls to the kernel.
PACKED_POINTS = 64
# If the groups would need more blocks than this, only a sample of them is used.
MAX_BLOCKS = 128


def group_numbers(groups: Iterable[Hashable] | None, rows: Floats) -> Floats:
    """Return a number for each row's group. The groups are numbered in the order of their contents.

    Args:
        rows: `[n, k]` the data.
    """
    if groups is None:
        return np.zeros(len(rows))
    labels = groups.tolist() if hasattr(groups, "tolist") else list(groups)
    if len(labels) != len(rows):
        raise DataError(
            f"groups has {len(labels)} labels; expected {len(rows)}, one a row of features."
        )
    members: dict[Hashable, list[int]] = {}
    for row in np.lexsort(rows.T).tolist():
        if (label := labels[row]) != label:
            raise DataError(f"groups has {label} in row {row}; expected a label.")
        members.setdefault(label, []).append(row)
    numbers = np.empty(len(rows))
    for number, own in enumerate(sorted(members.values(), key=lambda own: rows[own].tobytes())):
        numbers[own] = number
    return numbers


def shuffled_groups(numbers: Floats) -> list[Ints]:
    """Return the rows of each group in a random order, given the rows' sorted group numbers.

    The groups come in a random order too, in which large ones tend to be early (Efraimidis and
    Spirakis, 2006). So the first few are a fair sample of the points.
    """
    rng = np.random.default_rng(0)
    in_order = np.split(np.arange(len(numbers)), np.flatnonzero(np.diff(numbers)) + 1)
    groups = [rng.permutation(rows) for rows in in_order]
    waits = rng.exponential([1 / len(rows) for rows in groups])
    return [groups[index] for index in np.argsort(waits)]


def pieces_of(group: Ints) -> list[Ints]:
    """Return the rows of a group in pieces whose covariance is small enough to factor."""
    return np.array_split(group, math.ceil(len(group) / BLOCK_POINTS))


def affordable_blocks(data: TrainingData, groups: Sequence[Ints], work: float) -> list[Block]:
    """Return a sample of all groups, whose covariances have about `work` entries in all."""
    whole_work = sum(len(group) ** 2 for group in groups)
    packs: list[list[Ints]] = []
    shared: list[Ints] = []  # Small pieces join this pack until it is full.
    for group in groups:
        allowance = max(work * (len(group) ** 2 / whole_work), LEAST_POINTS**2)
        for piece in _thinned(group, allowance):
            if len(piece) > PACKED_POINTS // 2:
                packs.append([piece])
            elif shared and sum(map(len, shared)) + len(piece) <= PACKED_POINTS:
                shared.append(piece)
            else:
                shared = [piece]
                packs.append(shared)
        if len(packs) > MAX_BLOCKS:
            break
    return [_block(data, pack) for pack in packs[:MAX_BLOCKS]]


def _thinned(group: Ints, work: float) -> list[Ints]:
    """Return pieces of a group whose covariances have at most `work` entries in all."""
    kept = []
    for piece in pieces_of(group):
        if work >= 4:
            kept.append(piece[: int(work**0.5)])
            work -= len(kept[-1]) ** 2
    return kept


def _block(data: TrainingData, pieces: Sequence[Ints]) -> Block:
    labels = np.repeat(np.arange(len(pieces)), [len(piece) for piece in pieces])
    same_group = torch.from_numpy(labels[:, None] == labels) if len(pieces) > 1 else None
    return Block(data.at(np.concatenate(pieces)), same_group)
