"""Regression trees on yes-or-no questions (Breiman et al., 1984).

Each fit of the critic grows one for every feature, and scikit-learn's are too slow for that.
"""

from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.compiling import compiled, in_place

MOST_NODES = 63
PENALTY = 3.0  # a split must gain so many variances, times the logarithm of the number of questions
SHRINKAGE = 1.0  # a node's value counts its parent's as a sample of this weight
MOST_EDGES, QUESTIONS = 7, 64  # for one column; and in all, unless there are more columns


class RegressionTree(NamedTuple):
    """A regression tree, as `[nodes]` arrays.

    A leaf's question is -1. "No" leads to `child`, and "yes" to the node after that.
    """

    question: Ints
    child: Ints
    value: Floats

    @classmethod
    def grown(cls, answers: Mask, rows: Ints, targets: Floats) -> "RegressionTree":
        """Grow a tree breadth first. Each sample has one row of `[rows, questions]` answers."""
        penalty = PENALTY * np.log(2 + answers.shape[1])
        moments = [np.bincount(rows, targets**power, len(answers)) for power in range(3)]
        return cls(*_grow(answers.view(np.uint8), np.column_stack(moments), penalty))

    def __call__(self, first: Mask, rest: Mask) -> Floats:
        """Return `[len(rest), len(first)]` predictions, for each pair of the two's answers."""
        return _predict(*self, first, rest)


def thresholded(x: Floats) -> Mask:
    """Return whether each column lies above a few even, distinct edges in its range."""
    count = int(np.clip(QUESTIONS // max(x.shape[1], 1), 1, MOST_EDGES))
    above = x[:, None] > np.linspace(x.min(axis=0), x.max(axis=0), count + 2)[1:-1]
    return np.ascontiguousarray(above[:, np.diff(above.sum(axis=0), axis=0, prepend=0) != 0])


@compiled
def _grow(answers: Mask, moments: Floats, penalty: float) -> tuple[Ints, Ints, Floats]:
    question, child = np.full(MOST_NODES, -1), np.full(MOST_NODES, -1)
    starts, ends = np.full(MOST_NODES, 0), np.full(MOST_NODES, len(answers))
    value, rows = np.zeros(MOST_NODES), np.arange(len(answers))
    sums = np.zeros((MOST_NODES, 2, answers.shape[1] + 2))
    _add_up(sums[0], rows, answers, moments)
    value[0] = sums[0, 1, -1] / sums[0, 0, -1]
    rounding = 1e-9 * sums[0, 1, -2]
    node, no = 0, 1
    while node < no < MOST_NODES:
        question[node] = _best_question(sums[node], penalty, rounding)
        if question[node] >= 0:
            start = starts[node]
            end = ends[node]
            yes = no + 1
            middle = start + _partition(rows[start:end], answers, question[node])
            starts[no], ends[no], starts[yes], ends[yes] = start, middle, middle, end
            small, large = (no, yes) if 2 * middle < start + end else (yes, no)
            _add_up(sums[small], rows[starts[small] : ends[small]], answers, moments)
            for i in range(2):  # the larger child has what is left
                for q in range(sums.shape[2]):
                    sums[large, i, q] = sums[node, i, q] - sums[small, i, q]
            for new in (no, yes):
                total = sums[new, 1, -1] + SHRINKAGE * value[node]
                value[new] = total / (sums[new, 0, -1] + SHRINKAGE)
            child[node] = no
            no += 2
        node += 1
    return question, child, value


@in_place
def _add_up(sums: Floats, rows: Ints, answers: Mask, moments: Floats) -> None:
    """Add up the count and the total target of each question's "yes", and last of all rows.

    The targets' squares are in the last place but one.
    """
    counts, totals = sums[0], sums[1]
    for row in rows:
        weight = moments[row, 0]
        weighted = moments[row, 1]
        yes = answers[row]
        for q in range(len(yes)):
            counts[q] += weight * yes[q]
            totals[q] += weighted * yes[q]
        counts[-1] += weight
        totals[-1] += weighted
        totals[-2] += moments[row, 2]


@in_place
def _best_question(sums: Floats, penalty: float, rounding: float) -> int:
    """Return the question that most lowers the squared error, or -1 if that may be chance."""
    weight, mean = sums[0, -1], sums[1, -1] / sums[0, -1]
    best, top = -1, penalty * (sums[1, -2] - weight * mean**2) / (weight + penalty) + rounding
    for q in range(sums.shape[1] - 2):
        yes = sums[0, q]
        if 1e-6 < yes < weight - 1e-6:
            gain = (sums[1, q] - yes * mean) ** 2 / (yes - yes**2 / weight)
            if gain > top:
                best, top = q, gain
    return best


@in_place
def _partition(rows: Ints, answers: Mask, question: int) -> int:
    """Put the rows that answer "no" first, and count them."""
    count = 0
    for i in range(len(rows)):
        row = rows[i]
        rows[i], rows[count] = rows[count], row
        count += not answers[row, question]  # no branch, since the answers are unpredictable
    return count


@compiled
def _predict(question: Ints, child: Ints, value: Floats, first: Mask, rest: Mask) -> Floats:
    found, width = np.empty((len(rest), len(first))), first.shape[1]
    for j in range(len(rest)):
        for i in range(len(first)):
            node = 0
            while question[node] >= 0:
                q = question[node]
                node = child[node] + (first[i, q] if q < width else rest[j, q - width])
            found[j, i] = value[node]
    return found
