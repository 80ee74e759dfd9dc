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
WASTE_POINTS, WASTE_EFFORT = 512, 0.4


class Surrogate:
    """The model at one moment. `updated` makes the next, so that looking changes nothing.

    Args:
        sign: That of the player whose bad outcomes are tamed, or 0 to take all as they are.

    Attributes:
        prior: The user's. A fitted one is set aside while outcomes need a warp, which it lacks.
        exact: Whether payoffs are known or shown to have no noise.
        noisy: Whether they are known or shown to have some. Neither may hold yet.
        numbers: The designs that the GP is conditioned on.
        evidence: Their results, warped.
    """

    def __init__(
        self, columns: Columns, prior: Prior | None, noisy: bool | None, sign: int, seed: int
    ) -> None:
        self.columns, self.prior, self._noisy, self._sign = columns, prior, noisy, sign
        self._given = prior
        self.learner, self._waste_learner = Learner(columns, seed), Learner(columns, seed + 1)
        self.exact, self.warp = noisy is False, Warp()
        self.noisy = bool(prior and prior.noise) if noisy is None else noisy
        self.numbers, self.evidence = np.zeros(0, np.int64), Evidence.none(0)
        self._points = np.zeros((0, len(columns)))
        self._waste: tuple[Ints, Process] | None = None
        self._last: Process | None = None

    @property
    def informed(self) -> bool:
        """False while the payoffs have no scale yet."""
        return self.prior is not None or self.learner.scale is not None

    def updated(self, tally: Tally) -> "Surrogate":
        new = copy.copy(self)
        new._last = vars(new).pop("central", None)
        vars(new).pop("processes", None)
        new.learner, new._waste_learner = self.learner.fork(), self._waste_learner.fork()
        new._learn_noise(tally)
        echoes = new._echoes(tally)
        new._learn_payoffs(tally, echoes)
        new._waste = None
        if (wasted := tally.table[:, FAILURES] + echoes).any():
            new._learn_waste(tally, wasted)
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
        """The log probability that an evaluation of each design gives a result that is no echo."""
        if self._waste is None:
            return np.zeros(len(points))
        tried, process = self._waste
        rate = process.at(points, _positions(tried, numbers))
        return log_ndtr((0.5 - rate.mean) / np.sqrt(rate.variance + rate.noise + 1e-4))

    def _learn_noise(self, tally: Tally) -> None:
        given = self._given
        if self._noisy is None:
            self.noisy = tally.varied or bool(given and given.noise and not given.report)
            given_exact = given is not None and not given.noise
            self.exact = given_exact or (not self.noisy and tally.shows_no_noise())

    def _learn_payoffs(self, tally: Tally, echoes: Floats) -> None:
        given, measured = self._given, tally.measured
        gains = (self._sign or 1) * tally.table[measured, MEAN]
        self.numbers = _affordable(measured, gains, MAX_POINTS)
        self._points, self.evidence = tally.points[self.numbers], tally.evidence(self.numbers)
        if len(measured) and (given is None or given.report):
            # Ties would favour whichever warp stretches them most.
            new = np.flatnonzero(echoes[self.numbers] < self.evidence.counts)
            self.warp = self.learner.warp(self._points[new], self.evidence.at(new), self._sign)
            self.evidence = self.warp(self.evidence)
            self.prior = None if self.warp.sign else given
            if self.prior is None:
                self.learner.learn(self._points, self.evidence, self.exact)

    def _echoes(self, tally: Tally) -> Floats:
        """For each of the better designs, its results that only gave an earlier value again.

        Along a continuous choice that shows a plateau, which a smooth GP would never leave.
        """
        echoes, measured = np.zeros(len(tally)), tally.measured
        if self._sign and self.columns.continuous and not self.noisy and len(measured):
            gains = self._sign * tally.table[measured, MEAN]
            better = (gains >= np.median(gains)) & (gains > gains.min())
            designs, firsts = measured[better], np.unique(gains[better], return_index=True)[1]
            if len(firsts) < len(designs):
                echoes[designs] = tally.table[designs, COUNT]
                echoes[designs[firsts]] -= 1
        return echoes

    def _learn_waste(self, tally: Tally, wasted: Floats) -> None:
        """A second GP, of results that are 1 for a trial that failed or found a plateau."""
        trials = tally.table[:, COUNT] + tally.table[:, FAILURES]
        tried = np.flatnonzero(trials)
        tried = _affordable(tried, tried.astype(np.float64), WASTE_POINTS)
        rate = wasted[tried] / trials[tried]
        evidence = Evidence(trials[tried], rate, trials[tried] * rate * (1 - rate))
        self._waste_learner.learn(tally.points[tried], evidence, False, WASTE_EFFORT)
        self._waste = tried, Process(self._waste_learner.central(), tally.points[tried], evidence)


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
