"""The value of a preview, when a result is one number.

The gain g of `value.py` is an expected improvement. But beating the best result so far gains
nothing if a later result beats that in turn. So the improvement is taken over a *bar*, which is
the best result that the search can expect to end with:

1. For a given bar, rank all designs' plans by their value for cost.
2. Take them in turn until the money left is used up, and add up their chances of passing the bar.
3. Raise or lower the bar until that sum is 1.

With much money the bar is high, and long shots are previewed. As the money runs out, it sinks to
the best result so far, and the designs that have previewed well are measured in full.
"""

import numpy as np
import scipy  # whose parts load on first use
from scipy.special import ndtr

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.extensions.designs.fidelities.prospects import JointBelief, Moves, Prospects, Values
from gpvoc.extensions.designs.improvement import OneOutcome
from gpvoc.extensions.designs.model.payoffs import PayoffModel
from gpvoc.extensions.designs.outcomes.hypervolume import normal_excess
from gpvoc.problem.fidelities import FULL

# The nodes and the weights of the quadrature over the standard score of a preview's result.
SCORES = np.linspace(-4, 4, 25)
CHANCES = scipy.special.softmax(-(SCORES**2) / 2)
# The bar is sought up to so many prior standard deviations above the best result.
HIGHEST_BAR = 6.0
# The steps of the bisection that finds it.
HALVINGS = 5
# The only measured design has no rival, so it is taken to lead by so many of its own moves.
UNRIVALLED = 6.0


class OneOutcomeProspects(Prospects):
    """The values for cost by expected improvement. The `means` of its `Moves` are margins."""

    def __init__(
        self, candidates: OneOutcome, payoffs: PayoffModel, leaves: Ints, costs: Floats
    ) -> None:
        belief = JointBelief(
            payoffs, candidates.points[leaves], candidates.numbers[leaves], len(costs)
        )
        super().__init__(leaves, costs, [belief])
        self._belief = belief
        self._candidates = candidates
        self.unit = float(belief.deviations.mean())

    def values(self) -> Values:
        return self._values(self._margins())

    def values_within(self, horizon: float, offered: Mask) -> Values:
        """Return the values of passing the bar.

        Chains disagree on the scale while full results are few, so each has its own units and bar.
        """
        deviations = self._belief.deviations
        means, direct, preview, rest = self._margins()
        by_fidelity = deviations[:, None]
        moves = Moves(
            means / deviations, direct / deviations, preview / by_fidelity, rest / by_fidelity
        )
        bars = np.zeros(deviations.shape)
        for halving in range(1, HALVINGS + 1):
            higher = bars + HIGHEST_BAR / 2**halving
            passes = self._passes(moves._replace(means=moves.means - higher), horizon, offered)
            bars = np.where(passes[:, None] > 1, higher, bars)
        return self._values(moves._replace(means=moves.means - bars))

    def _margins(self) -> Moves:
        """Return by how much each design's return is ahead of the best measured one's.

        A result at that leader changes the answer only if it falls behind the second best. That is
        as likely as the reverse, so the leader is given the second's margin.
        """
        candidates = self._candidates
        offsets, weights = candidates.terms  # a return is its offset plus its weight × the payoff
        means, direct, preview, rest = self._belief.moves()
        own = weights[self._leaves]
        returns = offsets[self._leaves] + own * means
        direct = np.abs(own) * direct
        margins = returns - returns.max(axis=1, keepdims=True)
        if answers := candidates.answers:
            rivals = (offsets + weights * np.atleast_2d(candidates.belief.means))[:, answers]
            ordered = np.sort(rivals, axis=1)
            second = -UNRIVALLED * direct
            if len(answers) > 1:
                second = ordered[:, -2:-1] - ordered[:, -1:]
            is_leader = self._leaves == np.array(answers)[rivals.argmax(axis=1), None]
            margins = np.where(is_leader, second, returns - ordered[:, -1:])
        return Moves(margins, direct, own * preview, np.abs(own) * rest)

    def _values(self, moves: Moves) -> Values:
        """Return the values of a margin above 0. A plan cannot know which chain is right."""
        _, after_previews, direct = _improvements(moves)
        plans = self._plans(after_previews.mean(axis=0), CHANCES)
        return Values(plans.ratios, direct.mean(axis=0) / self._costs[FULL])

    def _passes(self, moves: Moves, horizon: float, offered: Mask) -> Floats:
        """Return for each chain how many results should pass, if the best plans get the money."""
        margins, after_previews, direct = _improvements(moves)
        plans = self._plans(after_previews, CHANCES)
        passing = (ndtr(margins / moves.rest[..., None]) * plans.follows) @ CHANCES
        full_costs = np.full(direct.shape, self._costs[FULL])
        chances = _beside(passing, ndtr(moves.means / moves.direct)) * offered
        ratios = _beside(plans.ratios, direct / full_costs) * offered
        costs = _beside(plans.costs, full_costs)
        passes = []
        for own_ratios, own_costs, own_chances in zip(ratios, costs, chances, strict=True):
            order = np.argsort(-own_ratios.max(axis=0))
            best = own_ratios.argmax(axis=0)[order], order
            spent, passed = (np.r_[0, x[best].cumsum()] for x in (own_costs, own_chances))
            passes.append(np.interp(horizon, spent, passed))
        return np.array(passes)


def _improvements(moves: Moves) -> tuple[Floats, Floats, Floats]:
    """Return the margins after each preview, the expected improvements then, and those now."""
    margins, direct, preview, rest = moves
    after = margins[:, None, :, None] + preview[..., None] * SCORES
    level = np.zeros(1)
    gains = normal_excess(after, rest[..., None], level)[..., 0]
    return after, gains, normal_excess(margins, direct, level)[..., 0]


def _beside(previews: Floats, full: Floats) -> Floats:
    return np.concatenate([previews, full[:, None]], axis=1)
