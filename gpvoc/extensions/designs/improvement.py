"""The value of evaluating a design, when there is one outcome."""

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.voc.lines import log_rises_above
from gpvoc.extensions.designs.candidates.base import Pool
from gpvoc.extensions.designs.model.observations import COUNT, MEAN, Observations
from gpvoc.extensions.designs.model.payoffs import PayoffModel
from gpvoc.extensions.designs.selection import CandidatePolicy, Candidates, Rules


class OneOutcome(Candidates):
    """Candidates under the GP of one outcome.

    Attributes:
        belief: The posterior for each draw of the hyperparameters.
        terms: `[2, m]` the offsets and weights from payoffs to values for the root's player.
        answers: The leaves that may be the answer: those measured, or expected to be.
    """

    def __init__(
        self, payoffs: PayoffModel, observations: Observations, pool: Pool, rules: Rules, sign: int
    ) -> None:
        hopeful, best = (payoffs.ranking(observations, sign, errors) for errors in (2.0, 0.0))
        leaders = np.union1d(hopeful[: rules.config.rivals], best[:4])
        super().__init__(payoffs, observations, pool, rules, leaders, payoffs.exact)
        self.terms = sign * np.vstack([observations.terms[self.known], pool.terms]).T
        self.belief = payoffs.of_candidates(self.points, self.numbers)
        self.noisy = payoffs.noisy
        self.answers = list(range(len(leaders)))
        self._tried_merits = [sign * _estimated_returns(payoffs, observations)]

    def _fantasise(self, leaf: int, may_answer: bool) -> None:
        self.belief.fantasise(leaf)
        if may_answer and leaf not in self.answers:
            self.answers.append(leaf)

    def _log_gains(self, repeats: int | Floats, rng: np.random.Generator) -> Floats:
        belief = self.belief
        offsets, weights = self.terms
        m = len(self.points)
        means, variances, noises = np.atleast_2d(belief.means, belief.variances, belief.noises)
        values = offsets + weights * means
        chains = np.arange(len(means))
        if self.observations.results and not self.answers:
            # No measured design is allowed, so any result will be the answer.
            return np.log(values.mean(axis=0) - values.min() + 1e-300)
        answers = np.array(self.answers, np.int64) if self.answers else np.arange(m)
        order = answers[np.argsort(-values[:, answers], kind="stable")[:, :2]]
        first, second = order[:, 0], order[:, -1]
        now = np.repeat(values[chains, first, None], m, axis=1)
        # Each leaf is up against the best answer, and the best answer against the second best.
        rivals = now.copy()
        covariances = np.zeros(values.shape)
        if noises.any():  # a result also moves the rival's value
            rows = belief.block(first).reshape(len(means), len(means), m)[chains, chains]
            covariances = weights[first, None] * rows
            rivals[chains, first] = values[chains, second]
            covariances[chains, first] = weights[second] * rows[chains, second] * (first != second)
        gain = 1 / np.sqrt(variances + noises / repeats + 1e-300)
        slopes = np.stack([weights * variances * gain, covariances * gain], axis=-1).reshape(-1, 2)
        lines = np.stack([values, rivals], axis=-1).reshape(-1, 2)
        logs = log_rises_above(now.ravel(), lines, slopes).reshape(values.shape).clip(min=-1e18)
        return np.logaddexp.reduce(logs) - np.log(len(means))


def _estimated_returns(payoffs: PayoffModel, observations: Observations) -> Floats:
    """Return each observed design's return; NaN if it has no result or may not be the answer."""
    numbers = payoffs.numbers
    means = observations.table[numbers, MEAN]
    if payoffs.noisy:
        means = payoffs.warp.undo(payoffs.smoothed)
    offsets, weights = observations.terms[numbers].T
    returns = np.full(len(observations), np.nan)
    returns[numbers] = offsets + weights * means
    return np.where(observations.admitted, returns, np.nan)


class ExpectedImprovement(CandidatePolicy):
    """The default among designs: the knowledge gradient between a design and the best measured one.

    Without noise that is the expected improvement (Jones et al., 1998). Scores are logarithms.
    """

    only_for = "designs with one outcome"
    candidates_type = OneOutcome

    def _scores(self, state: KnowledgeState) -> Floats:
        """Return the VOC for each result of doubling a design's results.

        One more result hardly moves a design that has had many, however close the race is
        (Frazier and Powell, 2010).
        """
        candidates = self._candidates(state)
        repeats = candidates.observations.rows(candidates.numbers)[:, COUNT].clip(min=1)
        return candidates.log_voc(repeats, state.rng) - np.log(repeats)
