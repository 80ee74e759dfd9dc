"""The values of an interval's actions: what a critic makes of the steps, or else the returns."""

from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.leaves import Leaves, RootResults, TreeModel
from gpvoc.core.tree.backup import choice_among
from gpvoc.extensions.critic.continuous.surface import NEAR, Surface, far_learner, near_learner
from gpvoc.extensions.critic.learning.fitted_q import FittedQ
from gpvoc.gp.columns import Column, Columns
from gpvoc.gp.learner import Learner
from gpvoc.gp.learnt_prior import prior_of
from gpvoc.gp.prior import Prior
from gpvoc.gp.spec import ModelSpec
from gpvoc.gp.surrogate import Surrogate
from gpvoc.problem.base_policy import BasePolicy, root_action
from gpvoc.problem.interval import Normaliser
from gpvoc.problem.mdp import Action
from gpvoc.problem.rooted import RootedProblem


class ActionReturns(NamedTuple):
    """`[n]` results: their trials, points in the unit cube, returns, and rounds."""

    trials: list[int]
    points: Floats
    values: Floats
    rounds: list[int]


class Learners(NamedTuple):
    """The learners for whole returns, and for the two parts that a critic splits them into."""

    whole: Learner
    near: Learner
    far: Learner

    @classmethod
    def untrained(
        cls, rooted: RootedProblem, unit: Normaliser, features_at: "ActionFeatures"
    ) -> "Learners":
        near = features_at.untrained
        return cls(near, near, far_learner(_columns(unit), rooted.seed))


class ActionFeatures:
    """Maps an action to the GP's input: itself, or for a user's kernel its expected features.

    Attributes:
        untrained: A learner for the GP over those inputs.
    """

    def __init__(self, rooted: RootedProblem, unit: Normaliser, spec: ModelSpec) -> None:
        self._slopes: Floats | None = None
        if spec.kernel is None:
            self.untrained = near_learner(_columns(unit), rooted.seed)
            return
        steps = [rooted.draw(rooted.root, action, rooted.seed) for action in unit.grid]
        features = np.array([rooted.dynamics.features(step.state) for step in steps])
        grid = unit.units(np.reshape(unit.grid, (-1, unit.size)))
        self._slopes = np.linalg.lstsq(_powers(grid), features)[0]
        columns = Columns.plain(features.shape[1])
        self.untrained = ModelSpec(kernel=spec.kernel).learner(columns, NEAR, features)

    def __call__(self, units: Floats) -> Floats:
        return units if self._slopes is None else _powers(units) @ self._slopes


class ActionValues:
    """The GP over an interval's actions: one surface, or under a critic the sum of two.

    Attributes:
        learners: The learners to start the next fit with.
    """

    def __init__(
        self,
        learners: Learners,
        features_at: ActionFeatures,
        returns: ActionReturns,
        critic: FittedQ | None = None,
        own: list[int] | None = None,
    ) -> None:
        self._features_at = features_at
        self.critic = critic
        rounds = np.array(returns.rounds, np.int64)
        self._far: Surface | None = None
        if critic and own:
            row_of = {trial: row for row, trial in enumerate(returns.trials)}
            rows = [row_of[trial] for trial in own]
            points, rounds = returns.points[rows], rounds[rows]
            self._near = Surface(learners.near, features_at(points), critic.near, rounds)
            self._far = Surface(learners.far, points, critic.far, rounds)
            self.learners = learners._replace(near=self._near.learner, far=self._far.learner)
        else:
            self._near = Surface(
                learners.whole, features_at(returns.points), returns.values, rounds
            )
            self.learners = learners._replace(whole=self._near.learner)

    def mean(self, points: Floats) -> Floats:
        near = self._near.mean(self._features_at(points))
        return near + self._far.mean(points) if self._far else near

    def at(self, points: Floats) -> Surrogate:
        near = self._near.at(self._features_at(points))
        if self._far is None:
            return near
        far = self._far.at(points)
        posterior = far.process.at(far.leaves)
        return near.plus(posterior.mean, posterior.block(slice(None)), posterior.noise[0])

    def prior(self, spec: ModelSpec) -> Prior:
        """Return a prior over the states' features, for the critic of a later search."""
        if self.critic:
            return self.critic.prior()
        learner = self._near.learner
        if spec.kernel:
            prior = prior_of(learner.model)
        else:  # the surface is over actions, and says nothing of states but their scale
            variance = learner.units.scale**2
            prior = Prior.independent(learner.units.location, variance, variance)
        prior.targets = "steps"
        return prior


class TriedActions:
    """The actions of an interval that have results.

    Attributes:
        first: The base policy's action, or else the middle of the interval.
        results: The first action and the return of each.
    """

    def __init__(
        self, rooted: RootedProblem, unit: Normaliser, base_policy: BasePolicy | None
    ) -> None:
        self._rooted, self._unit = rooted, unit
        middle = unit.at(np.full(unit.size, 0.5))
        self.first = root_action(base_policy, rooted) if base_policy else middle
        self.results: list[tuple[Action, float]] = []

    @property
    def actions(self) -> list[Action]:
        """The distinct actions. Before the first result, `first` stands in."""
        return list(dict(self.results)) or [self.first]

    @property
    def points(self) -> Floats:
        """`[n, size]` each result's action, in the unit cube."""
        return self.units_of([action for action, _ in self.results])

    @property
    def returns(self) -> Floats:
        return np.array([value for _, value in self.results])

    def units_of(self, actions: list[Action]) -> Floats:
        return self._unit.units(np.array(actions, np.float64).reshape(-1, self._unit.size))

    def by_action(self) -> RootResults:
        return RootResults(self._rooted, self.actions, self.results)

    def model(self, values: ActionValues) -> TreeModel:
        sign, results = self._rooted.dynamics.sign(self._rooted.root), self.by_action()
        model = untried_model(values.at(self.units_of(self.actions)), sign)
        return model._replace(counts=results.counts, averages=results.averages)

    def leaves(self, values: ActionValues) -> Leaves:
        return self.by_action().leaves(self.model(values))


def untried_model(surrogate: Surrogate, sign: int) -> TreeModel:
    """Return the model in which each of a surrogate's points is a root action without results."""
    zeros = np.zeros(len(surrogate.leaves.points))
    return TreeModel(
        choice_among(len(zeros), sign), sign, surrogate, surrogate.belief, zeros, zeros
    )


def _columns(unit: Normaliser) -> Columns:
    """Return columns whose features are an action's numbers, and whose points are its units."""
    ends, log = zip(unit.low.tolist(), unit.high.tolist(), strict=True), unit.interval.log
    return Columns([Column(0, (a, b), log) if a < b else Column.ranking([a]) for a, b in ends])


def _powers(units: Floats) -> Floats:
    centred = 2 * units - 1
    return np.column_stack([np.ones(len(units)), centred, centred**2 / 4])
