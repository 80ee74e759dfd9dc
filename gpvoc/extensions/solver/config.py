"""The parts of the solver that an experiment may change."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SolverConfig:
    """How often proofs grow, and how far RAVE and the best path so far are trusted."""

    # Imagined playouts in which a move made no difference, so that a few lucky ones count little.
    # Infinite turns RAVE off, as `experiments.defaults` does.
    rave_shrinkage: float = 12.0
    # The factor by which the rollouts grow between refits. Proofs grow only then, so it is small.
    refit_growth: float = 1.3
    incumbent_share: float = 0.95  # of a puzzle's exploring, that looks beside its best path
