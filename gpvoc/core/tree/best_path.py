"""The path of actions that a search recommends, and a fresh descent along such a path."""

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.tree.backup import back_up, edge_values
from gpvoc.core.tree.cut import Cut, NodeKey
from gpvoc.core.tree.forest import Descent
from gpvoc.core.tree.ucb import COUNT, MEAN
from gpvoc.core.trials import Side
from gpvoc.problem.base_policy import base_action
from gpvoc.problem.mdp import Action


def best_path(cut: Cut, means: Floats, first: int) -> tuple[Action, ...]:
    """Return the best actions from the root, given the leaves' means and the first choice.

    It follows the tree's static values, then the forest's averages, and then a playout.
    """
    graph = cut.graph
    forest = cut.forest
    static = back_up(cut.tree, means[:, None].copy())
    path: list[Action] = []
    state = 0
    choice = first
    while True:
        node = forest.nodes.get((state, len(path)))
        path.append(graph.actions[state][choice])
        branch = cut.branches.get((state, len(path) - 1), {}).get(choice)
        known = branch if isinstance(branch, list) else graph.known_outcomes(state, choice)
        if known:
            state = max(known, key=lambda outcome: outcome.probability).state
        elif node is not None and node + choice in forest.successors:
            state = forest.successors[node + choice]
        else:
            return tuple(path)
        key = (state, len(path))
        sign = graph.sign[state]
        if not sign or len(path) == graph.dynamics.max_depth:
            return tuple(path)
        if (best := cut.choose(key, _movers_values(cut, static, key))) is None:
            steps = graph.follow(state, forest.playouts.get(key, ()))
            return (*path, *(step.action for step in graph.trajectory(steps, state)))
        choice = best


def best_descent(cut: Cut, means: Floats, side: Side) -> Descent:
    """Return a descent for one of two rollouts that compare the search with a base policy.

    Both players take their best actions, unless the root's player is to follow the base policy. The
    descent ends at the first state that has an action without an estimated value.
    """
    graph = cut.graph
    forest = cut.forest
    static = back_up(cut.tree, means[:, None].copy())
    chance = np.random.default_rng([1, side.seed])
    policy_rng = np.random.default_rng([2, side.seed])
    descent = Descent(graph)
    choice: int | None = graph.actions[0].index(side.action)
    while choice is not None:
        forest.extend(descent, choice, graph.draw(descent.state, choice, chance))
        state = descent.state
        depth = len(descent.choices)
        key = state, depth
        if not graph.sign[state] or depth == graph.dynamics.max_depth:
            break
        values = _movers_values(cut, static, key)
        untried = values == -np.inf
        if (closed := cut.closed(state, depth)) is not None:
            untried &= ~closed
        if key not in cut.nodes and untried.any():
            break
        if side.policy and graph.sign[state] == cut.sign:
            action = base_action(side.policy, graph.dynamics, graph.states[state], policy_rng)
            actions = graph.actions[state]  # Of an interval, these are only a grid.
            choice = actions.index(action) if action in actions else None
        else:
            choice = cut.choose(key, values)
    return descent


def _movers_values(cut: Cut, static: Floats, key: NodeKey) -> Floats:
    """Return a node's `[actions]` values for the player to move, with -inf where there is none."""
    sign = cut.graph.sign[key[0]]
    values = np.full(len(cut.graph.actions[key[0]]), -np.inf)
    if key in cut.nodes:
        edges = edge_values(cut.tree, static, cut.nodes[key])[:, 0]
        values[list(cut.branches[key])] = sign * cut.sign * edges
    elif key in cut.forest.nodes:
        rows = cut.forest.rows(*key)
        values = np.where(rows[:, COUNT] > 0, sign * rows[:, MEAN], -np.inf)
    return values
