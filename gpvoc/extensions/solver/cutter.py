"""What the solver adds to the tree of a game or a puzzle: proofs, RAVE, and a guide's logits."""

from collections.abc import Callable

from gpvoc.arrays import Floats
from gpvoc.core.settings import Settings
from gpvoc.core.tree.cut import Cut, no_split
from gpvoc.core.tree.cutter import Cutter
from gpvoc.core.tree.forest import Descent, Forest
from gpvoc.core.tree.leaf_returns import LeafReturns
from gpvoc.core.trials import Note, Result
from gpvoc.extensions.solver.config import SolverConfig
from gpvoc.extensions.solver.guided_cut import GuidedCut
from gpvoc.extensions.solver.prover import Prover
from gpvoc.extensions.solver.rave import Rave
from gpvoc.problem.guide import GUIDE_CORRELATION
from gpvoc.problem.trajectory import Trajectory


class Solver(Cutter):
    """Cuts at the root's actions, less those whose value is proven. UCT searches below them.

    Args:
        make_prover: Gives a prover for the forest, if the problem allows proofs.
    """

    def __init__(
        self,
        forest: Forest,
        settings: Settings,
        make_prover: Callable[[Forest], Prover] | None,
    ) -> None:
        super().__init__(forest)
        config = settings.config(SolverConfig)
        self._guide = settings.guide
        self._rave = None if settings.spec.given else Rave(self.graph, config.rave_shrinkage)
        self.prover = make_prover(forest) if make_prover else None
        self.refit_growth = config.refit_growth
        self.keeps_steps = self._rave is not None
        self.uses = ("lookahead",) if self.prover else ()

    @property
    def is_final(self) -> bool:
        """Never, since UCT may find more below the leaves than their beliefs now allow for."""
        return False

    def cut(self, results: int) -> Cut:
        self.guarantees = bool(self.prover and self.graph.puzzle_like and results)
        if self._guide:
            return GuidedCut(self.forest, self._guide)
        if self.prover:
            return self.prover.cut()
        return Cut(self.forest, no_split)

    def prior_offsets(self, cut: Cut, returns: LeafReturns) -> Floats:
        """Return `[m]` additions to the leaves' prior means, from the guide or else from RAVE."""
        if isinstance(cut, GuidedCut):
            # This is the regression of a value on its standardised logit: their correlation times
            # the values' spread. That spread is the returns', with their noise taken out.
            spread = (returns.scale or 0.0) / (1 + returns.noise_ratio) ** 0.5
            return GUIDE_CORRELATION * spread * cut.scores()
        if self._rave:
            return self._rave.offsets(cut)
        return super().prior_offsets(cut, returns)

    def record(self, descent: Descent, result: Result, value: float) -> Trajectory:
        if self._rave and result.estimate.steps is not None:
            self._rave.add(result.trial, descent, result.estimate.steps, value)
        elif self._rave and result.note and "moves" in result.note:
            self._rave.add_digests(result.trial, result.note["moves"], value)
        return self.prover.record(descent, result, value) if self.prover else ()

    def note(self, trial: int) -> Note | None:
        moves = self._rave.digests(trial) if self._rave else []
        return {"moves": moves} if moves else None

    def recall(self, kept: Trajectory, value: float) -> None:
        if self.prover:
            self.prover.recall(kept, value)
