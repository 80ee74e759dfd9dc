"""The paper's value of computation, when a leaf can be measured in several ways.

A cheap measurement of a leaf is one more normal variable, which is correlated with the leaves but
has no part in the root's value. So it joins the tree as a leaf that no edge leads to, and every
formula for the VOC holds as it is.

Dividing one measurement's VOC by its cost c is not enough. Behind chance, one result moves the root
so little that its VOC is far out in a normal tail, where several results are worth much more than
the sum of each (Frazier and Powell, 2010). That would always favour the costly fidelity. So a cheap
measurement is also valued as one of the n = C / c that the full cost C would buy. If those are
about as telling and independent, they move the means √n times as far. With the slopes s of the
means in the result's standard score, the value for cost is

    max(VOC(s) / c, VOC(√n s) / C).
"""

from typing import Literal

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.tree.backup import CHANCE, Tree
from gpvoc.core.voc import phi, psi
from gpvoc.core.voc.clark import linearise
from gpvoc.core.voc.lines import flat_lines, log_rises
from gpvoc.core.voc.shortlist import DenseView

# VOC-ψ is sampled for so many of the likeliest measurements, from so many draws.
CANDIDATES, DRAWS = 8, 64

ValueFunction = Literal["phi", "psi", "linear psi"]


def with_loose_leaves(tree: Tree, count: int) -> Tree:
    """Return the tree with so many more leaves after its own, which no edge leads to."""
    return tree._replace(
        num_leaves=tree.num_leaves + count,
        kind=np.concatenate([np.full(count, CHANCE), tree.kind]),
        first=np.concatenate([np.zeros(count, np.int64), tree.first]),
        child=np.where(tree.child < tree.num_leaves, tree.child, tree.child + count),
    )


def log_voc_per_cost(
    view: DenseView, costs: Floats, value: ValueFunction, rng: np.random.Generator
) -> Floats:
    """Return the log of the value for cost of measuring each of a view's `[m]` leaves.

    VOC-ψ is sampled only for the best few by the linear one, which also settles their fidelity.

    Args:
        costs: `[m]`, of which the first is the full cost.
    """
    tree, means, covariance, *_ = view
    gain = view.gains()
    counts = np.array([np.ones(len(costs)), (costs[0] / costs).clip(min=1)])
    if value == "phi":
        logs = [phi.log_voc(tree, means, covariance, gain * np.sqrt(n)) for n in counts]
    else:
        values, covariances = linearise(tree, means, covariance)
        logs = [log_rises(*flat_lines(values), covariances, gain * np.sqrt(n)) for n in counts]
    per_cost = (logs - np.log(counts * costs)).max(axis=0)
    if value != "psi":
        return per_cost
    order = np.argsort(-per_cost)
    candidates = order[costs[order] == costs[order[0]]][:CANDIDATES]
    draws = psi.draw_leaves(means, covariance, rng, DRAWS)
    errors = psi.antithetic_normals(rng, 1, DRAWS)[0]
    sampled = np.full(len(costs), -np.inf)
    sampled[candidates] = psi.log_voc(tree, draws, means, covariance, gain, errors, candidates)
    return sampled - np.log(costs)
