"""A GP over an interval of actions, from results that have common random numbers in rounds.

An action is a point u in the unit cube of d dimensions. Result i, from round k, is

    yᵢ = f(uᵢ) + ℓ(k) + noise,

where ℓ(k) is a random effect that the round's results share. By default f has the kernel

    k(u, u′) = variance · (1 + (2u − 1)·(2u′ − 1) / d)² + rough(u, u′).

The first term is a random quadratic, since a smooth value is nearly quadratic around its best
action. The second is gpvoc's default kernel, which takes up what a quadratic misses.

A user's kernel is over the features of states. It is applied to the features that an action is
expected to lead to, by a regression of those on the action and its squares.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gpytorch.kernels import Kernel
from torch import Tensor

from gpvoc.arrays import Floats
from gpvoc.gp.columns import Column, Columns
from gpvoc.gp.data import Inputs, Pooled, TrainingData
from gpvoc.gp.default_kernel import DefaultKernel
from gpvoc.gp.hyperparameters import Hyperparameters, LogNormal
from gpvoc.gp.kernels import ABSENT, Effect, PointKernel, inner_products
from gpvoc.gp.learner import Learner
from gpvoc.gp.model import Hyperprior, Model
from gpvoc.gp.sampling import SamplingLearner
from gpvoc.gp.spec import ModelSpec
from gpvoc.gp.surrogate import Surrogate
from gpvoc.problem.interval import Normaliser
from gpvoc.problem.rooted import RootedProblem

# The GP is exact, so it is trained on only this many of the latest results.
MOST_POINTS = 512
# The effort that the learner spends on the hyperparameters for each result.
EFFORT = 0.1
# The hyperpriors have two random effects. That of a single result is turned off, and the other is
# the round's. In a return or a one-step return, little is expected of the round or of noise.
OF_RETURNS = Hyperprior(effects=[Effect(0.0), Effect(0.05, 2.5)], noise=(0.02, 2.5))
# A correction sums the errors of many later steps, so most of it is expected to be those two.
OF_CORRECTIONS = Hyperprior(effects=[Effect(0.0), Effect(0.5, 1.5)], noise=(0.3, 1.5))


class QuadraticKernel(PointKernel):
    """The kernel of a random quadratic over the unit cube, plus a `rough` kernel if one is given.

    Args:
        variance: The quadratic's expected variance.
        width: The width of the log-normal prior over that variance.
    """

    def __init__(self, rough: PointKernel | None, variance: float, width: float) -> None:
        super().__init__()
        self.variance = Hyperparameters(LogNormal(variance, width, is_variance=True))
        self.rough = rough

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        parabola = (1 + inner_products(2 * x1 - 1, 2 * x2 - 1, diag) / x1.shape[-1]).square()
        variance = self.variance.joined()
        smooth = parabola * (variance if diag else variance.unsqueeze(-1))
        return smooth + self.rough.forward(x1, x2, diag) if self.rough else smooth


@dataclass(frozen=True)
class Surface:
    """A GP over the unit cube of actions.

    Attributes:
        slopes: For a user's kernel, the matrix that maps `_powers` of an action to the features
            that it is expected to lead to. If it is None, the GP's input is the action itself.
        trained: The GP with its data, once there are any.
    """

    learner: Learner
    slopes: Floats | None = None
    trained: Surrogate | None = None

    def fitted(self, points: Floats, values: Floats, rounds: Sequence[int]) -> "Surface":
        """Return the GP of `[n]` results at `[n, size]` points. Learning starts from this one's."""
        labels = np.column_stack([np.arange(len(rounds)), np.array(rounds, np.int64)])
        data = TrainingData(Inputs.of(self._inputs(points), labels), Pooled.single(values))
        data = data.at(slice(-MOST_POINTS, None))
        learner = self.learner.updated(data, EFFORT)
        return Surface(learner, self.slopes, Surrogate(learner, data, self._unseen(points[:0])))

    def mean(self, points: Floats) -> Floats:
        assert self.trained
        return self.trained.process.mean(self._unseen(points))

    def at(self, points: Floats) -> Surrogate:
        """Return the trained GP with some points as its leaves."""
        assert self.trained
        return replace(self.trained, leaves=self._unseen(points), earlier=self.trained.process)

    def _inputs(self, points: Floats) -> Floats:
        return points if self.slopes is None else _powers(points) @ self.slopes

    def _unseen(self, points: Floats) -> Inputs:
        """Return inputs for the values of actions, which belong to no round."""
        labels = np.column_stack([-1 - np.arange(len(points)), np.full(len(points), ABSENT)])
        return Inputs.of(self._inputs(points), labels)


def return_surface(rooted: RootedProblem, unit: Normaliser, own_kernel: Kernel | None) -> Surface:
    """Return the untrained GP for whole returns, or for one-step returns."""
    if own_kernel is None:
        columns = _columns(unit)
        kernel = QuadraticKernel(DefaultKernel.learnable(columns, 0, 0.05), 1.0, 1.5)
        return Surface(SamplingLearner(Model(columns, kernel, OF_RETURNS), rooted.seed))
    steps = [rooted.draw(rooted.root, action, rooted.seed) for action in unit.grid]
    features = np.array([rooted.dynamics.features(step.state) for step in steps])
    grid = unit.units(np.reshape(unit.grid, (-1, unit.size)))
    learner = ModelSpec(kernel=own_kernel).learner(
        Columns.plain(features.shape[1]), OF_RETURNS, features
    )
    return Surface(learner, np.linalg.lstsq(_powers(grid), features)[0])


def correction_surface(unit: Normaliser, seed: int) -> Surface:
    """Return the untrained GP for the corrections to one-step returns.

    Its prior variance is tiny, so the corrections change the values only where they show a clear
    pattern.
    """
    kernel = QuadraticKernel(None, 1e-4, 2.0)
    return Surface(SamplingLearner(Model(_columns(unit), kernel, OF_CORRECTIONS), seed))


def _columns(unit: Normaliser) -> Columns:
    """Return the GP's columns, which map an action's numbers to the unit cube."""
    ends = zip(unit.low.tolist(), unit.high.tolist(), strict=True)
    log = unit.interval.log
    return Columns([Column(0, (a, b), log) if a < b else Column.ranking([a]) for a, b in ends])


def _powers(units: Floats) -> Floats:
    """Return 1, the centred coordinates and their scaled squares, for `[n, size]` points."""
    centred = 2 * units - 1
    return np.column_stack([np.ones(len(units)), centred, centred**2 / 4])
