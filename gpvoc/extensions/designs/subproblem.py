"""A small part of a problem, as a problem of its own that a frontier can list."""

from collections.abc import Iterable, Sequence

import numpy as np

from gpvoc.core.tree.cut import Cut
from gpvoc.core.tree.forest import Forest
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.graph import Graph
from gpvoc.problem.mdp import MDP, Action, State, Transition
from gpvoc.problem.rooted import Distribution, RootedProblem
from gpvoc.problem.trajectory import Step, Trajectory


class Subproblem(MDP):
    """A problem that has only the actions and outcomes that it is given."""

    def __init__(self, rooted: RootedProblem) -> None:
        self._rooted, self.discount = rooted, rooted.dynamics.discount
        self._kept: dict[State, dict[Action, Distribution]] = {rooted.root: {}}
        self.horizon = 1

    def keep(self, state: State, action: Action, outcomes: Distribution, depth: int) -> None:
        self._kept.setdefault(state, {}).setdefault(action, outcomes)
        self.horizon = max(self.horizon or 1, depth + 1)

    def kept(self, state: State, action: Action) -> Distribution:
        return self._kept.get(state, {}).get(action, ())

    @classmethod
    def along(cls, rooted: RootedProblem, trajectories: Iterable[Trajectory]) -> "Subproblem":
        """Return the subproblem that has only these trajectories."""
        subproblem = cls(rooted)
        for trajectory in trajectories:
            state = rooted.root
            for depth, step in enumerate(trajectory):
                subproblem.keep(state, step.action, [(1.0, step)], depth)
                state = step.state
        return subproblem

    def cut(self) -> Cut:
        graph = Graph(Dynamics(self), self._rooted.root, 0)
        return Cut(Forest(graph), lambda state, _, choice: graph.outcomes(state, choice))

    def original(self, trajectory: Trajectory) -> Trajectory:
        """Return a trajectory of the subproblem, with the seeds that find it in the problem."""
        state, steps = self._rooted.root, list[Step]()
        for step in trajectory:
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
        return self._rooted.dynamics.problem.payoff(state, rng)

    def player(self, state: State) -> int:
        return int(self._rooted.dynamics.sign(state) < 0)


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
