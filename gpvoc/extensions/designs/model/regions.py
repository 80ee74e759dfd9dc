"""Doubt about the places that the GP has not seen.

A search spends most of its results near its leader. The GP learns from those that values change
smoothly and little, and is then sure of places far from any result. So its forecast for such a
place is only believed with probability 1 - δ. Otherwise a surprise is possible, and its expected
gain is added to the value of computation that the GP gives a design. A search therefore looks
elsewhere once refining its leader gains less than that.

Regions. The designs that have been tried fall into R regions of radius w. If the GP is wrong, an
unseen region is exchangeable with those, and so is the best with probability 1 / (R + 1). The
excesses of the best regions over a high threshold are about exponential (Pickands, 1975), and an
exponential has no memory. So a new record is expected to beat the old one by their mean excess:

    gain(x) = δ · novelty(x) · mean excess / (R + 1)
    novelty(x) = 1 - exp(-(distance from x to the nearest design that was tried / w)²)

Branches. In a conditional space, the options of a parent choice open different further choices.
One branch's results may say little of another's, all the more since the GP imputes an inactive
choice at the middle of its range. If the GP is wrong, a branch has values of its own, spread evenly
over the width from the average region to the best. After r of its regions, one more is expected to
raise its record by width · s(r), with s(r) = 1 / ((r + 1) (r + 2)). The first term has covered the
most explored branch, which has had r* regions. So a design in any other gains a further

    δ · novelty(x)² · width · (s(r) - s(r*)).

Novelty is squared there since a small branch has few regions even when all of it has been seen.

The same doubt lowers the probability of being best that a decision claims. If the GP is wrong, the
best design lies in unseen space with the probability of that space's share.
"""

from collections.abc import Callable, Sequence

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.compiling import compiled
from gpvoc.gp.columns import Columns

# δ. More finds hidden peaks sooner, and leaves fewer results for refining a plain one.
DOUBT = 0.1
# w, as a share of each number's range. Designs that differ in a category never share a region.
RADIUS = 0.25
FAR = 1e3  # radii between two categories
TOP_SHARE = 0.25  # of the regions, which lie above the threshold of the excesses
# Whoever pays `cost` for a result expects a good region to be worth many results. That is all
# there is to go by while every result has missed the good regions, and they all look alike.
# This floor falls with each design that is tried, and keeps no search going past its 14th.
EXCESS_IN_COSTS = 150

# Gives `[k, parents]` labels for `[k, columns]` points: the branch that each takes at each parent.
Branches = Callable[[Floats], Ints]


class Regions:
    """The regions and branches that have been tried, and how far some candidates lie from them.

    Args:
        candidates: `[m, columns]` points.
        tried: `[n, columns]` the points of the designs that have been handed out.
        branches: Tells the branches apart, if the space has any.
    """

    def __init__(
        self, columns: Columns, candidates: Floats, tried: Floats, branches: Branches | None
    ) -> None:
        self._candidates = _in_radii(columns, candidates)
        tried_in_radii = _in_radii(columns, tried)
        self._region_of = _regions(tried_in_radii)
        self._count = int(self._region_of.max(initial=-1)) + 1
        self._squared_distances = _nearest(self._candidates, tried_in_radii)
        labels = np.zeros((len(candidates) + len(tried), 0), np.int64)
        if branches:
            labels = branches(np.vstack([candidates, tried]))
        self._branches = labels[: len(candidates)]
        founders = len(candidates) + np.unique(self._region_of, return_index=True)[1]
        # For each candidate and parent, the regions that have been tried in the candidate's branch.
        self._in_branch = (self._branches[:, None] == labels[founders]).sum(axis=1)

    @property
    def novelty(self) -> Floats:
        """`[m]` from 0 for a design that has been tried to 1 for one far from all of those."""
        return -np.expm1(-self._squared_distances)

    def visit(self, candidate: int) -> None:
        """Count a candidate as tried, since a trial of it is about to be handed out."""
        if self._squared_distances[candidate] >= 1:
            self._count += 1
            self._in_branch += self._branches == self._branches[candidate]
        distances = _nearest(self._candidates, self._candidates[candidate : candidate + 1])
        self._squared_distances = np.minimum(self._squared_distances, distances)

    def gains(self, merits: Sequence[Floats], cost: float) -> Floats:
        """Return the `[m]` gains that are expected from surprises.

        Args:
            merits: For each objective, the `[n]` estimated values of the tried designs, signed so
                that more is better, or NaN. A gain in several objectives is a volume, so their
                excesses and widths are multiplied.
            cost: The price of a result, or 0. It sets a floor under the gain of a new region.
        """
        excess = 1.0
        width = 1.0
        for own in merits:
            bests = self._bests(own)
            if not len(bests):
                return np.zeros(len(self._candidates))
            excess *= mean_excess(bests)
            width *= bests[0] - bests.mean()
        floor = EXCESS_IN_COSTS * cost / (len(self._region_of) + 1)
        of_regions = self.novelty * max(excess / (self._count + 1), floor)
        # These are s(r) at each parent, and then the largest s(r) - s(r*) over the parents.
        rises = 1 / ((self._in_branch + 1) * (self._in_branch + 2))
        extra_rises = (rises - rises.min(axis=0)).max(axis=1, initial=0)
        of_branches = self.novelty**2 * extra_rises * width
        return DOUBT * (of_regions + of_branches)

    def _bests(self, merits: Floats) -> Floats:
        """Return the best merit in each region that has one, highest first."""
        bests = np.full(self._count, np.nan)
        np.fmax.at(bests, self._region_of, merits)
        return -np.sort(-bests[~np.isnan(bests)])


def tempered(prob_best: Floats, firsts: Ints, novelty: Floats) -> Floats:
    """Return the root actions' probabilities of being best, with the chance of a surprise.

    Args:
        firsts: For some random designs, the place of the first action among the root's. It is one
            past the last place for an action that the decision does not list.
        novelty: That of each of those designs.
    """
    shares = np.bincount(firsts, novelty, len(prob_best) + 1)[:-1] / len(novelty)
    return (1 - DOUBT * shares.sum()) * prob_best + DOUBT * shares


def _in_radii(columns: Columns, points: Floats) -> Floats:
    """Return points in units in which a region has radius 1."""
    return points * np.where(columns.categorical, FAR, 1 / RADIUS)


def mean_excess(ordered: Floats) -> float:
    """Return how far the top few of some falling values lie above the next, on average."""
    top = min(max(int(TOP_SHARE * len(ordered)), 2), len(ordered) - 1)
    if top < 1:
        return 0.0
    return float(ordered[:top].mean() - ordered[top])


@compiled
def _regions(points: Floats) -> Ints:
    """Return each point's region. A point founds a new one unless it is within 1 of a founder."""
    regions = np.empty(len(points), np.int64)
    founders = np.empty(len(points), np.int64)
    count = 0
    for i in range(len(points)):
        region = 0
        while region < count and _squared_distance(points[i], points[founders[region]], 1.0) >= 1:
            region += 1
        if region == count:
            founders[count] = i
            count += 1
        regions[i] = region
    return regions


@compiled
def _nearest(points: Floats, others: Floats) -> Floats:
    """Return each point's squared distance to the nearest other, as far as novelty can tell."""
    nearest = np.full(len(points), 40.0)  # exp(-40) is lost in rounding
    for i in range(len(points)):
        for j in range(len(others)):
            nearest[i] = min(nearest[i], _squared_distance(points[i], others[j], nearest[i]))
    return nearest


@compiled
def _squared_distance(a: Floats, b: Floats, enough: float) -> float:
    """Return the squared distance, or a part of it that has reached `enough`."""
    total = 0.0
    for column in range(len(a)):
        total += (a[column] - b[column]) ** 2
        if total >= enough:
            break
    return total
