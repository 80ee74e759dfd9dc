"""What the frontiers for payoffs share: every result trains one GP over finished designs."""

from collections.abc import Sequence

import numpy as np

from gpvoc.core.frontier import Frontier
from gpvoc.core.settings import Settings
from gpvoc.core.tree.cut import Leaf
from gpvoc.core.trials import Result, Start, start_after
from gpvoc.extensions.designs.candidates.base import designs_of
from gpvoc.extensions.designs.config import DesignConfig
from gpvoc.extensions.designs.model.encoders import Encoder
from gpvoc.extensions.designs.model.observations import PENDING, Design, Observations
from gpvoc.extensions.designs.model.payoffs import PayoffModel, Recipe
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
        self._spec, self._config = settings.spec, settings.config(DesignConfig)
        self._sample_points = np.array([design.point for design in sample])
        self.observations, self._fitted = self._untrained(recipe, self._past())
        self._latest: PayoffModel | None = None

    @property
    def payoffs(self) -> PayoffModel:
        """The GP of all results so far. Only choosing keeps it, to learn on from."""
        self._latest = self._latest or self._fitted.updated(self.observations)
        return self._latest

    def resume(self, trajectory: Trajectory) -> Start:
        if self._finished(trajectory):
            return self._open(self._design(trajectory))
        return start_after(self.rooted, trajectory)

    def release(self, start: Start) -> None:
        if start.terminal:
            self.observations.release(start.origin)

    def prior(self) -> Prior:
        return self._prior_of(self.payoffs, self.observations)

    def _prior_of(self, payoffs: PayoffModel, observations: Observations) -> Prior:
        prior = payoffs.prior(observations)
        if self.dynamics.has_features:
            return prior
        location, scale = payoffs.learner.units  # a code of the steps is of this root alone
        return Prior.independent(location, scale**2, prior.noise)

    def _unknowns(self, exact: bool) -> float:
        all_known = exact and self.observations.admitted.sum() >= self.size
        return 0 if all_known or self._spec.given else self.size

    def _past(self) -> tuple[PastResults, ...]:
        """Return the related tasks' results that `payoffs` learns from."""
        return self._spec.past

    def _untrained(
        self, recipe: Recipe, past: tuple[PastResults, ...], stream: int = 0
    ) -> tuple[Observations, PayoffModel]:
        """Return an empty record of results and its GP. Each `stream` has a seed of its own."""
        columns, noisy = self.encoder.columns, self.dynamics.problem.noisy
        observations = Observations(len(columns), self._declared.obeys if self._declared else None)
        noisy, seed = None if noisy is None else bool(noisy), self.rooted.seed + stream
        return observations, PayoffModel(
            columns, self._sample_points, self._spec._replace(past=past), noisy, recipe, seed
        )

    def _open(self, design: Design) -> Start:
        number = self.observations.number(design, self.sign)
        self.observations.table[number, PENDING] += 1
        state, depth = design.trajectory[-1].state, len(design.trajectory)
        return Start(state, True, depth, Leaf(state, None, depth), design)

    def _observe(self, start: Start, result: Result) -> Trajectory:
        if start.terminal:
            self._take(start.origin, result.estimate.value)
            return ()
        rest = result.estimate.steps
        if rest is None and result.model_calls:  # its seed tells where the playout went
            left, rng = self.dynamics.max_depth - start.depth, generator(result.seed)
            rest = self.playout(self.dynamics, start.state, left, rng).estimate.steps
        (offset, weight), whole = self.rooted.discounted(rest or ()), (*start.origin, *(rest or ()))
        if weight and self._finished(whole):
            self._take(self._design(whole), (result.estimate.value - offset) / weight)
        return ()

    def _fail(self, start: Start) -> None:
        if start.terminal:
            self.observations.fail(self.observations.number(start.origin))
            self._latest = None

    def _take(self, design: Design, payoff: float) -> None:
        self.observations.record(self.observations.number(design), payoff)
        self._latest = None

    def _design(self, trajectory: Trajectory) -> Design:
        return designs_of(self.rooted, self.encoder, [trajectory])[0]

    def _finished(self, trajectory: Trajectory) -> bool:
        return bool(trajectory) and not self.dynamics.options(trajectory[-1].state)

    def _inherit(self, earlier: Frontier | None) -> None:
        """Keep the hyperparameters, and the results of the designs that pass through this root."""
        if isinstance(earlier, PayoffFrontier):
            self._fitted.inherit(earlier.payoffs)
            for number, payoff in earlier.observations.results:
                if design := self._inherited(earlier, number):
                    self.observations.record(self.observations.number(design), payoff)

    def _inherited(self, earlier: "PayoffFrontier", number: int) -> Design | None:
        """Return what follows this root in an earlier design, if that passes through it."""
        trajectory = earlier.observations.designs[number].trajectory
        states = [earlier.rooted.root, *(step.state for step in trajectory)][:-1]
        if self.rooted.root not in states:
            return None
        return self._design(trajectory[states.index(self.rooted.root) :])
