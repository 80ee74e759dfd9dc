"""Other libraries' environments and games as problems. Each needs its extra installed."""

from typing import TYPE_CHECKING, Any

from gpvoc.checks import whole_number
from gpvoc.problem.mdp import MDP

if TYPE_CHECKING:
    from gpvoc.adapters.optuna_sampler import OptunaSampler

__all__ = ["OptunaSampler", "from_gymnasium", "from_openspiel"]


def from_gymnasium(env: Any, horizon: int | None = None) -> MDP:
    """Plan in a Gymnasium environment, without ever changing it.

    Pass the latest observation to `plan`. If the environment publishes a complete table `P`, the
    problem is exact and its states are the integers. Otherwise it steps copies of the environment.

    Args:
        horizon: The most steps to look ahead, if fewer than the time limit leaves.
    """
    from gpvoc.adapters.gym import adapt

    whole_number("horizon", horizon, 1, optional=True)
    return adapt(env, horizon)


def from_openspiel(game: Any) -> MDP:
    """Plan in an OpenSpiel game, or one named by a string. Pass a `pyspiel.State` to `plan`.

    The game must be turn-based, of perfect information, and for one player or zero-sum for two.
    Returns are those of player 0.
    """
    from gpvoc.adapters.spiel import SpielGame

    return SpielGame(game)


def __getattr__(name: str) -> Any:
    if name != "OptunaSampler":
        raise AttributeError(f"module 'gpvoc.adapters' has no attribute {name!r}")
    from gpvoc.adapters.optuna_sampler import OptunaSampler

    return OptunaSampler
