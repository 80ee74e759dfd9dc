"""The value of a result with several outcomes."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import log_ndtr

from gpvoc.arrays import Floats, Ints
from gpvoc.extensions.designs.candidates.base import Pool
from gpvoc.extensions.designs.model.observations import COUNT, Design, Observations
from gpvoc.extensions.designs.model.outcome import OutcomeModel
from gpvoc.extensions.designs.model.payoffs import PayoffModel
from gpvoc.extensions.designs.outcomes.hypervolume import Boxes, nearness_excess, normal_excess
from gpvoc.extensions.designs.outcomes.standings import Standings
from gpvoc.extensions.designs.selection import (
    LAST_RESORT,
    MAX_TRIES,
    CandidatePolicy,
    Candidates,
    Rules,
)

LEAST_CHANCE = 0.25  # of meeting a bound that results sit on, beside the best chance of any design
REPEATED = (8, 8, 8, 2, 1)  # designs of the front that are weighed for a repeat, by its dimensions


class Marginals:
    """One outcome's belief at the leaves, for each of its GP's chains.

    Its `goal` and all else are in warped units, so that very bad results add little volume.
    """

    def __init__(self, outcome: OutcomeModel, points: Floats, known: Sequence[Design]) -> None:
        numbers = len(outcome.observations) + np.arange(len(points))
        numbers[: len(known)] = outcome.observations.find(known)
        goal = outcome.relaxed_goal
        self.warp = outcome.payoffs.warp
        self.noisy = outcome.payoffs.noisy
        ends = np.array([goal.low, goal.high])
        ends[np.isfinite(ends)] = self.warp.apply(ends[np.isfinite(ends)])
        self.goal = goal._replace(low=ends[0], high=ends[1])
        self._sits_on_bound = goal != outcome.goal
        self.chains = outcome.payoffs.of_candidates(points, numbers)
        self._means = np.atleast_2d(self.chains.means)

    def expected(self, leaf: int) -> Floats:
        return self._means[:, leaf].mean()

    def warped(self, merits: Floats) -> Floats:
        sign = self.goal.sign
        return sign * self.warp.apply(sign * merits) if sign else merits

    def steps(self, repeats: int | Floats) -> Floats:
        """Return the `[chains, m]` spread of the posterior mean after so many results."""
        variances, noises = np.atleast_2d(self.chains.variances, self.chains.noises)
        return variances / np.sqrt(variances + noises / repeats + 1e-300) + 1e-100

    def log_within(self, steps: Floats) -> Floats:
        """Return the `[m]` log chance that the outcome will be found within its bounds."""
        low, high = self.goal.low, self.goal.high
        margins = np.sort([self._means - low, high - self._means], axis=0) / steps
        near = log_ndtr(margins[0].clip(min=-1e8))
        far = log_ndtr(-margins[1].clip(min=-1e8))
        logs = near + np.log1p(-np.exp((far - near).clip(max=-1e-12)))
        logs = np.logaddexp.reduce(logs) - np.log(len(logs))
        if self._sits_on_bound:  # the outcome has a kink or a step, where a GP's tails mislead
            logs -= LAST_RESORT * (logs < logs.max() + np.log(LEAST_CHANCE))
        return logs

    def excess(self, steps: Floats, leaves: Ints | slice, corners: Floats) -> Floats:
        """Return the `[leaves, c]` expected excess of the outcome's merit over each corner."""
        means = self._means[:, leaves]
        steps = steps[:, leaves]
        sign = self.goal.sign
        if self.goal.aim is not None:
            return nearness_excess(means - self.goal.aim, steps, corners).mean(axis=0)
        return normal_excess(sign * means, steps, corners).mean(axis=0)


class SeveralOutcomes(Candidates):
    """Candidates under a GP for each outcome. One that has not varied yet is left out.

    Attributes:
        marginals: The belief about each outcome.
        objectives: Those of them that are to be optimised.
        members: The numbers of the designs on the front.
    """

    def __init__(
        self,
        payoffs: PayoffModel,
        observations: Observations,
        pool: Pool,
        rules: Rules,
        outcomes: Sequence[OutcomeModel],
        standings: Standings,
        rng: np.random.Generator,
    ) -> None:
        counts = observations.table[:, COUNT]
        rivals = rules.config.rivals
        lacking = ~standings.whole & (counts > 0) & observations.admitted
        leaders = np.append(standings.ranking()[:rivals], np.flatnonzero(lacking)[-rivals:])
        exact = all(outcome.payoffs.exact for outcome in outcomes)
        super().__init__(payoffs, observations, pool, rules, leaders, exact)
        known = [observations.designs[i] for i in self.known]
        self.marginals = [Marginals(o, self.points, known) for o in outcomes if o.payoffs.informed]
        self.objectives = [m for m in self.marginals if m.goal.objective]
        self.noisy = any(marginals.noisy for marginals in self.marginals)
        varied = [o.payoffs.informed for o in outcomes if o.goal.objective]
        front = standings.merits(standings.values[standings.front])
        merits = np.vstack([standings.reference(rng), front])[:, varied]
        for column, marginals in enumerate(self.objectives):
            merits[:, column] = marginals.warped(merits[:, column])
        self._reference = merits[0]
        self._front = merits[1:]
        self.members = standings.front
        tried = np.where(standings.whole[:, None], standings.merits(standings.values), np.nan)
        self._tried_merits = list(tried[:, varied].T)
        self._boxes: dict[int | None, Boxes] = {}
        if not self.noisy:  # results are taken at their word, until a repeat on the front differs
            behind = standings.whole[self.known] & ~np.isin(self.known, standings.front)
            self.log_chance[: len(self.known)][behind] = -np.inf
        # A design that lacks an outcome is run again for it, unless that mostly proves futile.
        futile = (lacking & (counts > 1)).sum() > (standings.whole & (counts > 1)).sum()
        given_up = lacking & (futile | (counts >= MAX_TRIES))
        for leaf in np.flatnonzero(given_up[self.known]).tolist():
            self.log_chance[leaf] = -np.inf
            self._fantasise(leaf, True)

    def merits(self, leaf: int) -> Floats:
        """Return a leaf's expected merit in each objective."""
        return np.array([m.goal.merit(m.expected(leaf)) for m in self.objectives])

    def undominated(self, without: int | None = None) -> Boxes:
        """Return the region that the front does not dominate, perhaps `without` one member."""
        if without not in self._boxes:
            front = self._front if without is None else np.delete(self._front, without, axis=0)
            self._boxes[without] = Boxes(front, self._reference)
        return self._boxes[without]

    def _fantasise(self, leaf: int, may_answer: bool) -> None:
        for marginals in self.marginals:
            marginals.chains.fantasise(leaf)
        if may_answer and all(m.goal.violation(m.expected(leaf)) <= 0 for m in self.marginals):
            self._front = np.vstack([self._front, self.merits(leaf)])
            self._boxes = {}

    def _log_gains(self, repeats: int | Floats, rng: np.random.Generator) -> Floats:
        known = self.known
        members = self.members
        objectives = self.objectives
        steps = {m: m.steps(repeats) for m in self.marginals}
        log_within = np.zeros(len(self.points))
        on_front = np.flatnonzero(np.isin(known, members))
        for marginals in self.marginals:
            if marginals.goal.bounded:
                logs = marginals.log_within(steps[marginals])
                if not marginals.noisy:  # the front is taken at its word until noise shows
                    logs[on_front] = 0.0
                log_within += logs

        def gain(boxes: Boxes, leaves: Ints | slice) -> Floats:
            return boxes.expected_gain([partial(m.excess, steps[m], leaves) for m in objectives])

        scores = np.log(gain(self.undominated(), slice(None)) + 1e-300) + log_within
        scores[on_front] = np.log(1e-300)
        on_front = rng.permutation(on_front[self.log_chance[on_front] > -np.inf])
        for leaf in on_front[: REPEATED[len(objectives)]].tolist():
            # Its repeat may move it out or in, or show that it does not meet the bounds after all.
            boxes = self.undominated(int(np.searchsorted(members, known[leaf])))
            own = boxes.gain(self.merits(leaf))
            moved = max(gain(boxes, np.array([leaf]))[0] - own, 0)
            scores[leaf] = np.log(moved - own * np.expm1(min(log_within[leaf], 0)) + 1e-300)
        return scores


class HypervolumeGain(CandidatePolicy):
    """The default for several outcomes: the expected gain in hypervolume (Emmerich et al., 2006).

    Only designs that meet the bounds count. A design's place is where the belief will put it after
    the result, as in the knowledge gradient. Scores are logarithms.
    """

    only_for = "designs with several outcomes"
    candidates_type = SeveralOutcomes
