"""The parts of the search under networks that an experiment may change."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NetworkConfig:
    """How far a single search looks without being asked."""

    # A state's likeliest actions whose outcomes are fetched unasked, to see rewards and wins.
    eager_actions: int = 32
