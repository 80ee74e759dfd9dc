"""A GP over an interval of actions, from results that have common random numbers in rounds."""

from dataclasses import replace

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.gp.columns import Columns
from gpvoc.gp.data import Inputs, Pooled, TrainingData
from gpvoc.gp.design_kernel import DesignKernel
from gpvoc.gp.kernels import ABSENT, Effect, QuadraticKernel
from gpvoc.gp.learner import Learner
from gpvoc.gp.model import Hyperprior, Model
from gpvoc.gp.surrogate import Surrogate

MOST_POINTS = 512
EFFORT = 0.1
NEAR = Hyperprior(effects=[Effect(0.0), Effect(0.05, 2.5)], noise=(0.02, 2.5))
FAR = Hyperprior(effects=[Effect(0.0), Effect(0.5, 1.5)], noise=(0.3, 1.5))


def near_model(columns: Columns) -> Model:
    """Return the model for whole returns, or for their part up to the critic's first value."""
    rough = DesignKernel.learnable(columns, 0, 0.05)
    return Model(columns, QuadraticKernel(rough, 1.0, 1.5), NEAR)


def far_model(columns: Columns) -> Model:
    """Return the model for the rest of a return, which is believed only if it is plain to see."""
    return Model(columns, QuadraticKernel(None, 1e-4, 2.0), FAR)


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
