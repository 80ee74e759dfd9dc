"""Regression trees on yes-or-no questions (Breiman et al., 1984).

Take a node with n samples, whose targets have the mean m and the squared error S about it. If k of
them answer a question with "yes", and their targets sum to t, splitting on it lowers S by

    gain = (t − k·m)² / (k − k²/n).

The node is split on its best question if gain > p·S / (n + p), where p = PENALTY · log(2 + number
of questions). That is the same as gain > p·(S − gain) / n: the gain must be p times the variance
that the split leaves.

Each fit of the critic grows a tree for every feature, and scikit-learn's are too slow for that.
"""

from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.compiling import compiled, in_place

# A tree has room for five full levels of questions.
MOST_NODES = 63
# The best of q useless questions gains about 2·log(q) variances by chance, so this is above 2.
PENALTY = 3.0
# A node's value counts its parent's value as a sample of this weight, which steadies small leaves.
SHRINKAGE = 1.0
# The most thresholds that one column is compared with.
MOST_EDGES = 7
# The columns share this many thresholds among them, but each has at least one.
QUESTIONS = 64


class RegressionTree(NamedTuple):
    """A regression tree, whose root is node 0.

    Attributes:
        question: `[nodes]` the question that each node asks, or -1 for a leaf.
        child: `[nodes]` the node to which "no" leads. "Yes" leads to the node after that one.
        value: `[nodes]` the prediction at each node.
    """

    question: Ints
    child: Ints
    value: Floats

    @classmethod
    def grown(cls, answers: Mask, rows: Ints, targets: Floats) -> "RegressionTree":
        """Return the tree for some samples, grown breadth first.

        Args:
            answers: `[rows, questions]`. Several samples may share one row.
            rows: `[n]` each sample's row of answers.
            targets: `[n]` each sample's target.
        """
        penalty = PENALTY * np.log(2 + answers.shape[1])
        moments = [np.bincount(rows, targets**power, len(answers)) for power in range(3)]
        return cls(*_grow(answers.view(np.uint8), np.column_stack(moments), penalty))

    def __call__(self, first: Mask, rest: Mask) -> Floats:
        """Return the `[len(rest), len(first)]` predictions for all combinations of two tables.

        A row of `first` answers the first questions, which are about a state. A row of `rest`
        answers the others, which are about an action.
        """
        return _predict(*self, first, rest)


def thresholded(x: Floats) -> Mask:
    """Return `[rows, questions]` whether each column of `x` exceeds each of a few thresholds.

    The thresholds are evenly spaced within the column's range. One that parts the rows in the same
    way as the threshold below it is left out.
    """
    count = int(np.clip(QUESTIONS // max(x.shape[1], 1), 1, MOST_EDGES))
    above = x[:, None] > np.linspace(x.min(axis=0), x.max(axis=0), count + 2)[1:-1]
    return np.ascontiguousarray(above[:, np.diff(above.sum(axis=0), axis=0, prepend=0) != 0])


@compiled
def _grow(answers: Mask, moments: Floats, penalty: float) -> tuple[Ints, Ints, Floats]:
    """Return the arrays of a `RegressionTree`.

    The rows are reordered as the tree grows, so that a node has `rows[starts[node]:ends[node]]`.

    Args:
        moments: `[rows, 3]` the number of samples in each row, the sum of their targets, and the
            sum of their squares.
    """
    question = np.full(MOST_NODES, -1)
    child = np.full(MOST_NODES, -1)
    starts = np.full(MOST_NODES, 0)
    ends = np.full(MOST_NODES, len(answers))
    value = np.zeros(MOST_NODES)
    rows = np.arange(len(answers))
    sums = np.zeros((MOST_NODES, 2, answers.shape[1] + 2))
    _add_up(sums[0], rows, answers, moments)
    value[0] = sums[0, 1, -1] / sums[0, 0, -1]
    rounding = 1e-9 * sums[0, 1, -2]
    node = 0
    no = 1  # the first free node, which becomes the next split's child for "no"
    while node < no < MOST_NODES:
        question[node] = _best_question(sums[node], penalty, rounding)
        if question[node] >= 0:
            start = starts[node]
            end = ends[node]
            yes = no + 1
            middle = start + _partition(rows[start:end], answers, question[node])
            starts[no], ends[no] = start, middle
            starts[yes], ends[yes] = middle, end
            # Only the smaller child's rows are added up. The larger has what is left of the sums.
            small, large = (no, yes) if 2 * middle < start + end else (yes, no)
            _add_up(sums[small], rows[starts[small] : ends[small]], answers, moments)
            for i in range(2):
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
    """Add some rows to a node's `[2, questions + 2]` sums.

    Column q has the number of samples that answer question q with "yes", and below it the sum of
    their targets. The last column has the same for all samples. `sums[1, -2]` is the sum of all
    squared targets.
    """
    counts = sums[0]
    totals = sums[1]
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
    """Return the question of the greatest gain, or -1 if no gain is enough for a split.

    Args:
        sums: The node's sums, as `_add_up` lays them out.
        rounding: A gain that is too small to be told from rounding errors.
    """
    weight = sums[0, -1]
    mean = sums[1, -1] / sums[0, -1]
    best = -1
    top = penalty * (sums[1, -2] - weight * mean**2) / (weight + penalty) + rounding
    for q in range(sums.shape[1] - 2):
        yes = sums[0, q]
        if 1e-6 < yes < weight - 1e-6:
            gain = (sums[1, q] - yes * mean) ** 2 / (yes - yes**2 / weight)
            if gain > top:
                best = q
                top = gain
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
    found = np.empty((len(rest), len(first)))
    width = first.shape[1]
    for j in range(len(rest)):
        for i in range(len(first)):
            node = 0
            while question[node] >= 0:
                q = question[node]
                node = child[node] + (first[i, q] if q < width else rest[j, q - width])
            found[j, i] = value[node]
    return found
