"""The parts of a search of designs that an experiment may change."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DesignConfig:
    """How candidates are made and weighed."""

    # The fewest and most initial designs. In between it is the number of columns plus two.
    initial_designs: tuple[int, int] = (3, 10)
    # The best measured designs that are mutated and crossed. A few keep the pool near the optimum
    # without collapsing onto one design.
    parents: int = 8
    # The measured designs that are weighed for a repeat. The rest cannot be the answer.
    rivals: int = 48
    # Draws of the hyperparameters behind each choice. Their disagreement about which choices matter
    # is much of what makes the search explore.
    chains: int = 3
    # The most risk of failing that is taken, since no result corrects a guess where runs fail.
    failure_risk: float = 0.5
    # Whether very bad results are pulled in, so that diverged runs do not blind the GP.
    warp: bool = True
    # Whether an exact tie along a continuous choice counts as waste, so that plateaus are left.
    avoid_plateaus: bool = True
