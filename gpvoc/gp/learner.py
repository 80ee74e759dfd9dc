"""The posterior over any model's hyperparameters, kept in step with its training data.

It is followed by sequential Monte Carlo (Chopin, 2002), in standard scores of the hyperprior: new
data reweight a few particles, and Metropolis moves spread them out again. Where those would be slow
to arrive, as when many results come at once, they start from a climb to the mode.
"""

import copy
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import ndtri
from scipy.stats import qmc
from torch import Tensor

from gpvoc.arrays import Floats, Ints
from gpvoc.gp.data import TrainingData, Units
from gpvoc.gp.kernels import StagedKernel
from gpvoc.gp.likelihood import log_likelihood
from gpvoc.gp.model import Model
from gpvoc.gp.process import Process
from gpvoc.gp.sampling import metropolis, resampled, weights_of
from gpvoc.problem.seeds import generator

SAMPLE_POINTS, SAMPLE_ENTRIES = 256, 2**23  # to fit to; and their pairs, times the columns
# A call to the likelihood costs about the same for many particles as for one, while data are few.
PARTICLES, FEWEST_PARTICLES, ENTRIES = 16, 4, 2**15  # and the entries of all their covariances
WORK, FULL_PACE = 32, 60  # moves of all particles for each result, falling off past so many results
LEAST_MOVES, MOST_WORK = 2, 400  # at one time: of each particle, and of all
FOREIGN_EFFORT = 0.4  # for a user's kernel, which takes one particle at a time
GRID = np.linspace(-3, 4.5, 11)  # for a single hyperparameter, which needs no particles
CLIMB_STEPS, MOST_SCORE = 25, 7.0


class Learner:
    """It never changes: `updated` makes the next, so that looking at a search leaves no trace.

    Args:
        chains: So many particles, which are never resampled. That takes more moves in a row, but
            they stay as unlike each other as the posterior allows.

    Attributes:
        scale: That of the targets; None until two have differed.
    """

    def __init__(
        self, model: Model, seed: int, earlier: "Learner | None" = None, chains: int | None = None
    ) -> None:
        self.model, self._seed, self._runs, self.chains = model, seed, 0, chains
        self._location = 0.0
        self.scale: float | None = 1.0 if model.given else None
        self._mean, self._results, self._owed = np.zeros(len(model.centres)), 0, float(WORK)
        self._particles: Floats | None = None  # drawn from the hyperprior when first needed
        self._densities: Floats | None = None  # theirs, when they last moved
        self._passed, self._climbed = self._mean[None], 0
        if earlier is not None and not model.given:
            self._location, self.scale = earlier._location, earlier.scale
            if earlier._mean.shape == self._mean.shape:
                self._particles, self._mean = earlier._particles, earlier._mean
                self._passed = earlier._passed
        self.values = self._values(self._mean)

    @property
    def units(self) -> Units:
        return Units(self._location, self.scale or 1.0)

    def with_model(self, model: Model) -> "Learner":
        """What has been learnt, for a model of the same kind over other leaves."""
        if model is self.model:
            return self
        new = Learner(model, self._seed, self, self.chains)
        if new._mean is self._mean:
            new._runs, new._results, new._owed = self._runs, self._results, self._owed
            new._climbed, new._densities = self._climbed, self._densities
        return new

    def updated(self, data: TrainingData, effort: float = 1.0) -> "Learner":
        """With the particles moved on, the further the more results are new."""
        if self.model.given or not data.size:
            return self
        new = copy.copy(self)
        new._location, scale = data.units()
        if not scale:
            return new
        results = int(data.targets.counts.sum())
        pace = min((FULL_PACE / results) ** 1.5, 1.0)
        new._owed += effort * WORK * pace * max(results - self._results, 0)
        new._results, new.scale = results, scale
        if new._owed >= LEAST_MOVES * self._population(data.size) or self._free == 1:
            new._learn(data, new._owed)
        return new

    def in_units(self, units: Units) -> "Learner":
        """For targets whose own spread says too little of their scale."""
        new = copy.copy(self)
        new._location, new.scale = units
        return new

    def learnt(self, data: TrainingData, work: float = MOST_WORK) -> "Learner":
        """`updated`, with the units as they are."""
        new = copy.copy(self)
        new._learn(data, work)
        return new

    def at_mode(self, likelihoods: Sequence[Callable[[], Tensor]], steps: int) -> "Learner":
        """For data so plentiful that the mode will do, given as independent sets."""
        new = copy.copy(self)
        new._mean = climb(self.model, likelihoods, self._mean, steps)
        new._passed, new.values = new._mean[None], self._values(new._mean)
        return new

    def central(self, data: TrainingData, earlier: Process | None = None) -> Process:
        """One GP to stand for all: that of the average hyperparameters."""
        return Process(self.model, self.values, self.units, data, earlier)

    def samples(self, count: int) -> Floats:
        """`[k, P]` as likely as each other; fewer than `count` if there are no more."""
        return self._values(self._passed[-count:])

    @property
    def _free(self) -> int:
        return int(np.count_nonzero(self.model.chances))

    def _values(self, scores: Floats) -> Floats:
        return self.model.centres + self.model.widths * scores

    @property
    def _foreign(self) -> bool:
        return not isinstance(self.model.kernel, StagedKernel | None)

    def _population(self, points: int) -> int:
        most = FEWEST_PARTICLES if self._foreign else PARTICLES
        affordable = 2 ** round(math.log2(ENTRIES / points**2))
        return self.chains or int(np.clip(affordable, FEWEST_PARTICLES, most))

    def _learn(self, data: TrainingData, work: float) -> None:
        self._runs, self._owed = self._runs + 1, 0.0
        model, rng = self.model, generator(self._seed + (self._runs << 32))
        likelihood = log_likelihood(model, data.at(sample_rows(data)), self.units)

        def density(scores: Floats) -> Floats:
            model.select(self._values(scores))
            return likelihood().numpy() + np.asarray(model.log_own_priors())

        weights, count = None, self._population(data.size)
        if self._free == 1:
            passed = np.outer(GRID, model.chances > 0)
            weights = weights_of(density(passed) - GRID**2 / 2)
            self._passed = passed[resampled(weights, count, rng)]
        else:
            if work > 2 * MOST_WORK or (self._foreign and data.size >= 2 * self._climbed + 6):
                self._climbed, starts = data.size, self._starts(rng)
                start = starts[np.argmax(density(starts) - (starts**2).sum(axis=1) / 2)]
                self._particles = climb(model, [likelihood], start, CLIMB_STEPS)[None]
                self._densities = None
            work = min(work, MOST_WORK) * (FOREIGN_EFFORT if self._foreign else 1)
            moves = max(round(work / count), LEAST_MOVES)
            particles, current = self._reweighted(density, count, rng)
            walk, self._densities = metropolis(
                density, particles, current, model.chances, moves, rng
            )
            self._particles, passed = walk[-1], walk[moves // 2 :].reshape(-1, walk.shape[-1])
            self._passed = passed[-PARTICLES:]
        # Variances are averaged as they are, since particles may put one in different parts.
        self._mean, widths = np.average(passed, 0, weights), model.widths[model.additive]
        variances = np.average(np.exp(widths * passed[:, model.additive]), 0, weights)
        self._mean[model.additive] = np.log(variances) / widths
        self.values = self._values(self._mean)

    def _reweighted(
        self, density: Callable[[Floats], Floats], count: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """So many particles, drawn by how much the new data favour each; and their densities."""
        particles, before = self._particles, self._densities
        if particles is None:
            free = self.model.chances > 0
            particles, before = rng.standard_normal((PARTICLES, len(free))) * free, np.zeros(1)
        now = density(particles)
        gains = (
            np.zeros(len(now)) if before is None or self.chains else now - before.clip(min=-1e100)
        )
        kept = resampled(weights_of(gains), count, rng)
        return particles[kept], now[kept]

    def _starts(self, rng: np.random.Generator) -> Floats:
        """A likelihood often has several modes, such as a period and its multiples."""
        free = self.model.chances > 0
        spread = ndtri(qmc.LatinHypercube(len(free), seed=rng).random(24)) * free
        return np.vstack(
            [self._passed[-FEWEST_PARTICLES:], self._mean, np.zeros(len(free)), spread]
        )


def climb(
    model: Model, likelihoods: Sequence[Callable[[], Tensor]], start: Floats, steps: int
) -> Floats:
    """The scores at a mode of the posterior, given independent sets of training data."""
    parameters = model.hyperparameters()

    def loss(scores: Floats) -> tuple[float, Floats]:
        model.select(model.centres + model.widths * scores)
        total = (
            torch.stack([likelihood() for likelihood in likelihoods]).sum() + model.log_own_priors()
        )
        if not total.isfinite():
            return 1e15, scores
        parts = torch.autograd.grad(total, parameters, materialize_grads=True)
        gradient = torch.cat([part.flatten() for part in parts]).detach().nan_to_num_().numpy()
        return float(scores @ scores / 2 - total.detach()), scores - model.widths * gradient

    bounds, options = [(-MOST_SCORE, MOST_SCORE)] * len(start), {"maxiter": steps, "ftol": 1e-6}
    try:
        for parameter in parameters:
            parameter.requires_grad_(True)
        with torch.enable_grad():
            return minimize(loss, start, jac=True, bounds=bounds, options=options).x
    finally:
        model.requires_grad_(False)


def sample_rows(data: TrainingData) -> Ints | slice:
    """The same rows each time, as far as new ones allow."""
    most = min(SAMPLE_POINTS, int((SAMPLE_ENTRIES / max(data.inputs.points.shape[1], 1)) ** 0.5))
    if data.size <= most:
        return slice(None)
    return np.argsort(np.random.default_rng(0).random(data.size))[:most]
