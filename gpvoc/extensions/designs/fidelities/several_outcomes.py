"""The value of a preview, when a result is several outcomes."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy  # whose parts load on first use
from scipy.special import ndtr

from gpvoc.arrays import Floats, Ints
from gpvoc.extensions.designs.fidelities.prospects import JointBelief, Prospects, Values
from gpvoc.extensions.designs.model.outcome import OutcomeModel
from gpvoc.extensions.designs.outcomes.hypervolume import nearness_excess, normal_excess
from gpvoc.extensions.designs.outcomes.hypervolume_gain import Marginals, SeveralOutcomes
from gpvoc.problem.fidelities import FULL

# The expectation over a preview's results is taken over so many quasi-random draws.
DRAWS = 32
# They are spread so many times wider and weighted to match, since only the tails gain anything.
WIDER = 1.5


class SeveralOutcomesProspects(Prospects):
    """The gain is that in hypervolume, times the chance of meeting the bounds.

    No bar is set above the front, since a later result seldom undoes all of an earlier one's gain.
    """

    def __init__(
        self,
        candidates: SeveralOutcomes,
        outcomes: Sequence[OutcomeModel],
        leaves: Ints,
        costs: Floats,
        rng: np.random.Generator,
    ) -> None:
        known = [candidates.observations.designs[number] for number in candidates.known]
        beliefs = []
        for outcome in outcomes:
            numbers = len(outcome.observations) + np.arange(len(candidates.points))
            numbers[: len(known)] = outcome.observations.find(known)
            points = candidates.points[leaves]
            beliefs.append(JointBelief(outcome.payoffs, points, numbers[leaves], len(costs)))
        super().__init__(leaves, costs, beliefs)
        self._candidates = candidates
        uniforms = scipy.stats.qmc.Sobol(len(beliefs), seed=rng).random(DRAWS)
        self._scores = WIDER * scipy.special.ndtri(uniforms.clip(1e-6, 1 - 1e-6)).T
        self._chances = scipy.special.softmax((self._scores**2).sum(0) * (WIDER**-2 - 1) / 2)

    def values(self) -> Values:
        moves = [belief.moves() for belief in self._beliefs]
        after = [
            move.means[:, None, :, None] + move.preview[..., None] * scores
            for move, scores in zip(moves, self._scores, strict=True)
        ]
        gains = self._gains(after, [move.rest[..., None] for move in moves])
        full = self._gains([move.means for move in moves], [move.direct for move in moves])
        # A design on the front adds no volume. `HypervolumeGain` values its full repeats.
        candidates = self._candidates
        new = ~np.isin(candidates.numbers[self._leaves], candidates.members)
        plans = self._plans(gains, self._chances)
        return Values(plans.ratios * new, full * new / self._costs[FULL])

    def _gains(self, means: Sequence[Floats], steps: Sequence[Floats]) -> Floats:
        """Return the `[...]` gains, given each outcome's `[chains, ...]` means and their moves."""
        shape = means[0].shape[1:]
        within = np.ones(math.prod(shape))
        excesses = []
        for marginals, mean, step in zip(self._candidates.marginals, means, steps, strict=True):
            mean, step = (x.reshape(len(x), -1) for x in np.broadcast_arrays(mean, step))
            goal = marginals.goal
            if goal.bounded:
                within *= (ndtr((goal.high - mean) / step) - ndtr((goal.low - mean) / step)).mean(0)
            if goal.objective:
                excesses.append(partial(_excess, marginals, mean, step))
        return (within * self._candidates.undominated().expected_gain(excesses)).reshape(shape)


def _excess(marginals: Marginals, means: Floats, steps: Floats, corners: Floats) -> Floats:
    goal = marginals.goal
    if goal.aim is not None:
        return nearness_excess(means - goal.aim, steps, corners).mean(axis=0)
    return normal_excess(goal.sign * means, steps, corners).mean(axis=0)
