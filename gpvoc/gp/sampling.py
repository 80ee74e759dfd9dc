"""Sampling the posterior of the built-in hyperparameters, by sequential Monte Carlo (Chopin, 2002).

The hyperparameters are kept as scores θ whose prior is standard normal (`hyperparameters.py`), so

    p(θ | data) ∝ Normal(θ; 0, I) L(θ),

where L is the GP's marginal likelihood. A few particles follow this posterior as the data grow.
Each update has two steps:

1. The particles are resampled with the weights L_new(θ) / L_old(θ).
2. Metropolis moves spread them out again. A move changes a random subset of the scores, by

       θ′ = √(1 - β²) θ + β ξ,        ξ ~ Normal(0, I).

   This preconditioned Crank-Nicolson proposal (Cotter et al., 2013) leaves the prior unchanged,
   so it is accepted with the probability min(1, L(θ′) / L(θ)).

Effort is counted in units of *work*, each of which is one move of one particle. Every new result
earns some work, and an update waits until enough has been earned. When many results come at once,
moves would be slow to reach the posterior, so the particles start again from its mode.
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

# While the data are few, the likelihoods of this many particles cost about as much as that of one.
PARTICLES = 16
# With more data there are fewer particles, so that their covariances have about this many entries.
COVARIANCE_ENTRIES = 2**15
FEWEST_PARTICLES = 4

# Each of the first results earns this much work.
WORK_PER_RESULT = 32
# Past this many results, each changes the posterior less, and earns less and less work.
RESULTS_AT_FULL_PACE = 30
# An update waits until it can move every particle this many times.
LEAST_MOVES = 2
# One update does no more work than this. If over twice as much is due, it starts from the mode.
MOST_WORK = 400
# The search for that mode takes at most this many steps.
MODE_STEPS = 25

# Each move draws its step size β from these. Particles get few moves for each result, so small
# steps would leave them all alike.
STEP_SIZES = np.array([0.3, 0.6, 0.95])
# Of a vector of hyperparameters, such as the columns' relevances, a move changes about this many.
SCORES_PER_MOVE = 3.2
# No single score has a higher probability than this of being changed by a move.
MAX_MOVE_PROBABILITY = 0.6

# If only one hyperparameter is learnt, its posterior is computed at these scores, without moves.
GRID = np.linspace(-3, 4.5, 11)

Density = Callable[[Floats], Floats]


class SamplingLearner(Learner):
    """A learner that follows the posterior with particles. Its `model` is at their average.

    Args:
        chains: If given, there are this many particles, and they run as independent Markov chains
            without reweighting. They then need more moves, but do not collapse onto one another.
    """

    def __init__(self, model: Model, seed: int, chains: int | None = None) -> None:
        super().__init__(model)
        self._seed = seed
        self._chains = chains
        self._widths, self._move_probabilities, self._is_variance = _layout(model)
        self._updates = 0
        self._results = 0
        self._work_due = float(WORK_PER_RESULT)
        # The particles are drawn from the prior when they are first needed.
        self._particles: Floats | None = None
        # These are log L_old: the particles' log likelihoods on the data of the latest update.
        self._log_likelihoods: Floats | None = None
        self._recent_draws = model.scores[None]

    def updated(self, data: TrainingData, effort: float = 1.0) -> Self:
        if not data.size:
            return self
        units = data.units()
        results = int(data.targets.counts.sum())
        if not units.scale:
            return self._located(units.location)
        # Chains have no resampling to help them follow the data, so they keep the pace for longer.
        full_pace = 2 * RESULTS_AT_FULL_PACE if self._chains else RESULTS_AT_FULL_PACE
        new = self.in_units(units)
        pace = min((full_pace / results) ** 1.5, 1.0)
        new._work_due += effort * WORK_PER_RESULT * pace * max(results - self._results, 0)
        new._results = results
        if new._work_due >= LEAST_MOVES * self._num_particles(data.size) or self._num_learnt == 1:
            return new.learnt(data, new._work_due)
        return new

    def learnt(self, data: TrainingData, work: float = MOST_WORK) -> Self:
        new = copy.copy(self)
        sample = data.at(sample_rows(data))
        new._updates = self._updates + 1
        new._work_due = 0.0
        trained = self.model.trained_on(sample)
        rng = generator(self._seed + (new._updates << 32))
        count = self._num_particles(data.size)
        own_sets = trained.hyperparameter_sets()

        @torch.inference_mode()
        def density(scores: Floats) -> Floats:
            set_scores(own_sets, scores)
            return log_likelihood(trained)

        if self._num_learnt == 1:
            visited = np.outer(GRID, self._move_probabilities > 0)
            weights = _weights(density(visited) - GRID**2 / 2)
            new._recent_draws = visited[_resampled(weights, count, rng)]
        else:
            if work > 2 * MOST_WORK:
                # The walk only starts from here, so a fit that stops short does no harm.
                mode = optimised([self.model], [Block(sample)], MODE_STEPS).model
                new._particles = mode.scores[None]
                new._log_likelihoods = None
            moves = max(round(min(work, MOST_WORK) / count), LEAST_MOVES)
            start = new._reweighted(density, count, rng)
            walk, new._log_likelihoods = metropolis(
                density, *start, self._move_probabilities, moves, rng
            )
            # The first half of the walk is discarded as burn-in.
            visited = np.vstack(list(walk[moves // 2 :]))
            weights = None
            new._particles = walk[-1]
            new._recent_draws = visited[-PARTICLES:]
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
            new._particles = earlier._particles
            new._recent_draws = earlier._recent_draws
        return new

    def continuing(self, earlier: Learner) -> Self:
        new = self.after(earlier)
        if isinstance(earlier, SamplingLearner) and new.model.scores is earlier.model.scores:
            new._updates = earlier._updates
            new._results = earlier._results
            new._work_due = earlier._work_due
            new._log_likelihoods = earlier._log_likelihoods
        return new

    def samples(self, count: int) -> list[Model]:
        return [self.model.with_scores(scores) for scores in self._recent_draws[-count:]]

    def ensemble(self, count: int) -> Model:
        return self.model.with_scores(self._recent_draws[-count:])

    @property
    def particles(self) -> Floats:
        return super().particles if self._particles is None else self._particles

    def moved_to(self, draws: Floats) -> Self:
        new = copy.copy(self)
        new._recent_draws = draws
        if self._particles is not None:
            new._particles = draws[-len(self._particles) :]
        new.model = self.model.with_scores(self._average(draws, None))
        return new

    @property
    def _num_learnt(self) -> int:
        return int(np.count_nonzero(self._move_probabilities))

    def _num_particles(self, points: int) -> int:
        """Return how many particles to keep, given the number of training rows."""
        affordable = 2 ** round(math.log2(COVARIANCE_ENTRIES / points**2))
        return self._chains or int(np.clip(affordable, FEWEST_PARTICLES, PARTICLES))

    def _reweighted(
        self, density: Density, count: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Return `count` particles, resampled by L_new / L_old, and their new log likelihoods."""
        particles = self._particles
        before = self._log_likelihoods
        if particles is None:
            free = self._move_probabilities > 0
            particles = rng.standard_normal((PARTICLES, len(free))) * free
            before = np.zeros(1)
        now = density(particles)
        log_weights = np.zeros(len(now))
        if before is not None and not self._chains:
            log_weights = now - before.clip(min=-1e100)
        kept = _resampled(_weights(log_weights), count, rng)
        return particles[kept], now[kept]

    def _average(self, scores: Floats, weights: Floats | None) -> Floats:
        """Return the scores of one model that stands for several.

        Most hyperparameters are averaged as scores, that is, in the logarithm. Variances are
        averaged as variances. Particles may explain the same scatter by different terms, such as
        noise or a random effect, and averaging the logarithms would lose most of it from both.
        """
        average = np.average(scores, 0, weights)
        widths = self._widths[self._is_variance]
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
    """Move some particles by the preconditioned Crank-Nicolson steps of this module's docstring.

    Args:
        density: Gives the log likelihood of each row of `[particles, P]` scores.
        scores: `[particles, P]` where the particles start.
        current: `[particles]` their log likelihoods there.
        chances: `[P]` the probability that a move changes each score.

    Returns:
        The `[moves, particles, P]` scores after each move, and the log likelihoods after the last.
    """
    shape = (moves, *scores.shape)
    betas = rng.choice(STEP_SIZES, (*shape[:2], 1)) * (rng.random(shape) < chances)
    shrinkage = np.sqrt(1 - betas**2)
    innovations = betas * rng.standard_normal(shape)
    log_uniforms = np.log(rng.random(shape[:2]))
    walk = np.empty(shape)
    for move in range(moves):
        proposal = shrinkage[move] * scores + innovations[move]
        proposed = density(proposal)
        accepted = proposed >= current + log_uniforms[move]
        current = np.where(accepted, proposed, current)
        walk[move] = scores = np.where(accepted[:, None], proposal, scores)
    return walk, current


def _layout(model: Model) -> tuple[Floats, Floats, Mask]:
    """Return three `[P]` arrays that describe a model's scores.

    They are the width of each score's prior, the probability that a move changes it, and whether it
    is that of a learnt variance.
    """
    priors = [prior for part in model.hyperparameter_sets() for prior in part.priors]
    sizes = [np.size(p.width) for p in priors]
    widths = np.hstack([p.width for p in priors])
    free = np.array([np.count_nonzero(prior.width) for prior in priors])
    chances = np.minimum(SCORES_PER_MOVE / free.clip(min=1), MAX_MOVE_PROBABILITY)
    is_variance = np.repeat([prior.is_variance for prior in priors], sizes)
    return widths, np.repeat(chances, sizes) * (widths > 0), is_variance & (widths > 0)


def _weights(logs: Floats) -> Floats:
    """Return weights from their logarithms, scaled so that the largest is 1."""
    logs = np.fmax(logs, -1e300)  # This also replaces NaN.
    return np.exp(logs - logs.max())


def _resampled(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Return a systematic sample, in a random order. Equal weights keep each particle once."""
    quantiles = (rng.permutation(count) + rng.random()) / count * weights.sum()
    return np.searchsorted(weights.cumsum(), quantiles).clip(max=len(weights) - 1)
