"""What the frontiers for payoffs share: results train a GP for each outcome of a design."""

from collections.abc import Sequence

import numpy as np

from gpvoc.core.frontier import Frontier
from gpvoc.core.settings import Settings
from gpvoc.core.tree.cut import Leaf
from gpvoc.core.trials import Result, Start, start_after
from gpvoc.errors import ProblemError
from gpvoc.extensions.designs.candidates.base import designs_of
from gpvoc.extensions.designs.config import DesignConfig
from gpvoc.extensions.designs.model.encoders import Encoder
from gpvoc.extensions.designs.model.observations import PENDING, Design, Observations
from gpvoc.extensions.designs.model.outcome import OutcomeModel
from gpvoc.extensions.designs.model.payoffs import PayoffModel, Recipe
from gpvoc.extensions.designs.outcomes.goals import Goal
from gpvoc.extensions.designs.space.declaration import Declaration
from gpvoc.gp.past import PastResults
from gpvoc.gp.prior import Prior
from gpvoc.problem.playout import DefaultPlayout
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.seeds import generator
from gpvoc.problem.trajectory import Trajectory


class PayoffFrontier(Frontier):
    """A frontier whose trials start at finished designs.

    Only an old journal's trajectory can be unfinished, and a playout ends that.

    Args:
        sample: Some designs like those that will be asked about.
        size: About how many designs there are in all.

    Attributes:
        outcomes: One for each goal, or `overall` alone if a result is one number.
        overall: The outcome that counts every trial, and learns which fail. With goals its results
            are all 0, and its GP only says which designs did well in related tasks.
    """

    playout = DefaultPlayout(keep_steps=True)
    takes_unreached = False

    def __init__(
        self,
        rooted: RootedProblem,
        declared: Declaration | None,
        encoder: Encoder,
        sample: Sequence[Design],
        size: float,
        recipe: Recipe,
        settings: Settings,
    ) -> None:
        super().__init__(rooted)
        self.encoder, self.size, self._declared = encoder, size, declared
        self._spec = settings.spec
        self._config = settings.config(DesignConfig)
        self._sample_points = np.array([design.point for design in sample])
        self.overall = self._untrained(Goal("payoff", self.sign), recipe, self._overall_past())
        self.observations = self.overall.observations
        of_goals = []
        for i, goal in enumerate(declared.goals if declared else ()):
            own = recipe._replace(warp_sign=goal.better if self._config.warp else 0, failures=False)
            past = tuple(results for results in self._spec.past if results.outcome == goal.name)
            of_goals.append(self._untrained(goal, own, past, stream=2 * i + 2))
        self._models = [self.overall, *of_goals]
        self.outcomes: list[OutcomeModel] = of_goals or [self.overall]

    @property
    def payoffs(self) -> PayoffModel:
        """The overall GP of all results so far."""
        return self.overall.payoffs

    def resume(self, trajectory: Trajectory) -> Start:
        if self._finished(trajectory):
            return self._open(self._design(trajectory))
        return start_after(self.rooted, trajectory)

    def release(self, start: Start) -> None:
        if start.terminal:
            self.observations.release(start.origin)

    def prior(self) -> Prior:
        outcome, *others = self.outcomes
        if others:
            raise ProblemError("a prior is of one outcome, and this search has several.")
        prior = outcome.payoffs.prior(outcome.observations)
        if self.dynamics.has_features:
            return prior
        location, scale = outcome.payoffs.learner.units  # a code of the steps is of this root alone
        return Prior.independent(location, scale**2, prior.noise)

    @property
    def _exact(self) -> bool:
        """Whether a repeat can teach nothing."""
        return all(outcome.payoffs.exact for outcome in self.outcomes)

    @property
    def _unknowns(self) -> float:
        all_known = self._exact and self.observations.admitted.sum() >= self.size
        return 0 if all_known or self._spec.given else self.size

    def _overall_past(self) -> tuple[PastResults, ...]:
        """Return the related tasks' results. Those of goals are turned so that more is better."""
        if self._declared and self._declared.goals:
            return tuple(results.as_merit() for results in self._spec.past if results.sign)
        return self._spec.past

    def _untrained(
        self, goal: Goal, recipe: Recipe, past: tuple[PastResults, ...], stream: int = 0
    ) -> OutcomeModel:
        """Return an outcome without results. Each `stream` has a seed of its own."""
        columns, noisy = self.encoder.columns, self.dynamics.problem.noisy
        observations = Observations(len(columns), self._declared.obeys if self._declared else None)
        noisy, seed = None if noisy is None else bool(noisy), self.rooted.seed + stream
        spec = self._spec._replace(past=past)
        payoffs = PayoffModel(columns, self._sample_points, spec, noisy, recipe, seed)
        return OutcomeModel(goal, observations, payoffs)

    def _open(self, design: Design) -> Start:
        number = self.observations.number(design, self.sign)
        self.observations.table[number, PENDING] += 1
        state, depth = design.trajectory[-1].state, len(design.trajectory)
        return Start(state, True, depth, Leaf(state, None, depth), design)

    def _observe(self, start: Start, result: Result) -> Trajectory:
        if start.terminal:
            self._take(start.origin, result.estimate.value)
            measured = result.estimate.outcomes or {}
            for outcome in self.outcomes:
                if outcome.goal.name in measured:
                    outcome.record(start.origin, measured[outcome.goal.name])
            return ()
        rest = result.estimate.steps
        if rest is None and result.model_calls:  # its seed tells where the playout went
            left, rng = self.dynamics.max_depth - start.depth, generator(result.seed)
            rest = self.playout(self.dynamics, start.state, left, rng).estimate.steps
        offset, weight = self.rooted.discounted(rest or ())
        whole = (*start.origin, *(rest or ()))
        if weight and self._finished(whole):
            self._take(self._design(whole), (result.estimate.value - offset) / weight)
        return ()

    def _fail(self, start: Start) -> None:
        if start.terminal:
            self.overall.fail(start.origin)

    def _take(self, design: Design, payoff: float) -> None:
        self.overall.record(design, payoff)

    def _design(self, trajectory: Trajectory) -> Design:
        return designs_of(self.rooted, self.encoder, [trajectory])[0]

    def _finished(self, trajectory: Trajectory) -> bool:
        return bool(trajectory) and not self.dynamics.options(trajectory[-1].state)

    def _inherit(self, earlier: Frontier | None) -> None:
        """Keep the hyperparameters, and the results of the designs that pass through this root."""
        if not isinstance(earlier, PayoffFrontier):
            return
        for ours, theirs in zip(self._models, earlier._models, strict=True):
            ours.fitted.inherit(theirs.payoffs)
            for number, payoff in theirs.observations.results:
                trajectory = theirs.observations.designs[number].trajectory
                states = [earlier.rooted.root, *(step.state for step in trajectory)][:-1]
                if self.rooted.root in states:
                    ours.record(self._design(trajectory[states.index(self.rooted.root) :]), payoff)
