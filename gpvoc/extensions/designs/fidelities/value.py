"""The value for cost of a preview.

Let z be the standard score of a preview's result, and g(z) the gain that is then expected of
measuring the same design in full. A *plan* is to preview it for the cost c, and to measure it for
the cost C if z lies in some set A. The preview is worth the best plan's

    E[g(z) 1(z in A)] / (c + C P(z in A)).

The best A holds the z of highest gain, so one sort finds it. A full result without a preview is
worth E[g(z)] / C. These are the two ways to open one of Pandora's boxes (Weitzman, 1979).
"""

from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Mask


class Plans(NamedTuple):
    """The best plan for each of some previews.

    Attributes:
        ratios: `[...]` the expected gain over the expected cost.
        costs: `[...]` that cost.
        follows: `[..., s]` the results after which the design is measured in full.
    """

    ratios: Floats
    costs: Floats
    follows: Mask


def best_plans(gains: Floats, chances: Floats, cheap_costs: Floats, full_cost: float) -> Plans:
    """Return the plans of highest gain for their cost.

    Args:
        gains: `[..., k, m, s]` for m designs at k fidelities, after each of s results.
        chances: `[s]` the probabilities of those results.
        cheap_costs: `[k]`.
    """
    order = np.argsort(-gains, axis=-1)
    ordered = np.take_along_axis(gains, order, -1)
    costs = cheap_costs[:, None, None] + full_cost * chances[order].cumsum(-1)
    ratios = (ordered * chances[order]).cumsum(-1) / costs
    best = ratios.argmax(-1)[..., None]
    least, ratio, cost = (np.take_along_axis(x, best, -1) for x in (ordered, ratios, costs))
    return Plans(ratio[..., 0], cost[..., 0], gains >= least)
