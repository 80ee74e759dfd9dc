"""The parts of the search under networks that an experiment may change."""

from dataclasses import dataclass

from gpvoc.problem.guide import GUIDE_CORRELATION


@dataclass(frozen=True)
class NetworkConfig:
    """What is assumed of the networks before any evaluation, and how far the search looks."""

    # A state's likeliest actions whose outcomes are fetched unasked, to see rewards and wins.
    eager_actions: int = 32
    # Of the evaluations between calibrations. Calibrating more often gains nothing.
    refit_growth: float = 3.0
    # The median and the log-width of an evaluation's error variance over that among actions.
    error_ratio: tuple[float, float] = (0.6, 1.2)
    # The mean and the deviation of the logits' correlation with values.
    guide_correlation: tuple[float, float] = (GUIDE_CORRELATION, 0.3)
