"""The values of an interval's actions: what a critic makes of the steps, or else the returns."""

from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.extensions.critic.continuous.leaves import columns_of, units_of
from gpvoc.extensions.critic.continuous.surface import NEAR, Surface, far_model, near_model
from gpvoc.extensions.critic.learning.fitted_q import FittedQ
from gpvoc.gp.columns import Columns
from gpvoc.gp.export import prior_of
from gpvoc.gp.learner import Learner
from gpvoc.gp.model import Model
from gpvoc.gp.prior import Prior
from gpvoc.gp.priors import Priors
from gpvoc.gp.surrogate import Surrogate
from gpvoc.problem.interval import Normaliser
from gpvoc.problem.rooted import RootedProblem


class Returns(NamedTuple):
    """`[n]` results: their trials, points in the unit cube, returns, and rounds."""

    trials: list[int]
    points: Floats
    values: Floats
    rounds: list[int]


class Learners(NamedTuple):
    """Of the whole returns, and of the two parts that a critic splits them into."""

    whole: Learner
    near: Learner
    far: Learner

    @classmethod
    def of(cls, moves: RootedProblem, normaliser: Normaliser, chart: "Chart") -> "Learners":
        columns, near = columns_of(normaliser), Learner(chart.model, moves.seed)
        return cls(near, near, Learner(far_model(columns), moves.seed))


class Chart:
    """Where the GP has an action: at its units, or, for a user's kernel, at its expected features.

    Attributes:
        model: The GP there.
    """

    def __init__(self, moves: RootedProblem, normaliser: Normaliser, priors: Priors) -> None:
        self._slopes: Floats | None = None
        if priors.kernel is None:
            self.model = near_model(columns_of(normaliser))
            return
        steps = [moves.draw(moves.root, action, moves.seed) for action in normaliser.menu]
        features = np.array([moves.dynamics.features(step.state) for step in steps])
        self._slopes = np.linalg.lstsq(_powers(units_of(normaliser, normaliser.menu)), features)[0]
        columns = Columns.plain(features.shape[1])
        self.model = Model.learnable(columns, NEAR, priors.kernel, features)

    def __call__(self, units: Floats) -> Floats:
        return units if self._slopes is None else _powers(units) @ self._slopes


class ActionValues:
    """One surface over the actions, or the sum of two.

    Attributes:
        learners: To start the next fit with.
    """

    def __init__(
        self,
        learners: Learners,
        chart: Chart,
        returns: Returns,
        critic: FittedQ | None = None,
        own: list[int] | None = None,
    ) -> None:
        self._chart, self.critic, rounds = chart, critic, np.array(returns.rounds, np.int64)
        self._far: Surface | None = None
        if critic and own:
            row_of = {trial: row for row, trial in enumerate(returns.trials)}
            rows = [row_of[trial] for trial in own]
            points, rounds = returns.points[rows], rounds[rows]
            self._near = Surface(learners.near, chart(points), critic.split.near, rounds)
            self._far = Surface(learners.far, points, critic.split.far, rounds)
            self.learners = learners._replace(near=self._near.learner, far=self._far.learner)
        else:
            self._near = Surface(learners.whole, chart(returns.points), returns.values, rounds)
            self.learners = learners._replace(whole=self._near.learner)

    def mean(self, points: Floats) -> Floats:
        return self._near.mean(self._chart(points)) + (self._far.mean(points) if self._far else 0)

    def at(self, points: Floats) -> Surrogate:
        near = self._near.at(self._chart(points))
        if self._far is None:
            return near
        far = self._far.at(points)
        posterior = far.process.at(far.leaves)
        return near.plus(posterior.mean, posterior.block(slice(None)), posterior.noise[0])

    def prior(self, priors: Priors) -> Prior:
        """Over the states' features, for the critic of a later search."""
        if self.critic:
            return self.critic.prior()
        learner = self._near.learner
        if priors.kernel:
            prior = prior_of(learner)
        else:  # the surface is over actions, and says nothing of states but their scale
            variance = learner.units.scale**2
            prior = Prior.independent(learner.units.location, variance, variance)
        prior.targets = "steps"
        return prior


def _powers(units: Floats) -> Floats:
    centred = 2 * units - 1
    return np.column_stack([np.ones(len(units)), centred, centred**2 / 4])
