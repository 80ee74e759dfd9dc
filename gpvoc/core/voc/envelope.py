"""The root's value as an exact piecewise-linear function of one standard normal variable.

Each leaf's value is a line in z. A node's function is the maximum, the minimum or the sum of its
edges' functions, and is found by merging them from left to right, as in a merge sort.

To avoid allocation in compiled code, all functions are stored in two arrays:

- The *pool* has a row for each linear piece: the z at which it starts, its intercept and its slope.
- A *run* is one function. It names a range of rows in the pool, with a scale and a shift that are
  still to be applied to them. So an edge can add its reward and discount without copying pieces.
"""

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.compiling import compiled, in_place, inlined
from gpvoc.core.tree.backup import CHANCE, Tree, edge_line
from gpvoc.core.voc.lines import PARALLEL

# These are the columns of the pool.
START, INTERCEPT, SLOPE = range(3)
# These are the columns of `runs`.
BEGIN, END, SCALE, SHIFT = range(4)
# A piece that is narrower than this, relative to 1 + |z|, comes from rounding and is dropped.
SLIVER = 1e-10


@compiled
def workspace(tree: Tree) -> tuple[Floats, Floats]:
    """Return a pool and runs for `envelope`, to be reused from one call to the next."""
    return np.empty((16 * len(tree.kind), 3)), np.empty((len(tree.kind) + len(tree.child), 4))


@compiled
def envelope(
    tree: Tree, means: Floats, slopes: Floats, reach: float, pool: Floats, runs: Floats
) -> tuple[Floats, Floats]:
    """Back up the leaves' lines `means + slopes * z`, for z within `reach` of 0.

    Returns:
        The root's pieces, `[k, 3]` from left to right, and the pool, which may have grown.
    """
    while not _fill(tree, means, slopes, reach, pool, runs):
        pool = np.empty((2 * len(pool), 3))
    return pool[: _extract(pool, runs[len(tree.kind) - 1], reach)], pool


@in_place
def _extract(pool: Floats, run: Floats, reach: float) -> int:
    """Move a run to the start of the pool with its scale and shift applied, and return its length.

    Where lines tie, rounding can leave a sliver of the wrong one; slivers are dropped.
    """
    count = 0
    end = int(run[END])
    for row in range(int(run[BEGIN]), end):
        start = pool[row, START]
        stop = pool[row + 1, START] if row + 1 < end else reach
        if stop - start > SLIVER * (1 + abs(stop)):
            intercept = run[SHIFT] + run[SCALE] * pool[row, INTERCEPT]
            _set_piece(pool, count, start, intercept, run[SCALE] * pool[row, SLOPE])
            count += 1
    return count


@in_place
def _fill(
    tree: Tree, means: Floats, slopes: Floats, reach: float, pool: Floats, runs: Floats
) -> bool:
    """Compute every node's run. Return False if the pool is too small.

    The first rows of `runs` belong to the nodes. Those from `queue` on hold the edges of the node
    that is being merged. In the pool, `top` is the first row that is free.
    """
    m = tree.num_leaves
    queue = len(tree.kind)
    for node in range(m + 1):
        intercept = means[node] if node < m else 0.0
        slope = slopes[node] if node < m else 0.0
        _set_piece(pool, node, -reach, intercept, slope)
        _set_run(runs, node, node, node + 1, 1.0, 0.0)
    top = m + 1
    for node in range(m + 1, queue):
        count = tree.first[node + 1] - tree.first[node]
        for k in range(count):
            edge = tree.first[node] + k
            child = tree.child[edge]
            shift, scale = edge_line(tree, edge)
            shift += scale * runs[child, SHIFT]
            begin = runs[child, BEGIN]
            end = runs[child, END]
            _set_run(runs, queue + k, begin, end, scale * runs[child, SCALE], shift)
        stride = 1
        # Merging the edges pairwise, in rounds, takes O(n log n) for a node with n pieces.
        while stride < count:
            for left in range(queue, queue + count - stride, 2 * stride):
                right = left + stride
                pieces = runs[left, END] - runs[left, BEGIN] + runs[right, END] - runs[right, BEGIN]
                if top + 2 * pieces > len(pool):
                    return False
                end = _merge(tree.kind[node], pool, runs, left, right, reach, top)
                _set_run(runs, left, top, end, 1.0, 0.0)
                top = end
            stride *= 2
        for column in range(4):
            runs[node, column] = runs[queue, column]
    return True


@inlined
def _merge(
    kind: int, pool: Floats, runs: Floats, one: int, two: int, reach: float, top: int
) -> int:
    """Write the sum, maximum or minimum of two runs from row `top` on, and return the end.

    Each pass of the loop covers an interval from `left` to `right` on which both runs are straight,
    as the lines a1 + b1 z and a2 + b2 z. Those cross at most once.
    """
    i = int(runs[one, BEGIN])
    i_end = runs[one, END]
    j = int(runs[two, BEGIN])
    j_end = runs[two, END]
    end = top
    left = -reach
    while left < reach:
        a1 = runs[one, SHIFT] + runs[one, SCALE] * pool[i, INTERCEPT]
        a2 = runs[two, SHIFT] + runs[two, SCALE] * pool[j, INTERCEPT]
        b1 = runs[one, SCALE] * pool[i, SLOPE]
        b2 = runs[two, SCALE] * pool[j, SLOPE]
        next_i = pool[i + 1, START] if i + 1 < i_end else reach
        next_j = pool[j + 1, START] if j + 1 < j_end else reach
        right = min(next_i, next_j)

        # Line 1 is to hold up to `cross`, and line 2 after it.
        cross = right
        if kind == CHANCE:
            a1 = a1 + a2
            b1 = b1 + b2
        elif abs(b1 - b2) <= PARALLEL * (abs(b1) + abs(b2)):
            cross = right if kind * (a1 - a2) >= 0 else left
        else:
            cross = (a2 - a1) / (b1 - b2)
            if kind * (b1 - b2) > 0:
                a1, b1, a2, b2 = a2, b2, a1, b1
        if cross > left and (end == top or pool[end - 1, SLOPE] != b1):
            _set_piece(pool, end, left, a1, b1)
            end += 1
        if cross < right and (end == top or pool[end - 1, SLOPE] != b2):
            _set_piece(pool, end, max(left, cross), a2, b2)
            end += 1

        i += next_i == right
        j += next_j == right
        left = right
    return end


@inlined
def _set_piece(pool: Floats, row: int, start: float, intercept: float, slope: float) -> None:
    pool[row, START] = start
    pool[row, INTERCEPT] = intercept
    pool[row, SLOPE] = slope


@inlined
def _set_run(runs: Floats, row: int, begin: float, end: float, scale: float, shift: float) -> None:
    runs[row, BEGIN] = begin
    runs[row, END] = end
    runs[row, SCALE] = scale
    runs[row, SHIFT] = shift
