"""The values of an interval's actions, from the results of those that have been tried.

Without a critic, one GP is trained on the rollouts' whole returns. With a critic, each return is
replaced by the two parts that `learning/fitted_q.py` defines, and each part has its own GP:

    Q(a) = E[one-step return | a] + E[correction | a].

The one-step return is the first reward plus the critic's value of the next state. It has little
noise, but has the critic's errors in it. The correction makes up for those errors, but is noisy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.leaves import Leaves, RootResults, TreeModel
from gpvoc.core.settings import Settings
from gpvoc.core.tree.backup import choice_among
from gpvoc.extensions.critic.continuous.surface import Surface, correction_surface, return_surface
from gpvoc.extensions.critic.learning.fitted_q import FittedQ
from gpvoc.gp.learnt_prior import prior_of
from gpvoc.gp.prior import Prior
from gpvoc.gp.surrogate import Surrogate
from gpvoc.problem.base_policy import root_action
from gpvoc.problem.interval import Normaliser
from gpvoc.problem.mdp import Action
from gpvoc.problem.rooted import RootedProblem


class Tried(NamedTuple):
    """A trial's first action, its return, and the round of its common random numbers."""

    action: Action
    value: float
    round: int


class ActionValues(NamedTuple):
    """The GP over an interval's actions: `whole`, or under a critic `one_step` plus `correction`.

    All three are kept, so that each one's next fit can start from its last.
    """

    whole: Surface
    one_step: Surface
    correction: Surface
    critic: FittedQ | None = None

    def mean(self, points: Floats) -> Floats:
        if self.critic is None:
            return self.whole.mean(points)
        return self.one_step.mean(points) + self.correction.mean(points)

    def at(self, points: Floats) -> Surrogate:
        if self.critic is None:
            return self.whole.at(points)
        correction = self.correction.at(points)
        posterior = correction.process.at(correction.leaves)
        covariance = posterior.block(slice(None))
        return self.one_step.at(points).plus(posterior.mean, covariance, posterior.noise[0])


class TriedActions:
    """The actions of an interval that have results.

    Attributes:
        first: The base policy's action, or else the middle of the interval.
        results: By trial.
        untrained: The GP over the actions, before any result.
    """

    def __init__(self, rooted: RootedProblem, unit: Normaliser, settings: Settings) -> None:
        self._rooted = rooted
        self._unit = unit
        self._kernel = settings.spec.kernel
        middle = unit.at(np.full(unit.size, 0.5))
        self.first = root_action(settings.base_policy, rooted) if settings.base_policy else middle
        self.results: dict[int, Tried] = {}
        one_step = return_surface(rooted, unit, self._kernel)
        self.untrained = ActionValues(one_step, one_step, correction_surface(unit, rooted.seed))

    @property
    def actions(self) -> list[Action]:
        """The distinct actions. Before the first result, `first` stands in."""
        return list(dict.fromkeys(tried.action for tried in self.results.values())) or [self.first]

    @property
    def points(self) -> Floats:
        """`[n, size]` each result's action, in the unit cube."""
        return self.units_of([tried.action for tried in self.results.values()])

    @property
    def returns(self) -> Floats:
        return np.array([tried.value for tried in self.results.values()])

    def units_of(self, actions: list[Action]) -> Floats:
        return self._unit.units(np.array(actions, np.float64).reshape(-1, self._unit.size))

    def values(
        self, earlier: ActionValues, critic: FittedQ | None = None, trials: Sequence[int] = ()
    ) -> ActionValues:
        """Return the GP of all returns, or that of a critic's one-step returns and corrections.

        Args:
            earlier: The GP from whose hyperparameters learning starts.
            trials: The trials whose trajectories the critic has, in its order.
        """
        if critic is None or not trials:
            rounds = [tried.round for tried in self.results.values()]
            whole = earlier.whole.fitted(self.points, self.returns, rounds)
            return earlier._replace(whole=whole, critic=None)
        actions, _, own_rounds = zip(*map(self.results.__getitem__, trials), strict=True)
        points = self.units_of(list(actions))
        one_step = earlier.one_step.fitted(points, critic.one_step_returns, own_rounds)
        correction = earlier.correction.fitted(points, critic.corrections, own_rounds)
        return ActionValues(earlier.whole, one_step, correction, critic)

    def by_action(self) -> RootResults:
        pairs = [(tried.action, tried.value) for tried in self.results.values()]
        return RootResults(self._rooted, self.actions, pairs)

    def model(self, values: ActionValues) -> TreeModel:
        """Return the model in which each tried action is a leaf, with its count and mean return."""
        sign = self._rooted.dynamics.sign(self._rooted.root)
        results = self.by_action()
        model = untried_model(values.at(self.units_of(self.actions)), sign)
        return model._replace(counts=results.counts, averages=results.averages)

    def leaves(self, values: ActionValues) -> Leaves:
        return self.by_action().leaves(self.model(values))

    def prior(self, values: ActionValues) -> Prior:
        """Return a prior over the states' features, for the critic of a later search."""
        if values.critic:
            return values.critic.prior()
        learner = values.whole.learner
        if self._kernel:
            prior = prior_of(learner.model)
        else:  # the surface is over actions, and says nothing of states but their scale
            variance = learner.units.scale**2
            prior = Prior.independent(learner.units.location, variance, variance)
        prior.targets = "steps"
        return prior


def untried_model(surrogate: Surrogate, sign: int) -> TreeModel:
    """Return the model in which each of a surrogate's points is a root action without results."""
    zeros = np.zeros(len(surrogate.leaves.points))
    return TreeModel(
        choice_among(len(zeros), sign), sign, surrogate, surrogate.belief, zeros, zeros
    )
