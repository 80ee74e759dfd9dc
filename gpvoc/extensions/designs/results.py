"""What the results of designs train: a GP for each outcome, and one for where trials fail."""

from collections.abc import Sequence

import numpy as np

from gpvoc.core.encoders import Encoder
from gpvoc.core.settings import Settings
from gpvoc.core.trials import Result
from gpvoc.errors import ProblemError
from gpvoc.extensions.designs.candidates.base import designs_of
from gpvoc.extensions.designs.config import DesignConfig
from gpvoc.extensions.designs.model.observations import Design, Observations
from gpvoc.extensions.designs.model.outcome import OutcomeModel
from gpvoc.extensions.designs.model.payoffs import PayoffModel, Recipe
from gpvoc.extensions.designs.outcomes.goals import Goal
from gpvoc.extensions.designs.space.declaration import Declaration
from gpvoc.gp.past import PastResults
from gpvoc.gp.prior import Prior
from gpvoc.problem.rooted import RootedProblem


class DesignResults:
    """The results so far, and their models.

    Args:
        sample: Some designs like those that will be asked about.

    Attributes:
        outcomes: One for each goal, or `overall` alone if a result is one number.
        overall: The outcome that counts every trial, and learns which fail. With goals its results
            are all 0, and its GP only says which designs did well in related tasks.
    """

    def __init__(
        self,
        rooted: RootedProblem,
        declared: Declaration | None,
        encoder: Encoder,
        sample: Sequence[Design],
        recipe: Recipe,
        settings: Settings,
    ) -> None:
        self._rooted = rooted
        self._sign = rooted.dynamics.sign(rooted.root)
        self._encoder = encoder
        self._declared = declared
        if fidelities := rooted.dynamics.fidelities:
            recipe = recipe._replace(fidelities=len(fidelities.names))
        self._recipe = recipe = recipe._replace(sign=self._sign)
        self._spec = settings.spec
        warps = settings.config(DesignConfig).warp
        self._sample_points = np.array([design.point for design in sample])
        self.overall = self.untrained_overall()
        of_goals = []
        for i, goal in enumerate(declared.goals if declared else ()):
            own = recipe._replace(warp_sign=goal.better if warps else 0, failures=False)
            own = own._replace(sign=goal.better)
            past = tuple(results for results in self._spec.past if results.outcome == goal.name)
            of_goals.append(self._untrained(goal, own, past, stream=2 * i + 2))
        self._models = [self.overall, *of_goals]
        self.outcomes: list[OutcomeModel] = of_goals or [self.overall]

    def untrained_overall(self) -> OutcomeModel:
        """Return an `overall` outcome that has only the related tasks' results."""
        return self._untrained(Goal("payoff", self._sign), self._recipe, self._overall_past())

    def record(self, design: Design, result: Result) -> None:
        paired = self._rooted.dynamics.problem.paired
        self.overall.record(design, result.reading(paired))
        for outcome in self.outcomes:
            if outcome.goal.name in (result.estimate.outcomes or ()):
                outcome.record(design, result.reading(paired, outcome.goal.name))

    def keep_fits(self) -> None:
        """Have each model learn on from all results so far."""
        for model in self._models:
            model.keep_fit()

    def inherit(self, earlier: "DesignResults") -> None:
        """Keep the hyperparameters, and the results of the designs that pass through this root."""
        for ours, theirs in zip(self._models, earlier._models, strict=True):
            ours.fitted.inherit(theirs.payoffs)
            for number, reading in (*theirs.observations.results, *theirs.observations.cheap):
                trajectory = theirs.observations.designs[number].trajectory
                if rest := self._rooted.rest_of(earlier._rooted.root, trajectory):
                    ours.record(designs_of(self._rooted, self._encoder, [rest])[0], reading)

    def prior(self) -> Prior:
        outcome, *others = self.outcomes
        if others:
            raise ProblemError("a prior is of one outcome, and this search has several.")
        prior = outcome.payoffs.prior()
        if self._rooted.dynamics.has_features:
            return prior
        location, scale = outcome.payoffs.learner.units  # a code of the steps is of this root alone
        return Prior.independent(location, scale**2, prior.noise)

    @property
    def exact(self) -> bool:
        """Whether a repeat can teach nothing."""
        return all(outcome.payoffs.exact for outcome in self.outcomes)

    def _overall_past(self) -> tuple[PastResults, ...]:
        """Return the related tasks' results. Those of goals are turned so that more is better."""
        if self._declared and self._declared.goals:
            return tuple(results.as_merit() for results in self._spec.past if results.sign)
        return self._spec.past

    def _untrained(
        self, goal: Goal, recipe: Recipe, past: tuple[PastResults, ...], stream: int = 0
    ) -> OutcomeModel:
        """Return an outcome without results. Each `stream` has a seed of its own."""
        columns = self._encoder.columns
        problem = self._rooted.dynamics.problem
        noisy = problem.noisy
        if noisy is None and problem.paired:  # only a noisy score has a use for seeds
            noisy = True
        observations = Observations(len(columns), self._declared.obeys if self._declared else None)
        seed = self._rooted.seed + stream
        spec = self._spec._replace(past=past)
        payoffs = PayoffModel(columns, self._sample_points, spec, noisy, recipe, seed)
        return OutcomeModel(goal, observations, payoffs)
