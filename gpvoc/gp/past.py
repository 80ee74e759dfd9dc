"""What related tasks add to the model: a forecast each, with a slope that the search learns.

A task's forecast is the posterior mean of a GP on the normal scores of its results, so its units do
not matter (Salinas et al., 2020). The new task's values are a multiple of each forecast, plus a GP
of their own. A past that misleads gets a slope of 0, or a negative one.
"""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpvoc.arrays import Floats
from gpvoc.errors import DataError
from gpvoc.gp.data import Inputs, TrainingData, affordable, pool, sample_rows
from gpvoc.gp.fit import fitted_model, untrained_model
from gpvoc.gp.model import Regressors
from gpvoc.gp.process import Process

MAX_POINTS = 768  # in a task's GP; of more, the best half and a sample of the rest
FEWEST_JUDGED = 30  # points, from which leaving one out can show whether they have a pattern
# The mean and the variance of all slopes together: a past is likely to help, but may not.
SLOPE = (0.7, 0.25)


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
        self._features, self._values, self._kernel = features, values, kernel
        self.outcome, self.sign, self._factor = outcome, sign, 1

    def as_merit(self) -> "PastResults":
        """Return the same results with forecasts of which more is better."""
        twin = copy.copy(self)
        twin._factor, twin._process = self.sign, self._process  # one fit serves both
        return twin

    def check_width(self, width: int) -> None:
        """Raise unless the problem has as many features."""
        if (own := self._features.shape[1]) != width:
            raise DataError(
                f"past= has {own} features for each result, but the problem gives {width}; "
                "describe past results by this problem's features(state)."
            )

    def forecast(self, features: Floats) -> Floats:
        """Return the `[m]` expected normal scores at `[m, d]` features."""
        points = self._process.model.columns.points(features)
        return self._factor * self._process.mean(Inputs.of(points, -1 - np.arange(len(points))))

    @cached_property
    def has_pattern(self) -> bool:
        """Whether the results predict each other, as far as leaving each out can show.

        A GP also passes through results that are mere noise, and those teach nothing.
        """
        predicted, scores = self._process.leave_one_out()[0], self._process.data.targets.mean
        if not np.ptp(scores) or len(scores) < FEWEST_JUDGED:
            return bool(np.ptp(scores))
        # The hyperparameters were fitted to all results, which flatters the correlation.
        return bool(np.corrcoef(predicted, scores)[0, 1] > 4 / max(len(scores), 100) ** 0.5)

    @cached_property
    def _process(self) -> Process:
        _, level, counts = np.unique(self._values, return_inverse=True, return_counts=True)
        ranks = (counts.cumsum() - counts / 2) / counts.sum()  # ties share one
        scores = scipy.special.ndtri(ranks)[level]
        features, targets, _ = pool(self._features, scores)
        untrained = untrained_model(self._features, self._kernel, None)
        numbers = np.random.default_rng(0).permutation(len(features))
        data = TrainingData(Inputs.of(untrained.columns.points(features), numbers), targets)
        model = fitted_model(untrained, data, [np.arange(data.size)[sample_rows(data)]], False)
        kept = affordable(np.arange(data.size), self.sign * targets.mean, MAX_POINTS)
        return Process(model, data.at(kept))


class Forecasts(Regressors):
    """The forecasts of some related tasks, as the regressors of a model."""

    def __init__(self, past: Sequence[PastResults]) -> None:
        self._past = past
        self.slope, self.slope_variance = (part / len(past) for part in SLOPE)

    def __call__(self, features: Tensor) -> Tensor:
        flat = features.detach().reshape(-1, features.shape[-1]).numpy()
        columns = np.column_stack([results.forecast(flat) for results in self._past])
        return torch.from_numpy(columns).view(*features.shape[:-1], len(self._past))
