"""Keeping the hypotheses about payoffs in step with the results."""

import copy
import math

import numpy as np
from scipy.linalg import solve_triangular

from gpvoc.arrays import Floats, Ints
from gpvoc.gp.evidence import Evidence
from gpvoc.gp.payoffs.chains import Chains
from gpvoc.gp.payoffs.columns import Columns
from gpvoc.gp.payoffs.process import Hypothesis, Learnt
from gpvoc.gp.payoffs.warp import Warp
from gpvoc.gp.prior import noisy_cholesky
from gpvoc.problem.seeds import generator

SAMPLE_POINTS = 256  # that the hyperparameters are fitted to
MOVES, FULL_PACE = 10, 60  # of each chain for each result, falling off past this many results
FIRST_MOVES, MOST_MOVES = 20, 250  # of each chain at one time
THINNING = 10
EASES = (16, 4, 1)  # of the spread of a warp about the median, from gentle to firm
SHARES, LEAST_KEPT = (0.25, 0.12, 0.05), 4  # of the designs, that still firmer warps leave alone
# The log density that each firmer warp has to gain: so much a design, up to a total that more
# designs can outweigh, as they would any prior.
HANDICAP, MOST_HANDICAP = 0.08, 2.0


class Learner:
    """Averages over hyperparameters.

    Attributes:
        scale: That of the results; None until two have differed.
    """

    def __init__(self, columns: Columns, seed: int) -> None:
        self._columns, self._chains = columns, Chains(columns)
        self._seed, self._runs = seed, 0
        self._central: Hypothesis | None = None  # kept while it will do, so that factors are too
        self._central_scale = 1.0
        self._location, self._exact = 0.0, False
        self.scale: float | None = None
        self._passed = self._chains.scores[:, None]
        self._results, self._owed = 0, float(FIRST_MOVES)

    def inherit(self, earlier: "Learner") -> None:
        """Start from what another root's search has learnt."""
        self._location, self.scale = earlier._location, earlier.scale
        if len(earlier._columns) == len(self._columns) and (
            earlier._chains.scores.shape == self._chains.scores.shape  # their jumps may differ
        ):
            self._chains.scores, self._passed = earlier._chains.scores, earlier._passed

    def fork(self) -> "Learner":
        """A copy whose learning leaves this one as it is."""
        twin = copy.copy(self)
        twin._chains = copy.copy(self._chains)
        return twin

    def learn(self, points: Floats, evidence: Evidence, exact: bool, effort: float = 1.0) -> None:
        """Move the chains on, the further the more results are new."""
        if exact != self._exact or len(points) <= SAMPLE_POINTS:
            self._exact, self._central = exact, None
        if not len(points):
            return
        count, mean, squares = evidence
        location, results = float(mean.mean()), int(count.sum())
        scale = math.sqrt(mean.var() + squares.sum() / results)
        self._location = location
        if scale <= 1e-13 * abs(location):
            return
        if not 0.8 < scale / self._central_scale < 1.25:
            self._central, self._central_scale = None, scale
        self.scale = scale
        pace = min((FULL_PACE / results) ** 2, 1.0) ** 0.75
        self._owed += effort * MOVES * pace * max(results - self._results, 0)
        self._results = results
        if self._owed < MOVES / 2:  # each run also pays for the states that it starts from
            return
        moves, self._owed = min(round(self._owed), MOST_MOVES), 0.0
        kept = _sample(len(points))
        standard = Evidence(count, (mean - location) / scale, squares / scale**2).at(kept)
        self._runs += 1
        rng = generator(self._seed + (self._runs << 32))
        passed = self._chains.run(points[kept], standard, exact, moves, rng)
        self._passed, self._central = passed[:, moves // 2 :], None

    def warp(self, points: Floats, evidence: Evidence, sign: int) -> Warp:
        """The warp under which the results are likeliest. It has to earn its place."""
        first = Warp.of(evidence, sign, 0.5)
        if not first.sign:
            return first
        warps = [Warp(), *(first._replace(spread=first.spread * ease) for ease in EASES)]
        warps += [Warp.of(evidence, sign, s) for s in SHARES if s * len(points) >= LEAST_KEPT]
        kept = _sample(len(points))
        points, evidence = points[kept], evidence.at(kept)
        shape, noise = self._chains.shape(self._chains.average(self._passed))
        diagonal = shape.own + noise * (not self._exact) / evidence.counts
        factor = noisy_cholesky(shape.between(points, points), diagonal)
        means = np.array([warp(evidence).mean for warp in warps])
        white = solve_triangular(
            factor, (means.T - means.mean(axis=1)), lower=True, check_finite=False
        )
        stretch = np.array([np.log(warp.slope(evidence.mean)).mean() for warp in warps])
        gains = stretch - np.log((white**2).sum(axis=0) + 1e-300) / 2
        handicap = min(HANDICAP, MOST_HANDICAP / len(points))
        return warps[int(np.argmax(gains - handicap * np.arange(len(warps))))]

    def central(self) -> Hypothesis:
        """One hypothesis to stand for all: that of the average hyperparameters."""
        self._central = self._central or self._hypothesis(self._chains.average(self._passed))
        return self._central

    def current(self) -> list[Hypothesis]:
        """Where the chains are."""
        return list(map(self._hypothesis, self._chains.scores))

    def sample(self, points: Floats, evidence: Evidence, rounds: int) -> list[Hypothesis]:
        """`current`, and where the chains would go next. It leaves them where they are."""
        twin = self.fork()
        hypotheses = twin.current()
        for _ in range(rounds - 1):
            twin._owed = THINNING
            twin.learn(points, evidence, self._exact)
            hypotheses += twin.current()
        return hypotheses

    def _hypothesis(self, scores: Floats) -> Hypothesis:
        shape, noise = self._chains.shape(scores, (self.scale or 1.0) ** 2)
        return Learnt(self._columns, self._location, shape, 0.0 if self._exact else noise)


def _sample(count: int) -> Ints:
    """The same points each time, as far as new ones allow."""
    if count <= SAMPLE_POINTS:
        return np.arange(count)
    return np.argsort(np.random.default_rng(0).random(count))[:SAMPLE_POINTS]
