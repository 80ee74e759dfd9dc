"""The parts of the solver that an experiment may change."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SolverConfig:
    """How the frontier grows, and how far RAVE and the best path so far are trusted."""

    # Imagined playouts in which a move made no difference, so that a few lucky ones count little.
    # Infinite turns RAVE off, as `experiments.defaults` does.
    rave_shrinkage: float = 12.0
    # The fewest and most rollouts for each new leaf. Noisier returns need more before a split.
    rollouts_per_leaf: tuple[float, float] = (2.0, 16.0)
    # Of the rollouts between refits. Leaves split and proofs grow only then, so it is small.
    refit_growth: float = 1.3
    min_rollouts_to_split: int = 6  # fewer cannot show a leaf to be worth splitting
    max_leaves: int = 256  # keeps the covariance dense, and a choice quick
    incumbent_share: float = 0.95  # of a puzzle's exploring, that looks beside its best path
