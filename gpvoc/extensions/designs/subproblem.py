"""A small part of a problem, as a graph that a cut can list whole."""

from collections import defaultdict
from collections.abc import Sequence

from gpvoc.core.tree.cut import Cut
from gpvoc.core.tree.forest import Forest
from gpvoc.problem.graph import Graph, Outcome
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Step, Trajectory

Moves = dict[State, dict[Action, Step]]  # some actions of some states


class _Subgraph(Graph):
    """A graph that has only some moves. It goes no deeper than `depth`, even round a cycle."""

    def __init__(self, rooted: RootedProblem, moves: Moves, depth: int) -> None:
        self._moves = moves
        dynamics = rooted.dynamics.uncounted()
        dynamics.max_depth = depth
        super().__init__(dynamics, rooted.root, rooted.seed)

    def outcomes(self, state: int, choice: int, samples: int = 1, most: int = 1) -> list[Outcome]:
        step = self._moves[self.states[state]][self.actions[state][choice]]
        outcomes = [Outcome(1.0, self.number(step.state), *step[2:])]
        self._store(self._first_action[state] + choice, outcomes)
        return outcomes

    def _listed_actions(self, state: State) -> tuple[Action, ...]:
        return tuple(self._moves.get(state, ()))


def cut_along(rooted: RootedProblem, trajectories: Sequence[Trajectory]) -> Cut:
    """Return the cut that has only the steps of some trajectories."""
    moves: Moves = defaultdict(dict)
    for trajectory in trajectories:
        state = rooted.root
        for step in trajectory:
            moves[state].setdefault(step.action, step)
            state = step.state
    graph = _Subgraph(rooted, moves, max(map(len, trajectories)))
    return Cut(Forest(graph), lambda state, _, choice: graph.outcomes(state, choice))
