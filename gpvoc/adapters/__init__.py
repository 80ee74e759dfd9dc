"""Other libraries' environments and games as problems. Each needs its extra installed."""

from typing import Any

from gpvoc.problem.mdp import MDP

__all__ = ["from_gymnasium", "from_openspiel"]


def from_gymnasium(env: Any) -> MDP:
    """Plan in a Gymnasium environment with discrete actions, without ever changing it.

    Pass the latest observation to `plan`. If the environment publishes a complete table `P`, the
    problem is exact and its states are the integers. Otherwise it steps copies of the environment.
    """
    from gpvoc.adapters.gym import adapt

    return adapt(env)


def from_openspiel(game: Any) -> MDP:
    """Plan in an OpenSpiel game, or one named by a string. Pass a `pyspiel.State` to `plan`.

    The game must be turn-based, of perfect information, and for one player or zero-sum for two.
    Returns are those of player 0.
    """
    from gpvoc.adapters.spiel import SpielGame

    return SpielGame(game)
