"""What the results say of all designs: how much they pay, and whether they fail."""

import copy
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr

from gpvoc.arrays import Floats, Ints
from gpvoc.gp.evidence import Evidence
from gpvoc.gp.payoffs.columns import Columns
from gpvoc.gp.payoffs.learner import Learner
from gpvoc.gp.payoffs.process import Given, Hypothesis, Posterior, Process
from gpvoc.gp.payoffs.warp import Warp
from gpvoc.gp.prior import Prior
from gpvoc.strategies.payoffs.tally import COUNT, FAILURES, MEAN, Tally

MAX_POINTS = 1536  # designs in the GP; past that, the best half and a sample of the rest
AVERAGED_POINTS = 200  # past so many, the hypotheses agree enough for one to stand for all
FENCE = 6  # spreads of a fitted prior, past which a bad outcome is tamed even under it
FAILURE_POINTS, FAILURE_EFFORT = 512, 0.4


class Surrogate:
    """The model at one moment. `updated` makes the next, so that looking changes nothing.

    Args:
        sign: That of the player whose bad outcomes are tamed, or 0 to take all as they are.

    Attributes:
        exact: Whether payoffs are known or shown to have no noise.
        noisy: Whether they are known or shown to have some. Neither may hold yet.
        numbers: The designs that the GP is conditioned on.
        evidence: Their results, warped.
    """

    def __init__(
        self, columns: Columns, prior: Prior | None, noisy: bool | None, sign: int, seed: int
    ) -> None:
        self.columns, self.prior, self._noisy, self._sign = columns, prior, noisy, sign
        self.learner, self._failures = Learner(columns, seed), Learner(columns, seed + 1)
        self.exact, self.warp = noisy is False, Warp()
        self.noisy = bool(prior and prior.noise) if noisy is None else noisy
        self.numbers, self.evidence = np.zeros(0, np.int64), Evidence(*np.zeros((3, 0)))
        self._points = np.zeros((0, len(columns)))
        self._failing: tuple[Ints, Process] | None = None
        self._last: Process | None = None

    @property
    def informed(self) -> bool:
        """False while the payoffs have no scale yet."""
        return self.prior is not None or self.learner.scale is not None

    def updated(self, tally: Tally) -> "Surrogate":
        new = copy.copy(self)
        new._last = vars(new).pop("central", None)
        vars(new).pop("processes", None)
        new.learner, new._failures = self.learner.fork(), self._failures.fork()
        new._learn_payoffs(tally)
        if tally.table[:, FAILURES].any():
            new._learn_failures(tally)
        return new

    @cached_property
    def central(self) -> Process:
        """One GP to stand for all that are credible."""
        if self.prior is None:
            return Process(self.learner.central(), self._points, self.evidence, self._last)
        given = Given(self.columns, self.prior, 0.0 if self.exact else self.prior.noise)
        return Process(given, self._points, self.evidence, self._last)

    @cached_property
    def processes(self) -> list[Process]:
        """A few GPs, as likely as each other."""
        return self.sample(1)

    def sample(self, rounds: int) -> list[Process]:
        """More of them, for a decision."""
        if self.prior is not None or len(self.numbers) > AVERAGED_POINTS:
            return [self.central]
        hypotheses: list[Hypothesis] = self.learner.sample(self._points, self.evidence, rounds)
        return [Process(hypothesis, self._points, self.evidence) for hypothesis in hypotheses]

    def at(self, process: Process, points: Floats, numbers: Ints) -> Posterior:
        """The posterior at designs with their numbers in the tally, or distinct ones past it."""
        return process.at(points, _positions(self.numbers, numbers))

    def log_success(self, points: Floats, numbers: Ints) -> Floats:
        """The log probability that an evaluation of each design gives a result."""
        if self._failing is None:
            return np.zeros(len(points))
        tried, process = self._failing
        rate = process.at(points, _positions(tried, numbers))
        return log_ndtr((0.5 - rate.mean) / np.sqrt(rate.variance + rate.noise + 1e-4))

    def _learn_payoffs(self, tally: Tally) -> None:
        if self._noisy is None:
            self.noisy = tally.varied or bool(
                self.prior and self.prior.noise and not self.prior.report
            )
            given_exact = self.prior is not None and not self.prior.noise
            self.exact = given_exact or (not self.noisy and tally.shows_no_noise())
        measured = tally.measured
        gains = (self._sign or 1) * tally.table[measured, MEAN]
        self.numbers = _affordable(measured, gains, MAX_POINTS)
        self._points, self.evidence = tally.points[self.numbers], tally.evidence(self.numbers)
        if self.prior is None and len(measured):
            self.warp = self.learner.warp(self._points, self.evidence, self._sign)
            self.evidence = self.warp(self.evidence)
            self.learner.learn(self._points, self.evidence, self.exact)
        elif self.prior and self.prior.report and len(measured):
            means, variances = self.prior.mean_at, self.prior.variance_at
            first = self.columns.features(self._points[:1])
            spread = float(variances(first)[0] + self.prior.noise) ** 0.5
            self.warp = Warp(self._sign, means(first)[0] - self._sign * FENCE * spread, spread)
            self.evidence = self.warp(self.evidence)

    def _learn_failures(self, tally: Tally) -> None:
        """A second GP, of results that are 1 for a failure and else 0."""
        trials = tally.table[:, COUNT] + tally.table[:, FAILURES]
        tried = np.flatnonzero(trials)
        tried = _affordable(tried, tried.astype(np.float64), FAILURE_POINTS)
        rate = tally.table[tried, FAILURES] / trials[tried]
        evidence = Evidence(trials[tried], rate, trials[tried] * rate * (1 - rate))
        self._failures.learn(tally.points[tried], evidence, False, FAILURE_EFFORT)
        self._failing = tried, Process(self._failures.central(), tally.points[tried], evidence)


def _affordable(numbers: Ints, merits: Floats, most: int) -> Ints:
    """At most so many: half by merit, and the rest by a lot that each number draws only once."""
    if len(numbers) <= most:
        return numbers
    lots = np.random.default_rng(0).random(numbers[-1] + 1)[numbers]
    lots[np.argsort(-merits, kind="stable")[: most // 2]] = -1
    return np.sort(numbers[np.argsort(lots)[:most]])


def _positions(among: Ints, numbers: Ints) -> Ints:
    """Where each number is in a sorted array; those that it lacks become negative."""
    positions = np.searchsorted(among, numbers)
    return np.where(np.append(among, -1)[positions] == numbers, positions, -1 - numbers)
