"""A small part of a problem, as a problem of its own that a frontier can list."""

from collections.abc import Iterable, Sequence

import numpy as np

from gpvoc.core.tree.cut import Cut
from gpvoc.core.tree.forest import Forest
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.graph import Graph
from gpvoc.problem.mdp import MDP, Action, State, Transition
from gpvoc.problem.rooted import Chances, RootedProblem
from gpvoc.problem.trajectory import Step, Trajectory


class Subproblem(MDP):
    """Only the actions and outcomes that it is given exist."""

    def __init__(self, moves: RootedProblem) -> None:
        self._moves, self.discount = moves, moves.dynamics.discount
        self._kept: dict[State, dict[Action, Chances]] = {moves.root: {}}
        self.horizon = 1

    def keep(self, state: State, action: Action, outcomes: Chances, depth: int) -> None:
        self._kept.setdefault(state, {}).setdefault(action, outcomes)
        self.horizon = max(self.horizon or 1, depth + 1)

    def kept(self, state: State, action: Action) -> Chances:
        return self._kept.get(state, {}).get(action, ())

    def keep_lines(self, lines: Iterable[Trajectory]) -> "Subproblem":
        for line in lines:
            state = self._moves.root
            for depth, step in enumerate(line):
                self.keep(state, step.action, [(1.0, step)], depth)
                state = step.state
        return self

    def cut(self) -> Cut:
        graph = Graph(Dynamics(self), self._moves.root, 0)
        return Cut(Forest(graph), lambda state, _, choice: graph.outcomes(state, choice))

    def original(self, line: Trajectory) -> Trajectory:
        """A line of the subproblem, with the seeds that find it again in the problem."""
        state, steps = self._moves.root, list[Step]()
        for step in line:
            steps.append(
                next(s for _, s in self._kept[state][step.action] if s.state == step.state)
            )
            state = step.state
        return steps

    def actions(self, state: State) -> Sequence[Action]:
        return tuple(self._kept.get(state, ()))

    def transitions(self, state: State, action: Action) -> list[Transition]:
        return [(p, step.state, step.reward) for p, step in self._kept[state][action]]

    def payoff(self, state: State, rng: np.random.Generator) -> float:
        return self._moves.dynamics.problem.payoff(state, rng)

    def player(self, state: State) -> int:
        return int(self._moves.dynamics.sign(state) < 0)


def lines_to_leaves(cut: Cut) -> list[Trajectory]:
    lines: dict[tuple[int, int], Trajectory] = {(0, 0): ()}
    graph = cut.graph
    for place, (parent, choice, outcome, _) in cut.origins.items():
        lines[place] = (*lines[parent], *graph.spell([(choice, outcome)], parent[0]))
    return [lines[state, depth] for state, depth, _ in cut.sites]
