"""A GP over an interval of actions, from results that have common random numbers in rounds."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from gpvoc.arrays import Floats, Ints
from gpvoc.gp.columns import Columns
from gpvoc.gp.data import Inputs, Pooled, TrainingData
from gpvoc.gp.default_kernel import DefaultKernel
from gpvoc.gp.hyperparameters import Hyperparameters, LogNormal
from gpvoc.gp.kernels import ABSENT, Effect, PointKernel, inner_products
from gpvoc.gp.learner import Learner
from gpvoc.gp.model import Hyperprior, Model
from gpvoc.gp.sampling import SamplingLearner
from gpvoc.gp.surrogate import Surrogate

MOST_POINTS = 512
EFFORT = 0.1
NEAR = Hyperprior(effects=[Effect(0.0), Effect(0.05, 2.5)], noise=(0.02, 2.5))
FAR = Hyperprior(effects=[Effect(0.0), Effect(0.5, 1.5)], noise=(0.3, 1.5))


class QuadraticKernel(PointKernel):
    """A parabola over the unit cube, plus any `rough` kernel for what it misses."""

    def __init__(self, rough: PointKernel | None, variance: float, width: float) -> None:
        super().__init__()
        self.variance = Hyperparameters(LogNormal(variance, width, is_variance=True))
        self.rough = rough

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        parabola = (1 + inner_products(2 * x1 - 1, 2 * x2 - 1, diag) / x1.shape[-1]).square()
        variance = self.variance.joined()
        smooth = parabola * (variance if diag else variance.unsqueeze(-1))
        return smooth + self.rough.forward(x1, x2, diag) if self.rough else smooth


def near_learner(columns: Columns, seed: int) -> Learner:
    """Return the learner for whole returns, or for their part up to the critic's first value."""
    kernel = QuadraticKernel(DefaultKernel.learnable(columns, 0, 0.05), 1.0, 1.5)
    return SamplingLearner(Model(columns, kernel, NEAR), seed)


def far_learner(columns: Columns, seed: int) -> Learner:
    """Return the learner for the rest of a return, which is believed only if it is plain to see."""
    return SamplingLearner(Model(columns, QuadraticKernel(None, 1e-4, 2.0), FAR), seed)


class Surface:
    """A GP that is trained on `[n]` results at `[n, size]` points."""

    def __init__(self, learner: Learner, points: Floats, values: Floats, rounds: Ints) -> None:
        labels = np.column_stack([np.arange(len(rounds)), rounds])
        data = TrainingData(Inputs.of(points, labels), Pooled.single(values))
        data = data.at(slice(-MOST_POINTS, None))
        self.learner = learner.updated(data, EFFORT)
        self._surrogate = Surrogate(self.learner, data, _unseen(points[:0]))

    def mean(self, points: Floats) -> Floats:
        return self._surrogate.process.mean(_unseen(points))

    def at(self, points: Floats) -> Surrogate:
        return replace(self._surrogate, leaves=_unseen(points), earlier=self._surrogate.process)


def _unseen(points: Floats) -> Inputs:
    """Return inputs for the values of actions, which belong to no round."""
    return Inputs.of(points, np.column_stack([-1 - np.arange(len(points)), [ABSENT] * len(points)]))
