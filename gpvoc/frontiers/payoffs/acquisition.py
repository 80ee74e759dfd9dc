"""The value of evaluating each candidate, when the answer has to be a design that was measured."""

from collections.abc import Callable, Iterator

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.frontiers.payoffs.sources.base import Pool
from gpvoc.gp.belief import LowRankBelief
from gpvoc.gp.data import Inputs
from gpvoc.policies.knowledge import KnowledgeState
from gpvoc.training.observations import COUNT, PENDING, STREAK, Design, Observations
from gpvoc.training.payoffs import Payoffs
from gpvoc.trees.backup import choice_among
from gpvoc.voc.lines import log_rises_above

RIVALS = 48  # measured designs that stand for a repeat
RECENT_FAILURES, MOST_TRIES = 64, 3
DARING = 0.65  # the most risk of failing that is taken; each failure in a row lowers it
LAST_RESORT = 1e6
RETRY_CHANCE = 0.01  # that a design which failed succeeds next time, until retries have shown more
TIE = 1e-7  # log VOCs this close are taken for equal, and left to the seed


class Acquisition(KnowledgeState):
    """Its leaves are the observed designs that still matter, and then a pool's candidates.

    Attributes:
        known: The numbers of those observed designs, the measured ones first.
        log_chance: For each leaf, that it gives a result; minus infinity if it is barred.
        scores: Gives `[m]` log VOCs for a number of repeats. A frontier may put in its own.
        ranked: What it gave last.
        expected: The pool's candidates that have been chosen.
    """

    def __init__(
        self,
        payoffs: Payoffs,
        observations: Observations,
        pool: Pool,
        sign: int,
        rng: np.random.Generator,
    ) -> None:
        self._observations, self._pool, table = observations, pool, observations.table
        bold, best = (payoffs.ranking(observations, sign, boldness) for boldness in (2.0, 0.0))
        leaders = np.union1d(bold[:RIVALS], best[:4])
        failed = np.flatnonzero((table[:, STREAK] > 0) & (table[:, COUNT] == 0))[-RECENT_FAILURES:]
        others = np.setdiff1d(np.union1d(np.flatnonzero(table[:, PENDING]), failed), leaders)
        self.known, self._leaders = np.concatenate([leaders, others]), len(leaders)
        numbers = np.concatenate([self.known, len(observations) + np.arange(len(pool.points))])
        self.points = np.vstack([observations.points[self.known], pool.points])
        self._terms = sign * np.vstack([observations.terms[self.known], pool.terms]).T
        self._chains = LowRankBelief(payoffs.ensemble.at(Inputs.of(self.points, numbers)))
        self._exact, self._noisy = payoffs.exact, payoffs.noisy
        self._answers = list(range(len(leaders)))
        self.log_chance = payoffs.log_success(self.points, numbers)
        # Where runs fail, no result ever corrects a rosy guess, which would outweigh any odds.
        least = np.log(1 - DARING ** (1 + observations.streak))
        self.log_chance -= LAST_RESORT * (
            self.log_chance < least + self.log_chance.max(initial=-np.inf)
        )
        self._weigh_history(table[self.known])
        self.scores: Callable[[int], Floats] = self.log_voc
        self.ranked: Floats = np.zeros(0)
        self.expected: list[int] = []
        super().__init__(choice_among(len(numbers), sign), None, rng)

    @property
    def noisy(self) -> bool:
        return self._noisy

    def design(self, leaf: int) -> Design | None:
        """None if it turns out to be forbidden."""
        if leaf < len(self.known):
            return self._observations.designs[self.known[leaf]]
        return self._pool.design(leaf - len(self.known))

    def with_fantasies(self) -> "Acquisition":
        """Count on the pending trials, and expect to learn nothing where designs have failed."""
        for leaf, row in enumerate(self._observations.table[self.known]):
            for _ in range(int(row[PENDING])):
                self.expect(leaf)
            if row[STREAK] and not row[COUNT]:
                self._chains.fantasise(leaf)
        return self

    def expect(self, leaf: int) -> None:
        self._chains.fantasise(leaf)
        self.expected += [leaf] * (leaf >= len(self.known))
        if leaf not in self._answers:
            self._answers.append(leaf)
        if self._exact or leaf >= self._leaders:  # a repeat waits for the first result
            self.log_chance[leaf] = -np.inf

    def best_phi(self, repeats: int = 1) -> tuple[int, float]:
        self.ranked = scores = self.scores(repeats) + TIE * self.rng.random(len(self.points))
        return next(((leaf, scores[leaf]) for leaf, _ in self.in_order(scores)), (0, -np.inf))

    def in_order(self, scores: Floats) -> Iterator[tuple[int, Design]]:
        """The leaves by their scores. Those that turn out to be forbidden are barred."""
        for leaf in np.argsort(-scores).tolist():
            if scores[leaf] == -np.inf:
                return
            if (design := self.design(leaf)) is None:
                self.log_chance[leaf] = -np.inf
            else:
                yield leaf, design

    def log_voc(self, repeats: int = 1, widening: float = 1.0) -> Floats:
        """The knowledge gradient between each leaf and the best other answer, over the chains.

        Without noise that is the expected improvement.

        Args:
            widening: A factor on how far a result is expected to move the belief.
        """
        belief, (offsets, weights), count = self._chains, self._terms, len(self.points)
        if not count:
            return np.zeros(0)
        means, variances, noises = np.atleast_2d(belief.means, belief.variances, belief.noises)
        values, chains = offsets + weights * means, np.arange(len(means))
        answers = np.array(self._answers, np.int64) if self._answers else np.arange(count)
        order = answers[np.argsort(-values[:, answers], kind="stable")[:, :2]]
        first, second = order[:, 0], order[:, -1]
        now = np.repeat(values[chains, first, None], count, axis=1)
        rivals, shared = now.copy(), np.zeros(values.shape)
        if noises.any():  # a result also moves the best answer's own value
            rows = belief.block(first).reshape(len(means), len(means), count)[chains, chains]
            shared = weights[first, None] * rows
            rivals[chains, first] = values[chains, second]
            shared[chains, first] = weights[second] * rows[chains, second] * (first != second)
        gain = widening / np.sqrt(variances + noises / repeats + 1e-300)
        slopes = np.stack([weights * variances * gain, shared * gain], axis=-1).reshape(-1, 2)
        lines = np.stack([values, rivals], axis=-1).reshape(-1, 2)
        logs = log_rises_above(now.ravel(), lines, slopes).reshape(values.shape).clip(min=-1e18)
        return np.logaddexp.reduce(logs) - np.log(len(means)) + self.log_chance

    def _weigh_history(self, rows: Floats) -> None:
        tries, successes = self._observations.retries
        chance = self.log_chance[: len(rows)]
        chance += rows[:, STREAK] * np.log((successes + RETRY_CHANCE) / (tries + 1))
        chance[(rows[:, STREAK] >= MOST_TRIES) | (self._exact & (rows[:, COUNT] > 0))] = -np.inf
