"""The value of a result with several outcomes."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import log_ndtr

from gpvoc.arrays import Floats, Ints
from gpvoc.extensions.designs.acquisition import MOST_TRIES, RIVALS, Acquisition
from gpvoc.extensions.designs.candidates.base import Pool
from gpvoc.extensions.designs.model.observations import COUNT, Observations
from gpvoc.extensions.designs.model.payoffs import PayoffModel
from gpvoc.extensions.designs.outcomes.hypervolume import Boxes, nearness_excess, normal_excess
from gpvoc.extensions.designs.outcomes.models import Outcome, Standings
from gpvoc.gp.belief import LowRankBelief
from gpvoc.gp.data import Inputs

REPEATED = (8, 8, 8, 2, 1)  # designs of the front that are weighed for a repeat, by its dimensions
LEAST_GAIN = 1e-300


class Marginals:
    """One outcome's belief at the leaves, for each of its GP's chains.

    Its `goal` and all else are in warped units, so that very bad results add little volume.
    """

    def __init__(self, outcome: Outcome, points: Floats, numbers: Ints) -> None:
        goal, self.warp, self.noisy = outcome.goal, outcome.payoffs.warp, outcome.payoffs.noisy
        ends = np.array([goal.low, goal.high])
        ends[np.isfinite(ends)] = self.warp.apply(ends[np.isfinite(ends)])
        self.goal = goal._replace(low=ends[0], high=ends[1])
        self.chains = LowRankBelief(outcome.payoffs.ensemble.at(Inputs.of(points, numbers)))
        self._means = np.atleast_2d(self.chains.means)

    def expected(self, leaf: int) -> Floats:
        return self._means[:, leaf].mean()

    def warped(self, merits: Floats) -> Floats:
        sign = self.goal.sign
        return sign * self.warp.apply(sign * merits) if sign else merits

    def steps(self, repeats: int, widening: float) -> Floats:
        """`[chains, m]` the spread of the posterior mean after so many results."""
        variances, noises = np.atleast_2d(self.chains.variances, self.chains.noises)
        return widening * variances / np.sqrt(variances + noises / repeats + 1e-300) + 1e-100

    def log_within(self, steps: Floats) -> Floats:
        """`[m]` the log chance that it will be found within its bounds."""
        low, high = self.goal.low, self.goal.high
        margins = np.sort([self._means - low, high - self._means], axis=0) / steps
        near, far = log_ndtr(margins[0].clip(min=-1e8)), log_ndtr(-margins[1].clip(min=-1e8))
        logs = near + np.log1p(-np.exp((far - near).clip(max=-1e-12)))
        return np.logaddexp.reduce(logs) - np.log(len(logs))

    def excess(self, steps: Floats, leaves: Ints | slice, corners: Floats) -> Floats:
        """`[leaves, c]` of its merit."""
        means, steps, sign = self._means[:, leaves], steps[:, leaves], self.goal.sign
        if self.goal.aim is not None:
            return nearness_excess(means - self.goal.aim, steps, corners).mean(axis=0)
        return normal_excess(sign * means, steps, corners).mean(axis=0)


class HypervolumeGain(Acquisition):
    """The expected gain in the hypervolume of the designs that meet the bounds.

    A design's place is where the belief will put it after the result, as in the knowledge
    gradient. An outcome that has not varied yet tells no design from another, and is left out.
    """

    def __init__(
        self,
        outcomes: Sequence[Outcome],
        standings: Standings,
        payoffs: PayoffModel,
        observations: Observations,
        pool: Pool,
        rng: np.random.Generator,
    ) -> None:
        counts = observations.table[:, COUNT]
        lacking = ~standings.whole & (counts > 0) & observations.admitted
        leaders = np.append(standings.ranking()[:RIVALS], np.flatnonzero(lacking)[-RIVALS:])
        exact = all(outcome.payoffs.exact for outcome in outcomes)
        super().__init__(payoffs, observations, pool, leaders, exact, rng)
        designs, new = [observations.designs[i] for i in self.known], np.arange(len(pool.points))
        self._marginals = [
            Marginals(
                outcome,
                self.points,
                np.append(
                    outcome.observations.find(designs),
                    len(outcome.observations) + len(designs) + new,
                ).astype(np.int64),
            )
            for outcome in outcomes
            if outcome.payoffs.informed
        ]
        self._objectives = [m for m in self._marginals if m.goal.objective]
        varied = [o.payoffs.informed for o in outcomes if o.goal.objective]
        front = standings.merits(standings.values[standings.front])
        merits = np.vstack([standings.reference(rng), front])[:, varied]
        for column, marginals in enumerate(self._objectives):
            merits[:, column] = marginals.warped(merits[:, column])
        self._reference, self._front, self._members = merits[0], merits[1:], standings.front
        self._boxes: dict[int | None, Boxes] = {}
        if not self.noisy:  # results are taken at their word, until a repeat on the front differs
            behind = standings.whole[self.known] & ~np.isin(self.known, standings.front)
            self.log_chance[: len(self.known)][behind] = -np.inf
        # A design that lacks an outcome is run again for it, unless that mostly proves futile.
        futile = (lacking & (counts > 1)).sum() > (standings.whole & (counts > 1)).sum()
        for leaf in np.flatnonzero(
            (lacking & (futile | (counts >= MOST_TRIES)))[self.known]
        ).tolist():
            self.log_chance[leaf] = -np.inf
            self._fantasise(leaf, True)

    @property
    def noisy(self) -> bool:
        return any(marginals.noisy for marginals in self._marginals)

    def log_voc(self, repeats: int = 1, widening: float = 1.0) -> Floats:
        if not len(self.points):
            return np.zeros(0)
        steps = {m: m.steps(repeats, widening**m.goal.objective) for m in self._marginals}
        within = sum(
            (m.log_within(steps[m]) for m in self._marginals if m.goal.bounded),
            np.zeros(len(self.points)),
        )

        def gain(boxes: Boxes, leaves: Ints | slice) -> Floats:
            return boxes.expected_gain(
                [partial(m.excess, steps[m], leaves) for m in self._objectives]
            )

        scores = np.log(gain(self._without(None), slice(None)) + LEAST_GAIN) + within
        on_front = np.flatnonzero(np.isin(self.known, self._members))
        scores[on_front] = np.log(LEAST_GAIN)
        on_front = self.rng.permutation(on_front[self.log_chance[on_front] > -np.inf])
        for leaf in on_front[: REPEATED[len(self._objectives)]].tolist():
            # Its repeat may move it out or in, or show that it does not meet the bounds after all.
            boxes = self._without(int(np.searchsorted(self._members, self.known[leaf])))
            own = boxes.gain(self._merits(leaf))
            moved = max(gain(boxes, np.array([leaf]))[0] - own, 0)
            scores[leaf] = np.log(moved - own * np.expm1(min(within[leaf], 0)) + LEAST_GAIN)
        return scores + self.log_chance

    def _fantasise(self, leaf: int, answers: bool) -> None:
        for marginals in self._marginals:
            marginals.chains.fantasise(leaf)
        within = all(m.goal.violation(m.expected(leaf)) <= 0 for m in self._marginals)
        if answers and within:
            self._front, self._boxes = np.vstack([self._front, self._merits(leaf)]), {}

    def _merits(self, leaf: int) -> Floats:
        return np.array([m.goal.merit(m.expected(leaf)) for m in self._objectives])

    def _without(self, member: int | None) -> Boxes:
        if member not in self._boxes:
            front = self._front if member is None else np.delete(self._front, member, axis=0)
            self._boxes[member] = Boxes(front, self._reference)
        return self._boxes[member]
