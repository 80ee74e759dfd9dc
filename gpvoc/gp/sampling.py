"""Sampling the posterior of the built-in hyperparameters, by sequential Monte Carlo (Chopin, 2002).

New data reweight a few particles, and Metropolis moves spread them out again. Where those would be
slow to arrive, as when many results come at once, they start from the mode.
"""

import copy
import math
from collections.abc import Callable
from typing import Self

import numpy as np
import torch

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.gp.data import TrainingData, sample_rows
from gpvoc.gp.hyperparameters import set_scores
from gpvoc.gp.learner import Learner
from gpvoc.gp.model import Model
from gpvoc.gp.objective import Block
from gpvoc.gp.optimise import optimised
from gpvoc.gp.process import log_likelihood
from gpvoc.problem.seeds import generator

# A call to the likelihood costs about the same for many particles as for one, while data are few.
PARTICLES, FEWEST_PARTICLES, ENTRIES = 16, 4, 2**15  # and the entries of all their covariances
WORK, FULL_PACE = 32, 30  # moves of all particles for each result, falling off past so many results
LEAST_MOVES, MOST_WORK = 2, 400  # at one time: of each particle, and of all
STRIDES = np.array([0.3, 0.6, 0.95])  # of a move, as a share of the prior's width
# How many of a vector's hyperparameters a move changes, and the most chance for any one.
# Particles get few moves for each result, so timid ones would leave them all alike.
MOVED, MOST_CHANCE = 3.2, 0.6
GRID = np.linspace(-3, 4.5, 11)  # of the scores of a single hyperparameter, which needs no moves
MODE_STEPS = 25

Density = Callable[[Floats], Floats]


class SamplingLearner(Learner):
    """A learner that follows the posterior with particles. Its `model` is at their average.

    Args:
        chains: So many particles, which are never resampled. That takes more moves in a row, but
            they stay as unlike each other as the posterior allows.
    """

    def __init__(self, model: Model, seed: int, chains: int | None = None) -> None:
        super().__init__(model)
        self._seed, self._chains = seed, chains
        self._widths, self._chances, self._is_variance = _layout(model)
        self._runs = 0
        self._results = 0
        self._owed = float(WORK)
        self._particles: Floats | None = None  # drawn from the prior when first needed
        self._densities: Floats | None = None  # theirs, when they last moved
        self._recent = model.scores[None]

    def updated(self, data: TrainingData, effort: float = 1.0) -> Self:
        if not data.size:
            return self
        units, results = data.units(), int(data.targets.counts.sum())
        if not units.scale:
            return self._located(units.location)
        # Chains have no resampling to help them follow the data, so they keep the pace for longer.
        full_pace = 2 * FULL_PACE if self._chains else FULL_PACE
        new, pace = self.in_units(units), min((full_pace / results) ** 1.5, 1.0)
        new._owed += effort * WORK * pace * max(results - self._results, 0)
        new._results = results
        if new._owed >= LEAST_MOVES * self._population(data.size) or self._free == 1:
            return new.learnt(data, new._owed)
        return new

    def learnt(self, data: TrainingData, work: float = MOST_WORK) -> Self:
        new, sample = copy.copy(self), data.at(sample_rows(data))
        new._runs = self._runs + 1
        new._owed = 0.0
        trained, rng = self.model.trained_on(sample), generator(self._seed + (new._runs << 32))
        count, own_sets = self._population(data.size), trained.hyperparameter_sets()

        @torch.inference_mode()
        def density(scores: Floats) -> Floats:
            set_scores(own_sets, scores)
            return log_likelihood(trained)

        if self._free == 1:
            visited = np.outer(GRID, self._chances > 0)
            weights = _weights(density(visited) - GRID**2 / 2)
            new._recent = visited[_resampled(weights, count, rng)]
        else:
            if work > 2 * MOST_WORK:
                # The walk only starts from here, so a fit that stops short does no harm.
                mode = optimised([self.model], [Block(sample)], MODE_STEPS).model
                new._particles = mode.scores[None]
                new._densities = None
            moves = max(round(min(work, MOST_WORK) / count), LEAST_MOVES)
            start = new._reweighted(density, count, rng)
            walk, new._densities = metropolis(density, *start, self._chances, moves, rng)
            visited, weights = np.vstack(list(walk[moves // 2 :])), None
            new._particles, new._recent = walk[-1], visited[-PARTICLES:]
        new.model = self.model.with_scores(self._average(visited, weights))
        return new

    def after(self, earlier: Learner | None) -> Self:
        if not isinstance(earlier, SamplingLearner):
            return self
        new = copy.copy(self)
        new.model = self.model.in_units(earlier.units)
        new.scale = earlier.scale
        if earlier.model.scores.shape == self.model.scores.shape:
            new.model = new.model.with_scores(earlier.model.scores)
            new._particles, new._recent = earlier._particles, earlier._recent
        return new

    def continuing(self, earlier: Learner) -> Self:
        new = self.after(earlier)
        if isinstance(earlier, SamplingLearner) and new.model.scores is earlier.model.scores:
            new._runs, new._results, new._owed = earlier._runs, earlier._results, earlier._owed
            new._densities = earlier._densities
        return new

    def samples(self, count: int) -> list[Model]:
        return [self.model.with_scores(scores) for scores in self._recent[-count:]]

    def ensemble(self, count: int) -> Model:
        return self.model.with_scores(self._recent[-count:])

    @property
    def particles(self) -> Floats:
        return super().particles if self._particles is None else self._particles

    def moved_to(self, draws: Floats) -> Self:
        new = copy.copy(self)
        new._recent = draws
        if self._particles is not None:
            new._particles = draws[-len(self._particles) :]
        new.model = self.model.with_scores(self._average(draws, None))
        return new

    @property
    def _free(self) -> int:
        return int(np.count_nonzero(self._chances))

    def _population(self, points: int) -> int:
        affordable = 2 ** round(math.log2(ENTRIES / points**2))
        return self._chains or int(np.clip(affordable, FEWEST_PARTICLES, PARTICLES))

    def _reweighted(
        self, density: Density, count: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Return so many particles, drawn by how the new data favour each; and their densities."""
        particles, before = self._particles, self._densities
        if particles is None:
            free = self._chances > 0
            particles, before = rng.standard_normal((PARTICLES, len(free))) * free, np.zeros(1)
        now = density(particles)
        gains = np.zeros(len(now))
        if before is not None and not self._chains:
            gains = now - before.clip(min=-1e100)
        kept = _resampled(_weights(gains), count, rng)
        return particles[kept], now[kept]

    def _average(self, scores: Floats, weights: Floats | None) -> Floats:
        """Return the average of some scores.

        Variances are averaged as they are, since particles may put the same one in different parts.
        """
        average, widths = np.average(scores, 0, weights), self._widths[self._is_variance]
        variances = np.average(np.exp(widths * scores[:, self._is_variance]), 0, weights)
        average[self._is_variance] = np.log(variances) / widths
        return average


def metropolis(
    density: Density,
    scores: Floats,
    current: Floats,
    chances: Floats,
    moves: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Return `[moves, particles, P]` scores, by steps that keep the prior (Cotter et al., 2013).

    Args:
        density: Gives the log likelihood of each of `[particles, P]` scores.
        current: What it gives for `scores`. It is also returned for the last ones.
        chances: `[P]` the chance that a move changes each score.
    """
    shape = (moves, *scores.shape)
    strides = rng.choice(STRIDES, (*shape[:2], 1)) * (rng.random(shape) < chances)
    keeps, pushes = np.sqrt(1 - strides**2), strides * rng.standard_normal(shape)
    bars, walk = np.log(rng.random(shape[:2])), np.empty(shape)
    for move in range(moves):
        proposal = keeps[move] * scores + pushes[move]
        proposed = density(proposal)
        accepted = proposed >= current + bars[move]
        current = np.where(accepted, proposed, current)
        walk[move] = scores = np.where(accepted[:, None], proposal, scores)
    return walk, current


def _layout(model: Model) -> tuple[Floats, Floats, Mask]:
    """Return each score's width, its chance of moving, and whether it is a learnt variance."""
    priors = [prior for part in model.hyperparameter_sets() for prior in part.priors]
    sizes, widths = [np.size(p.width) for p in priors], np.hstack([p.width for p in priors])
    free = np.array([np.count_nonzero(prior.width) for prior in priors])
    chances = np.minimum(MOVED / free.clip(min=1), MOST_CHANCE)
    is_variance = np.repeat([prior.is_variance for prior in priors], sizes)
    return widths, np.repeat(chances, sizes) * (widths > 0), is_variance & (widths > 0)


def _weights(logs: Floats) -> Floats:
    logs = np.fmax(logs, -1e300)  # which also replaces NaN
    return np.exp(logs - logs.max())


def _resampled(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Return a systematic sample, in a random order. Equal weights keep each particle once."""
    quantiles = (rng.permutation(count) + rng.random()) / count * weights.sum()
    return np.searchsorted(weights.cumsum(), quantiles).clip(max=len(weights) - 1)
