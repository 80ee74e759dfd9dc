"""A playout's return also counts, weakly, for every action in it (RAVE; Gelly and Silver, 2007).

A move that is good a few steps later is often good now. Take the n rollouts in which the root's
player was the first to take action a, but not as the first step. With their returns G,

    offset(a) = Σ (G − the mean of all returns) / (n + shrinkage).

The offsets are centred, and added to the prior means of the root's actions. Where the order of the
moves matters so much that they tell nothing, they stay near 0.
"""

from collections import defaultdict

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.tree.cut import Cut
from gpvoc.core.tree.forest import Descent
from gpvoc.core.tree.ucb import COUNT
from gpvoc.problem.graph import Graph
from gpvoc.problem.mdp import Action
from gpvoc.problem.numbering import Numbering
from gpvoc.problem.trajectory import Trajectory


class Rave:
    """Keeps the count and the total return of each *move*: an action with the sign of its player.

    A move is credited with a rollout if that player was the first in it to take the action.
    """

    def __init__(self, graph: Graph, shrinkage: float) -> None:
        self._graph = graph
        self._shrinkage = shrinkage
        self._names = Numbering()
        self._moves: dict[int, list[int]] = {}  # of each trial
        self._counts: dict[int, int] = defaultdict(int)
        self._totals: dict[int, float] = defaultdict(float)

    def add(self, trial: int, descent: Descent, playout: Trajectory, value: float) -> None:
        """Credit a rollout's return to the moves in it."""
        movers = self._first_movers(descent)
        state = self._graph.states[descent.state]
        for step in playout:
            if step.action not in movers:
                movers[step.action] = self._graph.dynamics.sign(state)
            state = step.state
        # The root action's own rollouts reach the belief directly, and must not count twice.
        del movers[self._graph.actions[0][descent.choices[0]]]
        self._credit(trial, list(map(self._names.number, movers.items())), value)

    def digests(self, trial: int) -> list[str]:
        """Return a trial's moves as a journal keeps them."""
        return list(map(self._names.digest, self._moves.get(trial, ())))

    def add_digests(self, trial: int, digests: list[str], value: float) -> None:
        """Credit a return to moves that are read from a journal."""
        self._credit(trial, list(map(self._names.awaiting, digests)), value)

    def offsets(self, cut: Cut) -> Floats:
        """Return the `[m]` offsets of a cut's leaves, centred over those that have results."""
        usual = cut.forest.returns.mean
        offsets = np.array([self._gain(choice or 0, usual) for _, _, choice in cut.leaf_keys])
        seen = cut.forest.table[cut.edges, COUNT] > 0
        if not cut.leaf_keys:
            return offsets
        return offsets - np.average(offsets, weights=seen + 1e-9)

    def _credit(self, trial: int, moves: list[int], value: float) -> None:
        self._moves[trial] = moves
        for move in moves:
            self._counts[move] += 1
            self._totals[move] += value

    def _gain(self, choice: int, usual: float) -> float:
        """Return a root action's offset before centring. `usual` is the mean of all returns."""
        move = self._names.number((self._graph.actions[0][choice], self._graph.sign[0]))
        count = self._counts[move]
        return (self._totals[move] - count * usual) / (count + self._shrinkage)

    def _first_movers(self, descent: Descent) -> dict[Action, int]:
        """Return the sign of the player who was the first to take each action of a descent."""
        movers: dict[Action, int] = {}
        states = [0, *(outcome.state for outcome in descent.outcomes)]
        for state, choice in zip(states, descent.choices, strict=False):
            movers.setdefault(self._graph.actions[state][choice], self._graph.sign[state])
        return movers
