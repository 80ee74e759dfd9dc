"""What measuring each of some designs in full is expected to gain, before and after a preview."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy  # whose parts load on first use
from scipy.special import ndtr

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.extensions.designs.fidelities.value import Plans, best_plans
from gpvoc.extensions.designs.improvement import OneOutcome
from gpvoc.extensions.designs.model.outcome import OutcomeModel
from gpvoc.extensions.designs.model.payoffs import PayoffModel
from gpvoc.extensions.designs.outcomes.hypervolume import nearness_excess, normal_excess
from gpvoc.extensions.designs.outcomes.hypervolume_gain import Marginals, SeveralOutcomes
from gpvoc.gp.belief import LowRankBelief
from gpvoc.gp.data import Inputs, labels_at
from gpvoc.gp.fidelity_kernel import LEVEL
from gpvoc.problem.fidelities import FULL

# The standard scores of a preview's result that stand for all, and their probabilities.
SCORES = np.linspace(-4, 4, 25)
CHANCES = scipy.special.softmax(-(SCORES**2) / 2)
# With several outcomes, so many draws do. They are spread wider, since only the tails gain.
DRAWS, WIDER = 32, 1.5
# The bar is sought up to so many prior deviations above the best result, by so many halvings.
HIGHEST_BAR, HALVINGS = 6.0, 5


class Moves(NamedTuple):
    """How one outcome's posterior means at m designs may move, as standard deviations.

    Attributes:
        direct: `[chains, m]` by a full result.
        preview: `[chains, k, m]` by a preview. It is negative if the two run opposite ways.
        rest: `[chains, k, m]` by a full result after that preview.
    """

    means: Floats
    direct: Floats
    preview: Floats
    rest: Floats


class JointBelief:
    """One outcome's posterior at m designs, at each of `count` fidelities."""

    def __init__(self, payoffs: PayoffModel, points: Floats, numbers: Ints, count: int) -> None:
        self._size = len(points)
        self._count = count
        labels = [labels_at(numbers, fidelity) for fidelity in (*range(count - 1), FULL)]
        inputs = Inputs.of(np.tile(points, (count, 1)), np.concatenate(labels))
        self._belief = LowRankBelief(payoffs.ensemble.at(inputs))
        prior = np.atleast_2d(self._belief.prior_variances)[:, self._at(FULL)].mean(axis=1)
        level = LEVEL * payoffs.learner.units.scale**2
        self.deviations = np.sqrt((prior - level).clip(min=1e-12 * level))[:, None]

    def expect(self, design: int, fidelity: int) -> None:
        self._belief.fantasise(self._at(fidelity).start + design)

    def moves(self) -> Moves:
        belief, full = self._belief, self._at(FULL)
        means, variances, noises = np.atleast_2d(belief.means, belief.variances, belief.noises)
        previews = []
        for cheap in map(self._at, range(self._count - 1)):
            spread = np.sqrt(variances[:, cheap] + noises[:, cheap] + 1e-9 * self.deviations**2)
            previews.append(belief.pairs(full, cheap) / spread)
        preview = np.stack(previews, axis=1)
        left = (variances[:, None, full] - preview**2).clip(min=0)
        direct = _step(variances[:, full], noises[:, full])
        return Moves(means[:, full], direct, preview, _step(left, noises[:, None, full]))

    def _at(self, fidelity: int) -> slice:
        start = fidelity % self._count * self._size
        return slice(start, start + self._size)


class Values(NamedTuple):
    """The gain for each unit of cost: `[k, m]` of previews, and `[m]` of full results."""

    previews: Floats
    full: Floats


class Prospects(ABC):
    """The values for cost at a shortlist of m candidates.

    Args:
        leaves: The shortlist, as leaves of the candidates.
        costs: Those of the fidelities.

    Attributes:
        unit: That of `values_within`, in the problem's own units.
    """

    unit = 1.0

    def __init__(self, leaves: Ints, costs: Floats, beliefs: Sequence[JointBelief]) -> None:
        self._leaves = leaves
        self._costs = costs
        self._beliefs = beliefs

    def expect(self, design: int, fidelity: int) -> None:
        """Act as if a design of the shortlist had given its expected result at a fidelity."""
        for belief in self._beliefs:
            belief.expect(design, fidelity)

    @abstractmethod
    def values(self) -> Values:
        """Return the values in the problem's own units, if the next full result were the last."""

    def values_within(self, horizon: float, offered: Mask) -> Values:
        """Return the values for a search that has `horizon` to spend.

        Args:
            offered: `[k + 1, m]` the previews and then the full results that may be chosen.
        """
        return self.values()

    def _plans(self, gains: Floats, chances: Floats) -> Plans:
        return best_plans(gains, chances, self._costs[:FULL], self._costs[FULL])


class OneOutcomeProspects(Prospects):
    """The gain is the expected improvement on the best measured design, or on a bar above it."""

    def __init__(
        self, candidates: OneOutcome, payoffs: PayoffModel, leaves: Ints, costs: Floats
    ) -> None:
        points, numbers = candidates.points[leaves], candidates.numbers[leaves]
        super().__init__(leaves, costs, [JointBelief(payoffs, points, numbers, len(costs))])
        self._candidates = candidates
        self.unit = float(self._beliefs[0].deviations.mean())

    def values(self) -> Values:
        return self._values(self._standing(1.0))

    def values_within(self, horizon: float, offered: Mask) -> Values:
        """Return the values of passing the bar that the money is expected to pass once.

        A result that beats the best so far gains nothing if a later one beats it in turn. So the
        rival is the result that the search expects to end with.
        """
        standing = self._standing(self._beliefs[0].deviations)
        bars = np.zeros((len(standing.means), 1))
        for halving in range(1, HALVINGS + 1):
            higher = bars + HIGHEST_BAR / 2**halving
            lowered = standing._replace(means=standing.means - higher)
            passes = self._passes(lowered, horizon, offered)
            bars = np.where(passes[:, None] > 1, higher, bars)
        return self._values(standing._replace(means=standing.means - bars))

    def _standing(self, unit: float | Floats) -> Moves:
        """Return the moves of the designs' leads over their rivals, which are 0 at most.

        Each design's rival is the best measured one, and that one's is the second best.
        """
        candidates = self._candidates
        offsets, weights = candidates.terms
        means, direct, preview, rest = self._beliefs[0].moves()
        weights_here = weights[self._leaves] / unit
        values = (offsets[self._leaves] + weights[self._leaves] * means) / unit
        leads = values - values.max(axis=1, keepdims=True)
        if answers := candidates.answers:
            rivals = (offsets + weights * np.atleast_2d(candidates.belief.means))[:, answers] / unit
            ordered = np.sort(rivals, axis=1)[:, -2:]
            leads = values - ordered[:, -1:]
            is_leader = self._leaves == np.array(answers)[rivals.argmax(axis=1), None]
            second = (
                ordered[:, :1] - ordered[:, -1:]
                if len(answers) > 1
                else -HIGHEST_BAR * direct / unit
            )
            leads = np.where(is_leader, second, leads)
        sizes = np.abs(weights_here) + np.zeros_like(means)
        signed = (weights_here + np.zeros_like(means))[:, None]
        return Moves(leads, sizes * direct, signed * preview, sizes[:, None] * rest)

    def _values(self, standing: Moves) -> Values:
        """Return the values of passing the rivals. A plan cannot know which chain is right."""
        _, after_previews, direct = _improvements(standing)
        plans = self._plans(after_previews.mean(axis=0), CHANCES)
        return Values(plans.ratios, direct.mean(axis=0) / self._costs[FULL])

    def _passes(self, standing: Moves, horizon: float, offered: Mask) -> Floats:
        """Return for each chain how many results should pass, if the best plans get the money."""
        leads, after_previews, direct = _improvements(standing)
        plans = self._plans(after_previews, CHANCES)
        passing = (ndtr(leads / standing.rest[..., None]) * plans.follows) @ CHANCES
        full_costs = np.full(direct.shape, self._costs[FULL])
        chances = _beside(passing, ndtr(standing.means / standing.direct)) * offered
        ratios = _beside(plans.ratios, direct / full_costs) * offered
        costs = _beside(plans.costs, full_costs)
        passes = []
        for own_ratios, own_costs, own_chances in zip(ratios, costs, chances, strict=True):
            order = np.argsort(-own_ratios.max(axis=0))
            best = own_ratios.argmax(axis=0)[order], order
            spent, passed = (np.r_[0, x[best].cumsum()] for x in (own_costs, own_chances))
            passes.append(np.interp(horizon, spent, passed))
        return np.array(passes)


def _improvements(standing: Moves) -> tuple[Floats, Floats, Floats]:
    """Return the leads after each preview, the expected improvements then, and those now."""
    leads, direct, preview, rest = standing
    after = leads[:, None, :, None] + preview[..., None] * SCORES
    level = np.zeros(1)
    gains = normal_excess(after, rest[..., None], level)[..., 0]
    return after, gains, normal_excess(leads, direct, level)[..., 0]


def _beside(previews: Floats, full: Floats) -> Floats:
    return np.concatenate([previews, full[:, None]], axis=1)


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
        # The gain of repeating a design of the front is of another kind, and is not weighed here.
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


def _step(variances: Floats, noises: Floats) -> Floats:
    """Return the standard deviation of the move in a posterior mean that one result makes."""
    return variances / np.sqrt(variances + noises + 1e-300) + 1e-100
