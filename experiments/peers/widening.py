"""UCT with double progressive widening (Couëtoux et al., 2011), the usual search of an interval."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import gpvoc
from gpvoc.problem.rooted import random_action

# A state with n visits has about n to this power actions, and an action as many outcomes.
EXPONENT = 0.5


@dataclass
class Edge:
    """An action's returns, and the `(reward, state, edges)` that it has been seen to lead to."""

    visits: int = 0
    total: float = 0.0
    outcomes: list[tuple[float, Any, dict[Any, "Edge"]]] = field(default_factory=list)


def widening_uct(
    problem: gpvoc.MDP, root: Any, budget: int, exploration: float, rng: np.random.Generator
) -> Any:
    """Return the action to take after so many rollouts, in a problem with a horizon."""

    def playout(state: Any, steps_left: int) -> float:
        total = 0.0
        for _ in range(steps_left):
            state, reward = problem.step(state, random_action(problem.actions(state), rng), rng)
            total += reward
        return total

    def descend(state: Any, edges: dict[Any, Edge], steps_left: int) -> float:
        if not steps_left:
            return 0.0
        visits = sum(edge.visits for edge in edges.values())
        if len(edges) < (visits + 1) ** EXPONENT:
            action = random_action(problem.actions(state), rng)
        else:
            action = max(edges, key=lambda a: _bound(edges[a], exploration, 2 * math.log(visits)))
        edge = edges.setdefault(action, Edge())
        if len(edge.outcomes) < (edge.visits + 1) ** EXPONENT:
            after, reward = problem.step(state, action, rng)
            edge.outcomes.append((reward, after, {}))
            value = reward + playout(after, steps_left - 1)
        else:
            reward, after, below = edge.outcomes[rng.integers(len(edge.outcomes))]
            value = reward + descend(after, below, steps_left - 1)
        edge.visits += 1
        edge.total += value
        return value

    assert problem.horizon
    edges: dict[Any, Edge] = {}
    for _ in range(budget):
        descend(root, edges, problem.horizon)
    # The best of many averages is mostly noise, so a standard error is taken off each.
    return max(edges, key=lambda action: _bound(edges[action], -exploration, 1.0))


def _bound(edge: Edge, exploration: float, level: float) -> float:
    return edge.total / edge.visits + exploration * math.sqrt(level / edge.visits)
