"""A frontier that starts at the root's actions, and splits where the rollouts go."""

from collections.abc import Callable

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.frontier import Frontier, Seen
from gpvoc.core.policies.base import BuiltInPolicy, LeastKnown
from gpvoc.core.recommendation import Recommendation
from gpvoc.core.settings import Settings
from gpvoc.core.tree.cut import Cut, no_split
from gpvoc.core.tree.forest import Forest
from gpvoc.core.tree.frontier import TreeFrontier
from gpvoc.core.tree.leaf_returns import LeafReturns
from gpvoc.core.trials import History, Note, Result, Start
from gpvoc.extensions.solver.config import SolverConfig
from gpvoc.extensions.solver.growth import split_where_earned
from gpvoc.extensions.solver.guided_cut import GuidedCut
from gpvoc.extensions.solver.prover import Prover
from gpvoc.extensions.solver.rave import Rave
from gpvoc.problem.graph import Graph
from gpvoc.problem.guide import GUIDE_CORRELATION
from gpvoc.problem.playout import DefaultPlayout
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Trajectory


class GrowingFrontier(TreeFrontier):
    """The paper's frontier, with a new cut at each refit.

    Args:
        make_prover: Gives a prover for the forest, if the problem allows proofs.
    """

    def __init__(
        self,
        rooted: RootedProblem,
        graph: Graph,
        settings: Settings,
        earlier: Frontier | None,
        make_prover: Callable[[Forest], Prover] | None,
        model_returns: type[LeafReturns],
    ) -> None:
        self._config = settings.config(SolverConfig)
        self._refit_growth = self._config.refit_growth
        self._rave = None if settings.spec.given else Rave(graph, self._config.rave_shrinkage)
        self._guide = settings.guide
        self.prover: Prover | None = None

        def first_cut(forest: Forest) -> Cut:
            self.prover = make_prover(forest) if make_prover else None
            return Cut(forest, no_split)

        super().__init__(rooted, graph, settings, earlier, first_cut, model_returns)
        self.playout = DefaultPlayout(True, self._rave is not None, settings.base_policy)

    @property
    def uses(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*super().uses, "lookahead") if self.prover else super().uses

    @property
    def seen(self) -> Seen:  # type: ignore[override]
        return Seen(chance=self.graph.chance)

    def note(self, trial: int, written: set[str]) -> Note | None:
        moves = self._rave.digests(trial) if self._rave else []
        return {"moves": moves} if moves else None

    def decide(self, policy: BuiltInPolicy, rng: np.random.Generator) -> Recommendation:
        puzzle = self.prover is not None and self.graph.puzzle_like and bool(self._results)
        return super().decide(policy, rng)._replace(guaranteed=self.solved or puzzle)

    def _learn(self, start: Start, result: Result, returns: list[float]) -> Trajectory:
        super()._learn(start, result, returns)
        if self._rave and result.estimate.steps is not None:
            self._rave.add(result.trial, start.origin, result.estimate.steps, returns[0])
        elif self._rave and result.note and "moves" in result.note:
            self._rave.add_digests(result.trial, result.note["moves"], returns[0])
        kept = self.prover.record(start.origin, result, returns[0]) if self.prover else ()
        if kept:
            self._refit_at = 0
        return kept

    def _recall(self, history: History) -> None:
        super()._recall(history)
        if self.prover:
            for trajectory in history.kept:
                self.prover.recall(trajectory, self.rooted.discounted(trajectory)[0])

    def _refit(self) -> None:
        returns = self._returns
        split = split_where_earned(self.forest, returns.noise_ratio, returns.flat, self._config)
        if self._guide:
            self.cut = GuidedCut(self.forest, split, self._guide)
        else:
            self.cut = self.prover.cut(split) if self.prover else Cut(self.forest, split)
        self.solved = self.cut.solved
        self._fitted = None
        super()._refit()

    def _prior_offsets(self) -> Floats:
        if isinstance(self.cut, GuidedCut):
            spread = (self._returns.scale or 0.0) / (1 + self._returns.noise_ratio) ** 0.5
            return GUIDE_CORRELATION * spread * self.cut.scores()
        return self._rave.offsets(self.cut) if self._rave else super()._prior_offsets()

    def _fallback(self, informed: bool) -> BuiltInPolicy:
        # There is more to be found below a cut that grows, even if no leaf can change the decision.
        return LeastKnown()
