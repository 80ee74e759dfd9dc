"""The paper's value of computation, when a leaf can be measured in several ways.

A cheap measurement of a leaf is one more normal variable, which is correlated with the leaves but
has no part in the root's value. So it joins the tree as a leaf that no edge leads to, and every
formula for the VOC holds as it is. Its value for cost is then

    max over n of VOC(n measurements) / (n cost),

since one noisy measurement may be of almost no value where several are (Frazier and Powell, 2010).
"""

from typing import Literal

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.tree.backup import CHANCE, Tree
from gpvoc.core.voc import phi, psi
from gpvoc.core.voc.clark import linearise
from gpvoc.core.voc.lines import flat_lines, log_rises
from gpvoc.core.voc.shortlist import DenseView

REPEATS = (1, 4, 16)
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
    """Return the log of the value for cost of measuring each of a view's `[m]` leaves."""
    repeats = REPEATS if view.noise.any() else REPEATS[:1]
    log_costs = np.log(np.outer(repeats, costs))
    gains = np.array([view.gains(count) for count in repeats])
    if value == "phi":
        logs = [phi.log_voc(view.tree, view.means, view.covariance, gain) for gain in gains]
        return (logs - log_costs).max(axis=0)
    values, covariances = linearise(view.tree, view.means, view.covariance)
    linear = [log_rises(*flat_lines(values), covariances, gain) for gain in gains] - log_costs
    if value == "linear psi":
        return linear.max(axis=0)
    leaves = np.arange(len(costs))
    best = linear.argmax(axis=0)
    candidates = np.argsort(-linear[best, leaves])[:CANDIDATES]
    draws = psi.draw_leaves(view.means, view.covariance, rng, DRAWS)
    errors = psi.antithetic_normals(rng, 1, DRAWS)[0]
    moments = view.means, view.covariance, gains[best, leaves]
    logs = np.full(len(costs), -np.inf)
    logs[candidates] = psi.log_voc(view.tree, draws, *moments, errors, candidates)
    return logs - log_costs[best, leaves]
