"""The parts of the solver that an experiment may change."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SolverConfig:
    """How often proofs grow, and how far RAVE and the best path so far are trusted."""

    # RAVE counts this many imagined playouts in which a move made no difference, so that a few real
    # ones count for little. Infinity turns RAVE off, as `experiments.defaults` does.
    rave_shrinkage: float = 12.0
    # The factor by which the rollouts grow between refits. Proofs grow only then, so it is small.
    refit_growth: float = 1.3
    # In a puzzle, this share of the exploring follows the best path so far at each step, so that
    # the branches beside that path are looked at first.
    incumbent_share: float = 0.95
