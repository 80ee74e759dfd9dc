"""The value of evaluating each candidate, when the answer has to be a design that was measured."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.tree.backup import choice_among
from gpvoc.core.voc.lines import log_rises_above
from gpvoc.extensions.designs.candidates.base import Pool
from gpvoc.extensions.designs.initial_design import neglected
from gpvoc.extensions.designs.model.observations import COUNT, PENDING, STREAK, Design, Observations
from gpvoc.extensions.designs.model.payoffs import PayoffModel
from gpvoc.gp.belief import LowRankBelief
from gpvoc.gp.data import Inputs

RIVALS = 48  # measured designs that stand for a repeat
RECENT_FAILURES, MOST_TRIES = 64, 3
DARING = 0.65  # the most risk of failing that is taken; each failure in a row lowers it
LAST_RESORT = 1e6
RETRY_CHANCE = 0.01  # that a design which failed succeeds next time, until retries have shown more
PRECEDENCE = 1e4  # in log VOC: more than any lead, but less than a likely failure costs
WIDENED_SHARE = 0.6  # of the choices
TIE = 1e-7  # log VOCs this close are taken for equal, and left to the seed


class Acquisition(KnowledgeState, ABC):
    """Its leaves are the observed designs that still matter, and then a pool's candidates.

    Args:
        payoffs: Has the chance that a design gives a result.
        leaders: The numbers of the measured designs that may be the answer, or worth a repeat.
        exact: Whether a repeat can teach nothing.

    Attributes:
        known: The numbers of those observed designs, the leaders first.
        log_chance: For each leaf, that it gives a result; minus infinity if it is barred.
        widening: That of `log_voc`, for a share of the choices.
        forks: Choices that decide which others there are. Their neglected options come first.
        ranked: `[m]` the scores behind the last choice.
        expected: The pool's candidates that have been chosen.
        spacing: Candidates this close to a chosen one, in every coordinate, are barred.
    """

    def __init__(
        self,
        payoffs: PayoffModel,
        observations: Observations,
        pool: Pool,
        leaders: Ints,
        exact: bool,
        rng: np.random.Generator,
    ) -> None:
        self._observations, self._pool, table = observations, pool, observations.table
        failed = np.flatnonzero((table[:, STREAK] > 0) & (table[:, COUNT] == 0))[-RECENT_FAILURES:]
        others = np.setdiff1d(np.union1d(np.flatnonzero(table[:, PENDING]), failed), leaders)
        self.known, self._leaders = np.concatenate([leaders, others]), len(leaders)
        self._numbers = np.append(self.known, len(observations) + np.arange(len(pool.points)))
        self.points, self._exact = np.vstack([observations.points[self.known], pool.points]), exact
        self.log_chance = payoffs.log_success(self.points, self._numbers)
        # Where runs fail, no result ever corrects a rosy guess, which would outweigh any odds.
        least = np.log(1 - DARING ** (1 + observations.streak))
        self.log_chance -= LAST_RESORT * (
            self.log_chance < least + self.log_chance.max(initial=-np.inf)
        )
        self._weigh_history(table[self.known])
        self._columns, self.widening = payoffs.columns, 1.0
        self.forks: Sequence[int] = ()
        self.ranked: Floats = np.zeros(0)
        self.expected: list[int] = []
        self.spacing = 0.0
        super().__init__(choice_among(len(self.points), 1), None, rng)

    @abstractmethod
    def log_voc(self, repeats: int = 1, widening: float = 1.0) -> Floats:
        """`[m]` of so many results at each leaf, with its `log_chance`.

        Args:
            widening: A factor on how far a result is expected to move the belief.
        """

    @abstractmethod
    def _fantasise(self, leaf: int, answers: bool) -> None:
        """As if it had given its expected result, which may be the answer if it `answers`."""

    def design(self, leaf: int) -> Design | None:
        """None if it turns out to be forbidden."""
        if leaf < len(self.known):
            return self._observations.designs[self.known[leaf]]
        return self._pool.design(leaf - len(self.known))

    def expect_pending(self) -> None:
        """Count on the pending trials, and expect to learn nothing where designs have failed."""
        for leaf, row in enumerate(self._observations.table[self.known]):
            for _ in range(int(row[PENDING])):
                self.expect(leaf)
            if row[STREAK] and not row[COUNT]:
                self._fantasise(leaf, False)

    def expect(self, leaf: int) -> None:
        new = leaf >= len(self.known)
        self._fantasise(leaf, new or self._observations.admitted[self.known[leaf]])
        self.expected += [leaf] * new
        if self.spacing:
            twins = (np.abs(self.points - self.points[leaf]) <= self.spacing).all(axis=1)
            self.log_chance[twins] = -np.inf
        if self._exact or leaf >= self._leaders:  # a repeat waits for the first result
            self.log_chance[leaf] = -np.inf

    def best_phi(self, repeats: int = 1) -> tuple[int, float]:
        scores = self.log_voc(repeats, self.widening if self.rng.random() < WIDENED_SHARE else 1.0)
        if self.forks:
            self._favour_neglected(scores)
        self.ranked = scores = scores + TIE * self.rng.random(len(self.points))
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

    def _favour_neglected(self, scores: Floats) -> None:
        tried = np.vstack([self._observations.points, self.points[self.expected]])
        rows = neglected(self.points, tried, self._columns, self.forks)
        rows[: len(self.known)] = False
        # A log VOC has no floor of its own, so it could outweigh any precedence.
        floor = self.log_chance[rows] - PRECEDENCE / 2
        scores[rows] = np.maximum(scores[rows], floor) + PRECEDENCE

    def _weigh_history(self, rows: Floats) -> None:
        tries, successes = self._observations.retries
        chance = self.log_chance[: len(rows)]
        chance += rows[:, STREAK] * np.log((successes + RETRY_CHANCE) / (tries + 1))
        chance[(rows[:, STREAK] >= MOST_TRIES) | (self._exact & (rows[:, COUNT] > 0))] = -np.inf
        chance[~self._observations.admitted[self.known]] = -np.inf


class Improvement(Acquisition):
    """For one outcome: the knowledge gradient between each leaf and the best other answer.

    Without noise that is the expected improvement. It is averaged over the GP's chains.
    """

    def __init__(
        self,
        payoffs: PayoffModel,
        observations: Observations,
        pool: Pool,
        sign: int,
        rng: np.random.Generator,
    ) -> None:
        bold, best = (payoffs.ranking(observations, sign, boldness) for boldness in (2.0, 0.0))
        leaders = np.union1d(bold[:RIVALS], best[:4])
        super().__init__(payoffs, observations, pool, leaders, payoffs.exact, rng)
        self._terms = sign * np.vstack([observations.terms[self.known], pool.terms]).T
        self._chains = LowRankBelief(payoffs.ensemble.at(Inputs.of(self.points, self._numbers)))
        self._noisy, self._answers = payoffs.noisy, list(range(len(leaders)))

    @property
    def noisy(self) -> bool:
        return self._noisy

    def _fantasise(self, leaf: int, answers: bool) -> None:
        self._chains.fantasise(leaf)
        if answers and leaf not in self._answers:
            self._answers.append(leaf)

    def log_voc(self, repeats: int = 1, widening: float = 1.0) -> Floats:
        belief, (offsets, weights), count = self._chains, self._terms, len(self.points)
        if not count:
            return np.zeros(0)
        means, variances, noises = np.atleast_2d(belief.means, belief.variances, belief.noises)
        values, chains = offsets + weights * means, np.arange(len(means))
        if self._observations.results and not self._answers:  # any result will be the answer
            return np.log(values.mean(axis=0) - values.min() + 1e-300) + self.log_chance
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
