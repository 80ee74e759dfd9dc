"""The path of actions that a search recommends."""

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.tree.backup import back_up, edge_values
from gpvoc.core.tree.cut import Cut
from gpvoc.core.tree.ucb import COUNT, MEAN
from gpvoc.problem.mdp import Action


def best_path(cut: Cut, means: Floats, first: int) -> tuple[Action, ...]:
    """Return the best actions from the root, given the leaves' means and the first choice.

    It follows the tree's static values, then the forest's averages, and then a playout.
    """
    graph, forest = cut.graph, cut.forest
    static = back_up(cut.tree, means[:, None].copy())
    path: list[Action] = []
    state, choice = 0, first
    while True:
        node = forest.nodes.get((state, len(path)))
        path.append(graph.actions[state][choice])
        branch = cut.branches.get((state, len(path) - 1), {}).get(choice)
        if known := branch if isinstance(branch, list) else graph.known_outcomes(state, choice):
            state = max(known, key=lambda outcome: outcome.probability).state
        elif node is not None and node + choice in forest.successors:
            state = forest.successors[node + choice]
        else:
            return tuple(path)
        key, sign = (state, len(path)), graph.sign[state]
        if not sign or len(path) == graph.dynamics.max_depth:
            return tuple(path)
        values = np.full(len(graph.actions[state]), -np.inf)
        if key in cut.nodes:
            edges = edge_values(cut.tree, static, cut.nodes[key])[:, 0]
            values[list(cut.branches[key])] = sign * cut.sign * edges
        elif key in forest.nodes:
            rows = forest.rows(*key)
            values = np.where(rows[:, COUNT] > 0, sign * rows[:, MEAN], -np.inf)
        if (best := cut.choose(key, values)) is None:
            steps = graph.follow(state, forest.playouts.get(key, ()))
            return (*path, *(step.action for step in graph.trajectory(steps, state)))
        choice = best
