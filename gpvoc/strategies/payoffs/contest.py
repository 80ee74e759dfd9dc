"""The value of evaluating each candidate, when the answer has to be a design that was measured."""

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.gp.belief import LowRankBelief
from gpvoc.gp.evidence import Evidence
from gpvoc.gp.payoffs.process import Process
from gpvoc.strategies.payoffs.sources.base import Pool
from gpvoc.strategies.payoffs.surrogate import Surrogate
from gpvoc.strategies.payoffs.tally import COUNT, PENDING, STREAK, Design, Tally
from gpvoc.voc.normal import log_rises_over

RIVALS = 48  # measured designs that stand for a repeat
RECENT_FAILURES, MOST_TRIES = 64, 3
DARING = 0.65  # the most risk of failing that is taken; each failure in a row lowers it
LAST_RESORT = 1e6
RETRY_CHANCE = 0.01  # that a design which failed succeeds next time, until retries have shown more


class Contest:
    """Its entrants are the tally's designs that still matter, and then a pool's.

    Attributes:
        leaders: The tally's numbers of the measured entrants, which come first.
        log_chance: For each entrant, that it gives a result; minus infinity if it is barred.
    """

    def __init__(
        self, surrogate: Surrogate, processes: list[Process], tally: Tally, pool: Pool, sign: int
    ) -> None:
        self._tally, self._pool, self._exact, table = tally, pool, surrogate.exact, tally.table
        self.leaders = ranking(surrogate, processes[0], tally, sign, 2.0)[:RIVALS]
        self.leaders = np.union1d(self.leaders, ranking(surrogate, processes[0], tally, sign)[:4])
        failed = np.flatnonzero((table[:, STREAK] > 0) & (table[:, COUNT] == 0))[-RECENT_FAILURES:]
        others = np.setdiff1d(np.union1d(np.flatnonzero(table[:, PENDING]), failed), self.leaders)
        self.known = np.concatenate([self.leaders, others])
        numbers = np.concatenate([self.known, len(tally) + np.arange(len(pool.points))])
        points = np.vstack([tally.points[self.known], pool.points])
        self.offsets, self.weights = sign * np.vstack([tally.terms[self.known], pool.terms]).T
        nothing = Evidence.none(len(points))
        self.beliefs = [LowRankBelief(surrogate.at(p, points, numbers), nothing) for p in processes]
        self.log_chance = surrogate.log_success(points, numbers)
        # Where runs fail, no result ever corrects a rosy guess, which would outweigh any odds.
        least = np.log(1 - DARING ** (1 + tally.streak)) + self.log_chance.max(initial=-np.inf)
        self.log_chance -= LAST_RESORT * (self.log_chance < least)
        self._answers = list(range(len(self.leaders)))
        self._weigh_history(table[self.known])

    def design(self, entrant: int) -> Design | None:
        if entrant < len(self.known):
            return self._tally.designs[self.known[entrant]]
        return self._pool.design(entrant - len(self.known))

    def count_in(self) -> "Contest":
        """Count on the pending trials, and expect to learn nothing where designs have failed."""
        for entrant, row in enumerate(self._tally.table[self.known]):
            for _ in range(int(row[PENDING])):
                self.expect(entrant)
            if row[STREAK] and not row[COUNT]:
                self._settle(entrant)
        return self

    def expect(self, entrant: int) -> None:
        self._settle(entrant)
        if entrant not in self._answers:
            self._answers.append(entrant)
        if self._exact or entrant >= len(self.leaders):  # a repeat waits for the first result
            self.log_chance[entrant] = -np.inf

    def log_voc(self, repeats: int = 1, widening: float = 1.0) -> Floats:
        """VOC-φ between each entrant and the best answer, averaged over the hypotheses.

        Without noise that is the expected improvement.

        Args:
            widening: A factor on how far a result is expected to move the belief.
        """
        total, everyone = np.full(len(self.offsets), -np.inf), np.arange(len(self.offsets))
        answers = np.array(self._answers, np.int64) if self._answers else everyone
        for belief in self.beliefs:
            values = self.offsets + self.weights * belief.means
            order = answers[np.argsort(-values[answers], kind="stable")[:2]]
            gaps, shared = values[order[0]] - values, np.zeros(len(values))
            if belief.prior.noise.any():  # a result also moves the best answer's own value
                shared = self.weights[order[0]] * belief.block(order[:1], everyone)[0]
                gaps[order[0]] = gaps[order[-1]]
                shared[order[0]] = shared[order[-1]] * (len(order) > 1)
            spread = np.sqrt(belief.variances + belief.prior.noise / repeats + 1e-300)
            slopes = np.abs(self.weights * belief.variances - shared) / spread
            total = np.logaddexp(total, log_rises_over(gaps, widening * slopes))
        return total + self.log_chance - np.log(len(self.beliefs))

    def _settle(self, entrant: int) -> None:
        for belief in self.beliefs:
            belief.observe(entrant, belief.means[entrant])

    def _weigh_history(self, rows: Floats) -> None:
        tries, successes = self._tally.retries
        chance = self.log_chance[: len(rows)]
        chance += rows[:, STREAK] * np.log((successes + RETRY_CHANCE) / (tries + 1))
        chance[(rows[:, STREAK] >= MOST_TRIES) | (self._exact & (rows[:, COUNT] > 0))] = -np.inf


def ranking(
    surrogate: Surrogate, process: Process, tally: Tally, sign: int, boldness: float = 0.0
) -> Ints:
    """The measured designs, best first, by their posterior means and so many standard errors."""
    offsets, weights = tally.terms[surrogate.numbers].T
    errors = np.sqrt(process.hypothesis.noise / surrogate.evidence.counts)
    values = sign * (offsets + weights * process.smoothed()) + boldness * weights * errors
    return surrogate.numbers[np.argsort(-values, kind="stable")]
