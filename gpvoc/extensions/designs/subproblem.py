"""A small part of a problem, as a graph that a cut can list whole."""

from collections import defaultdict
from collections.abc import Sequence

from gpvoc.core.tree.cut import Cut
from gpvoc.core.tree.forest import Forest
from gpvoc.problem.graph import Graph, Outcome
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.rooted import Distribution, RootedProblem
from gpvoc.problem.trajectory import Trajectory

Moves = dict[State, dict[Action, Distribution]]  # some actions of some states, with their outcomes


class _Subgraph(Graph):
    """A graph that has only some moves. It goes no deeper than `depth`, even round a cycle."""

    def __init__(self, rooted: RootedProblem, moves: Moves, depth: int) -> None:
        self._moves = moves
        dynamics = rooted.dynamics.uncounted()
        dynamics.max_depth = depth
        super().__init__(dynamics, rooted.root, rooted.seed)

    def outcomes(self, state: int, choice: int, samples: int = 1) -> list[Outcome]:
        steps = self._moves[self.states[state]][self.actions[state][choice]]
        outcomes = [Outcome(p, self.number(s.state), *s[2:]) for p, s in steps]
        self._store(self._first_action[state] + choice, outcomes)
        return outcomes

    def _listed_actions(self, state: State) -> tuple[Action, ...]:
        return tuple(self._moves.get(state, ()))


def cut_through(rooted: RootedProblem, moves: Moves, depth: int) -> Cut:
    """Return the cut through every payoff that some moves reach, in at most `depth` steps."""
    graph = _Subgraph(rooted, moves, depth)
    return Cut(Forest(graph), lambda state, _, choice: graph.outcomes(state, choice))


def cut_along(rooted: RootedProblem, trajectories: Sequence[Trajectory]) -> Cut:
    """Return the cut that has only the steps of some trajectories."""
    moves: Moves = defaultdict(dict)
    for trajectory in trajectories:
        state = rooted.root
        for step in trajectory:
            moves[state].setdefault(step.action, [(1.0, step)])
            state = step.state
    return cut_through(rooted, moves, max(map(len, trajectories)))


def trajectories_to_leaves(cut: Cut) -> list[Trajectory]:
    """Return the first trajectory found to each leaf of a cut."""
    trajectories: dict[tuple[int, int], Trajectory] = {(0, 0): ()}
    graph = cut.graph
    for key, (parent, choice, outcome, _) in cut.origins.items():
        trajectories[key] = (
            *trajectories[parent],
            *graph.trajectory([(choice, outcome)], parent[0]),
        )
    return [trajectories[state, depth] for state, depth, _ in cut.leaf_keys]
