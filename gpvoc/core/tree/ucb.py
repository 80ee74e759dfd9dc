"""The statistics of a tree's edges, and the choice of UCB1 among them (Auer et al., 2002).

At a node with N results in all, UCB1 takes the edge with the highest

    sign mean + exploration √(2 log N / n),

where `mean` is the edge's average return, and `sign` is -1 if the player to move minimises. The
count n includes the edge's pending trials, so that the trials of a batch spread out.
"""

import math

import numpy as np
import torch

from gpvoc.arrays import Floats, Ints
from gpvoc.compiling import compiled

# Columns of the statistics. SQUARES is the sum of squared deviations from MEAN, and CLOSED marks
# an action that descents are to leave out.
COUNT, MEAN, SQUARES, PENDING, CLOSED = range(5)


class EdgeTable:
    """A row of statistics for each edge of a tree.

    Attributes:
        statistics: `[edges, 5]` tensor; `table` is a NumPy view of it.
    """

    def __init__(self) -> None:
        self.statistics = torch.zeros(256, 5, dtype=torch.float64, device="cpu")
        self.table: Floats = self.statistics.numpy()
        self._size = 0

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.table = self.statistics.numpy()  # Pickling makes the view a separate copy.

    def add_edges(self, count: int) -> int:
        """Add `count` consecutive edges, and return the number of the first."""
        self._size += count
        while self._size > len(self.table):
            self.statistics = torch.cat([self.statistics, torch.zeros_like(self.statistics)])
            self.table = self.statistics.numpy()
        return self._size - count


@compiled
def select(
    table: Floats, node: int, width: int, sign: int, exploration: float, uniform: float
) -> int:
    """Return the choice of UCB1 among a node's open edges, counting pending visits.

    Ties, which include all untried edges, go to the first one on from `uniform * width`.
    """
    visits = 0.0
    total = 0.0
    for edge in range(node, node + width):
        visits += table[edge, COUNT]
        total += table[edge, COUNT] * table[edge, MEAN]
    bonus = exploration * math.sqrt(2 * math.log(max(visits, 2.0)))
    best = 0
    best_score = -np.inf
    for turn in range(width):
        choice = (int(uniform * width) + turn) % width
        edge = node + choice
        if table[edge, CLOSED]:
            continue
        tried = table[edge, COUNT] + table[edge, PENDING]
        if tried == 0:
            return choice
        mean = table[edge, MEAN] if table[edge, COUNT] else total / max(visits, 1.0)
        score = sign * mean + bonus / math.sqrt(tried)
        if score > best_score:
            best = choice
            best_score = score
    return best


def select_batch(
    statistics: torch.Tensor,
    nodes: torch.Tensor,
    widths: torch.Tensor,
    signs: torch.Tensor,
    exploration: float,
    uniform: torch.Tensor,
) -> torch.Tensor:
    """Apply `select` to `[b]` descents at once, each aware of those before it at the same node.

    An edge's score falls with every visit, so the k-th descent to reach a node takes the k-th best
    pair of an edge and a number of extra visits.
    """
    # A descent's rank is the number of earlier descents at its node. All descents at a node break
    # ties by the random number of the first of them.
    same = nodes[:, None] == nodes
    rank = same.tril(-1).sum(1)
    start = (uniform[same.int().argmax(1)] * widths).long()
    turns = torch.arange(int(widths.max()), device="cpu")
    choices = (start[:, None] + turns) % widths[:, None]
    padding = turns >= widths[:, None]
    count, mean, _, pending, closed = statistics[nodes[:, None] + choices].unbind(-1)  # [b, width]

    count = count.masked_fill(padding, 0)
    visits = count.sum(1, keepdim=True)
    mean = mean.where(count > 0, (count * mean).sum(1, keepdim=True) / visits.clamp(min=1))
    bonus = exploration * (2 * visits.clamp(min=2).log()).sqrt()
    extra = torch.arange(int(rank.max()) + 1, device="cpu")
    tried = (count + pending)[..., None] + extra  # [b, width, extra]
    score = (signs[:, None] * mean)[..., None] + bonus[..., None] / tried.sqrt()
    score = score.masked_fill(tried == 0, math.inf)
    score = score.masked_fill((padding | (closed > 0))[..., None], -math.inf)
    order = score.flatten(1).argsort(dim=1, descending=True, stable=True)
    return choices.gather(1, order.gather(1, rank[:, None]) // len(extra))[:, 0]


@compiled
def add_returns(table: Floats, edges: Ints, returns: Floats) -> None:
    """Credit a return to each of some edges, by Welford's update."""
    for step in range(len(edges)):
        row = table[edges[step]]
        surprise = returns[step] - row[MEAN]
        row[COUNT] += 1
        row[MEAN] += surprise / row[COUNT]
        row[SQUARES] += surprise * (returns[step] - row[MEAN])


@compiled
def add_pending(table: Floats, edges: Ints, count: int) -> None:
    """Add `count` pending visits to each of some edges. A negative count releases them."""
    for edge in edges:
        table[edge, PENDING] += count
