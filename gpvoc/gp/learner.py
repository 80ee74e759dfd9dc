"""The posterior over any model's hyperparameters, kept in step with its training data.

It is followed by Markov chains, in standard scores of the hyperprior. Where those would be slow to
arrive, as when many results come at once, they start from a climb to the mode.
"""

import copy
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
from gpvoc.problem.seeds import generator

CHAINS = 3
STRIDES = np.array([0.15, 0.35, 0.8])  # of a move, as a share of the hyperprior's width
SAMPLE_POINTS = 256  # that the hyperparameters are fitted to
MOVES, FULL_PACE = 10, 60  # of each chain for each result, falling off past this many results
FIRST_MOVES, MOST_MOVES, THINNING = 20, 120, 10  # of each chain at one time
GRID = np.linspace(-3, 4.5, 11)  # for a single hyperparameter, which needs no chain
CLIMB_STEPS, MOST_SCORE = 25, 7.0


class Learner:
    """It never changes: `updated` makes the next, so that looking at a search leaves no trace.

    Attributes:
        scale: That of the targets; None until two have differed.
    """

    def __init__(self, model: Model, seed: int, earlier: "Learner | None" = None) -> None:
        self.model, self._seed, self._runs = model, seed, 0
        self._location = 0.0
        self.scale: float | None = 1.0 if model.given else None
        self._scores = np.zeros((CHAINS, len(model.centres)))
        self._results, self._owed, self._climbed = 0, float(FIRST_MOVES), 0
        self._mean = self._scores[0]
        if earlier is not None and not model.given:
            self._location, self.scale = earlier._location, earlier.scale
            if earlier._scores.shape == self._scores.shape:
                self._scores, self._mean = earlier._scores, earlier._mean
        self.values = self._values(self._mean)

    @property
    def units(self) -> Units:
        return Units(self._location, self.scale or 1.0)

    def with_model(self, model: Model) -> "Learner":
        """What has been learnt, for a model of the same kind over other leaves."""
        if model is self.model:
            return self
        new = Learner(model, self._seed, self)
        if new._scores is self._scores:
            new._runs, new._results, new._owed = self._runs, self._results, self._owed
            new._climbed = self._climbed
        return new

    def updated(self, data: TrainingData, effort: float = 1.0) -> "Learner":
        """With the chains moved on, the further the more results are new."""
        if self.model.given or not data.size:
            return self
        new = copy.copy(self)
        new._location, scale = data.units()
        if not scale:
            return new
        results = int(data.targets.counts.sum())
        pace = min((FULL_PACE / results) ** 1.5, 1.0)
        new._owed += effort * MOVES * pace * max(results - self._results, 0)
        new._results, new.scale = results, scale
        if new._owed >= MOVES / 2 or self._free == 1:  # a run also pays for its start
            new._learn(data, round(new._owed))
        return new

    def in_units(self, units: Units) -> "Learner":
        """For targets whose own spread says too little of their scale."""
        new = copy.copy(self)
        new._location, new.scale = units
        return new

    def learnt(self, data: TrainingData, moves: int = MOST_MOVES) -> "Learner":
        """`updated`, with the units as they are."""
        new = copy.copy(self)
        new._learn(data, moves)
        return new

    def at_mode(self, likelihoods: Sequence[Callable[[], Tensor]], steps: int) -> "Learner":
        """For data so plentiful that the mode will do, given as independent sets."""
        new = copy.copy(self)
        new._mean = climb(self.model, likelihoods, self._mean, steps)
        new._scores, new.values = np.tile(new._mean, (CHAINS, 1)), self._values(new._mean)
        return new

    def central(self, data: TrainingData, earlier: Process | None = None) -> Process:
        """One GP to stand for all: that of the average hyperparameters."""
        return Process(self.model, self.values, self.units, data, earlier)

    def samples(self, data: TrainingData, rounds: int = 1) -> Floats:
        """`[k, P]` as likely as each other: where the chains are, and where they would go next."""
        twin, scores = self, [self._scores]
        for _ in range(rounds - 1 if self.scale and data.size else 0):
            twin = twin.learnt(data, THINNING)
            scores.append(twin._scores)
        return self._values(np.vstack(scores))

    @property
    def _free(self) -> int:
        return int(np.count_nonzero(self.model.chances))

    def _values(self, scores: Floats) -> Floats:
        return self.model.centres + self.model.widths * scores

    def _learn(self, data: TrainingData, moves: int) -> None:
        self._runs, self._owed = self._runs + 1, 0.0
        model, rng = self.model, generator(self._seed + (self._runs << 32))
        likelihood = log_likelihood(model, data.at(sample_rows(data.size)), self.units)

        def density(scores: Floats) -> Floats:
            model.select(self._values(scores))
            return np.nan_to_num((likelihood() + model.log_own_priors()).numpy(), nan=-np.inf)

        weights = None
        if self._free == 1:
            passed = np.outer(GRID, model.chances > 0)
            logs = density(passed) - GRID**2 / 2
            weights = np.exp(logs - logs.max())
            quantiles = (np.arange(CHAINS) + rng.random()) / CHAINS * weights.sum()
            self._scores = passed[np.searchsorted(weights.cumsum(), quantiles)]
        else:
            foreign = not isinstance(model.kernel, StagedKernel | None)
            if moves > 2 * MOST_MOVES or (foreign and data.size >= 2 * self._climbed + 6):
                self._climbed, starts = data.size, self._starts(rng)
                start = starts[np.argmax(density(starts) - (starts**2).sum(axis=1) / 2)]
                self._scores = np.tile(climb(model, [likelihood], start, CLIMB_STEPS), (CHAINS, 1))
            moves = min(moves, MOST_MOVES // 4 if foreign else MOST_MOVES)
            walk = metropolis(density, self._scores, model.chances, moves, rng)
            self._scores, passed = walk[-1], walk[moves // 2 :].reshape(-1, walk.shape[-1])
        # Variances are averaged as they are, since chains may put one in different parts.
        self._mean, widths = np.average(passed, 0, weights), model.widths[model.additive]
        variances = np.average(np.exp(widths * passed[:, model.additive]), 0, weights)
        self._mean[model.additive] = np.log(variances) / widths
        self.values = self._values(self._mean)

    def _starts(self, rng: np.random.Generator) -> Floats:
        """A likelihood often has several modes, such as a period and its multiples."""
        free = self.model.chances > 0
        spread = ndtri(qmc.LatinHypercube(len(free), seed=rng).random(24)) * free
        return np.vstack([self._scores, self._mean, np.zeros(len(free)), spread])


def metropolis(
    density: Callable[[Floats], Floats],
    scores: Floats,
    chances: Floats,
    moves: int,
    rng: np.random.Generator,
) -> Floats:
    """`[moves, chains, P]` by steps that keep a standard normal prior (Cotter et al., 2013).

    Args:
        density: The log likelihood of each of `[chains, P]` scores.
        chances: `[P]` that a move changes each score.
    """
    shape = (moves, *scores.shape)
    strides = rng.choice(STRIDES, (*shape[:2], 1)) * (rng.random(shape) < chances)
    keeps, pushes = np.sqrt(1 - strides**2), strides * rng.standard_normal(shape)
    bars, walk, current = np.log(rng.random(shape[:2])), np.empty(shape), density(scores)
    for move in range(moves):
        proposal = keeps[move] * scores + pushes[move]
        proposed = density(proposal)
        accepted = proposed >= current + bars[move]
        current = np.where(accepted, proposed, current)
        walk[move] = scores = np.where(accepted[:, None], proposal, scores)
    return walk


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
        gradient = torch.cat([part.flatten() for part in parts]).nan_to_num_().numpy()
        return float(scores @ scores / 2 - total.detach()), scores - model.widths * gradient

    bounds, options = [(-MOST_SCORE, MOST_SCORE)] * len(start), {"maxiter": steps, "ftol": 1e-6}
    try:
        for parameter in parameters:
            parameter.requires_grad_(True)
        with torch.enable_grad():
            return minimize(loss, start, jac=True, bounds=bounds, options=options).x
    finally:
        model.requires_grad_(False)


def sample_rows(count: int) -> Ints | slice:
    """The same rows each time, as far as new ones allow."""
    if count <= SAMPLE_POINTS:
        return slice(None)
    return np.argsort(np.random.default_rng(0).random(count))[:SAMPLE_POINTS]
