"""What related tasks add to the model: a GP each, times a slope that the search learns.

The results of each of T past tasks train a GP g_t. It is trained on their normal scores, Φ⁻¹ of
their ranks, so the task's units do not matter (Salinas et al., 2020). The new task's values are

    value(x) = Σ_t β_t g_t(x) + f(x),        β_t ~ Normal(b, v),

where f is a GP of its own (Kennedy and O'Hagan, 2000). A product of normal variables is not normal,
so the sum is replaced by the GP with the same moments. If g_t has the posterior mean μ_t and the
posterior covariance C_t, those are

    mean(x)          = b Σ_t μ_t(x),
    covariance(x, y) = Σ_t (v μ_t(x) μ_t(y) + (b² + v) C_t(x, y)).

Conditioning on new results learns the slopes, so a past task that misleads gets a slope of 0 or
below. Through C_t, a task also passes on where it is unsure, and which features matter there.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpvoc.arrays import Floats
from gpvoc.errors import DataError, warn
from gpvoc.gp.data import Inputs, TrainingData, affordable, pool, sample_rows
from gpvoc.gp.fit import fitted_model, untrained_model
from gpvoc.gp.kernels import inner_products
from gpvoc.gp.model import RelatedTasks
from gpvoc.gp.process import Process

# A task's GP has at most this many points. Half are its best ones, and half a sample of the rest.
MAX_POINTS = 768
# With fewer points than this, cross-validation cannot show whether a task's results have a pattern.
FEWEST_JUDGED = 30
# The mean and the variance of the sum of all slopes. Past tasks are likely to help, but may not.
SLOPE = (1.0, 0.5)
# Beside past tasks, the new task's own GP is expected to have this share of its usual variance.
NEW_SHARE = 0.2


class Code(NamedTuple):
    """What one task's GP makes of `m` inputs, as `[..., m, k]` tensors.

    Attributes:
        forecasts: Its posterior means, in one column.
        points: The inputs as its kernel takes them.
        loadings: Vectors whose inner products are the covariance that its results explain.
    """

    forecasts: Tensor
    points: Tensor
    loadings: Tensor


class PastResults:
    """One outcome's results in one related task.

    Args:
        features: `[n, d]`, as the new problem gives them.
        values: `[n]`, in any units.
        sign: 1 if high values are sought, -1 if low ones are, and otherwise 0.
        kernel: The user's kernel, if the default is not wanted.

    Attributes:
        outcome: The outcome's name; None for the only one, or the first.
    """

    def __init__(
        self,
        features: Floats,
        values: Floats,
        outcome: str | None,
        sign: int,
        kernel: Kernel | None,
    ) -> None:
        self._features = features
        self._values = values
        self._kernel = kernel
        self.outcome = outcome
        self.sign = sign
        self._factor = 1

    def as_merit(self) -> "PastResults":
        """Return the same results, with the forecasts' sign set so that higher is better."""
        twin = copy.copy(self)
        twin._factor = self.sign
        twin._process = self._process  # One fit serves both.
        return twin

    def check_width(self, width: int) -> None:
        """Raise unless the problem has as many features."""
        if (own := self._features.shape[1]) != width:
            raise DataError(
                f"past= has {own} features for each result, but the problem gives {width}; "
                "describe past results by this problem's features(state)."
            )

    @torch.no_grad()
    def encode(self, features: Floats) -> Code:
        """Return the code of `[m, d]` features.

        Beyond the range that the task covered, a GP falls back to its mean, which would make a peak
        of a best result on the edge. So the forecast there is the one at the edge.
        """
        process = self._process
        numbers = -1 - np.arange(len(features))
        points = process.model.columns.points(features)
        posterior = process.at(Inputs.of(points, numbers))
        means = posterior.mean
        within = features.clip(*self._range)
        beyond = (within != features).any(axis=1)
        if beyond.any():
            at_edge = process.model.columns.points(within[beyond])
            means[beyond] = process.mean(Inputs.of(at_edge, numbers[beyond]))
        forecasts = torch.from_numpy(self._factor * means[:, None])
        return Code(forecasts, torch.from_numpy(points), posterior.whitened.T)

    @property
    def code_widths(self) -> tuple[int, int, int]:
        """The columns in each part of a code."""
        return 1, len(self._process.model.columns), self._process.data.size

    @torch.no_grad()
    def covariance(self, a: Code, b: Code, diag: bool) -> Tensor:
        """Return the posterior covariance of the normal scores, between two sets of inputs."""
        model = self._process.model
        prior = model.kernel(a.points, b.points, diag) + model.level
        return model.units.scale**2 * (prior - inner_products(a.loadings, b.loadings, diag))

    @cached_property
    def has_pattern(self) -> bool:
        """Whether the results predict each other, as far as leaving each out can show.

        A GP also passes through results that are mere noise, and those teach nothing.
        """
        predicted = self._process.leave_one_out()[0]
        scores = self._process.data.targets.mean
        if not np.ptp(scores) or len(scores) < FEWEST_JUDGED:
            return bool(np.ptp(scores))
        # The hyperparameters were fitted to all results, which flatters the correlation.
        return bool(np.corrcoef(predicted, scores)[0, 1] > 4 / max(len(scores), 100) ** 0.5)

    @cached_property
    def _range(self) -> tuple[Floats, Floats]:
        return self._features.min(axis=0), self._features.max(axis=0)

    @cached_property
    def _process(self) -> Process:
        _, level, counts = np.unique(self._values, return_inverse=True, return_counts=True)
        ranks = (counts.cumsum() - counts / 2) / counts.sum()  # Equal results share a rank.
        scores = scipy.special.ndtri(ranks)[level]
        features, targets, _ = pool(self._features, scores)
        untrained = untrained_model(self._features, self._kernel, None)
        numbers = np.random.default_rng(0).permutation(len(features))
        data = TrainingData(Inputs.of(untrained.columns.points(features), numbers), targets)
        rows = np.arange(data.size)[sample_rows(data)]
        model, failure = fitted_model(untrained, data, [rows], networks=False)
        if failure:
            warn(f"the fit to past= failed, and the search goes on with the best found: {failure}.")
        kept = affordable(np.arange(data.size), self.sign * targets.mean, MAX_POINTS)
        return Process(model, data.at(kept))


class PastTasks(RelatedTasks):
    """The sum of some tasks' GPs, each times an independent normal slope.

    GPyTorch passes inputs as tensors, so all the tasks' codes lie side by side in one.
    """

    def __init__(self, tasks: Sequence[PastResults]) -> None:
        self._tasks = tasks
        self._widths = [sum(task.code_widths) for task in tasks]
        self._slope = SLOPE[0] / len(tasks)
        self._slope_variance = SLOPE[1] / len(tasks)

    def encode(self, features: Tensor) -> Tensor:
        flat = features.detach().reshape(-1, features.shape[-1]).numpy()
        codes = torch.hstack([part for task in self._tasks for part in task.encode(flat)])
        return codes.view(*features.shape[:-1], sum(self._widths))

    def mean(self, codes: Tensor) -> Tensor:
        forecasts = [code.forecasts for code in self._unpacked(codes)]
        return self._slope * torch.cat(forecasts, -1).sum(-1)

    def covariance(self, a: Tensor, b: Tensor, diag: bool) -> Tensor:
        total = a.new_zeros(())
        mean_square = self._slope**2 + self._slope_variance
        for task, one, other in zip(self._tasks, self._unpacked(a), self._unpacked(b), strict=True):
            of_slope = self._slope_variance * inner_products(one.forecasts, other.forecasts, diag)
            total = total + of_slope + mean_square * task.covariance(one, other, diag)
        return total

    def _unpacked(self, codes: Tensor) -> list[Code]:
        pairs = zip(self._tasks, codes.split(self._widths, -1), strict=True)
        return [Code(*own.split(task.code_widths, -1)) for task, own in pairs]
