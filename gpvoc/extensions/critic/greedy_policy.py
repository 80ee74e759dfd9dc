"""An earlier search's critic as a base policy, which a new critic follows until it knows better."""

import numpy as np

from gpvoc.core.frontier import Frontier
from gpvoc.errors import DataError
from gpvoc.extensions.critic.frontier import CriticFrontier
from gpvoc.extensions.critic.learning.fitted_q import FittedQ
from gpvoc.extensions.critic.rollouts.empirical_model import EmpiricalModel
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.mdp import MDP, Action, State


class GreedyPolicy:
    """Takes the action that a critic values most, in the states of a related problem."""

    def __init__(self, critic: FittedQ, problem: MDP) -> None:
        self._model = EmpiricalModel(critic, {})
        self._dynamics = Dynamics(problem)
        self._width = critic.space.features.shape[1]

    def __call__(self, state: State, rng: np.random.Generator) -> Action:
        width = len(self._dynamics.features(state)) if self._dynamics.has_features else 0
        if self._width not in (0, width):
            raise DataError(f"past= has {self._width} features, but the problem gives {width}")
        node = self._model.valued_node(self._dynamics, state)
        best = np.flatnonzero(node.values == node.values.max())
        return node.actions[best[rng.integers(len(best))]]


def greedy_policy(frontier: Frontier, problem: MDP) -> GreedyPolicy | None:
    """Return the policy of a frontier's critic, or None if it has no critic."""
    critic = frontier.critic.agent.critic() if isinstance(frontier, CriticFrontier) else None
    return GreedyPolicy(critic, problem) if critic else None
