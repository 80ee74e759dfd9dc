"""What playouts say about moves other than the one that they started with.

A move that is good now is often good a few steps later, so every playout is weak evidence on every
move in it (all moves as first). Where that is false, the gains stay near 0.
"""

from collections import defaultdict

from gpvoc.problem.graph import Graph
from gpvoc.problem.line import Line
from gpvoc.problem.mdp import Action
from gpvoc.trees.forest import Route

SHRINKAGE = 12.0  # imagined playouts in which a move made no difference


class Hindsight:
    """For each action and player, the returns of rollouts in which that player took it first."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._counts: dict[tuple[Action, int], int] = defaultdict(int)
        self._totals: dict[tuple[Action, int], float] = defaultdict(float)

    def add(self, route: Route, playout: Line, value: float) -> None:
        movers, state = self._first_movers(route, None), self._graph.states[route.state]
        for step in playout:
            if step.action not in movers:
                movers[step.action] = self._graph.dynamics.sign(state)
            state = step.state
        # The root action's own rollouts reach the belief directly, and must not count twice.
        del movers[self._graph.actions[0][route.choices[0]]]
        for move in movers.items():
            self._counts[move] += 1
            self._totals[move] += value

    def gain(self, route: Route, choice: int | None, usual: float) -> float:
        """How much the moves of a route, and one more, add to the `usual` return."""
        return sum(
            (self._totals[move] - self._counts[move] * usual) / (self._counts[move] + SHRINKAGE)
            for move in self._first_movers(route, choice).items()
        )

    def _first_movers(self, route: Route, last: int | None) -> dict[Action, int]:
        graph, movers = self._graph, dict[Action, int]()
        states = [0, *(outcome.state for outcome in route.outcomes)]
        for state, choice in zip(states, [*route.choices, last], strict=True):
            if choice is not None:
                movers.setdefault(graph.actions[state][choice], graph.sign[state])
        return movers
