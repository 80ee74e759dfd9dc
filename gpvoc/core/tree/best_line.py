"""The line of actions that a search recommends."""

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.tree.backup import back_up, edge_values
from gpvoc.core.tree.cut import Cut
from gpvoc.core.tree.forest import COUNT, MEAN
from gpvoc.problem.mdp import Action


def best_line(cut: Cut, means: Floats, first: int) -> tuple[Action, ...]:
    """Follow the tree's static values, then the forest's averages, then a playout."""
    graph, forest = cut.graph, cut.forest
    static = back_up(cut.tree, means[:, None].copy())
    line: list[Action] = []
    state, choice = 0, first
    while True:
        node = forest.nodes.get((state, len(line)))
        line.append(graph.actions[state][choice])
        if known := graph.known_outcomes(state, choice):
            state = max(known, key=lambda outcome: outcome.probability).state
        elif node is not None and node + choice in forest.successors:
            state = forest.successors[node + choice]
        else:
            return tuple(line)

        place, sign = (state, len(line)), graph.sign[state]
        if not sign or len(line) == graph.dynamics.max_depth:
            return tuple(line)
        values = np.full(len(graph.actions[state]), -np.inf)
        if place in cut.nodes:
            values = edge_values(cut.tree, static, cut.nodes[place])[:, 0]
            values *= sign * cut.sign
        elif place in forest.nodes:
            rows = forest.rows(*place)
            values = np.where(rows[:, COUNT] > 0, sign * rows[:, MEAN], -np.inf)
        if (best := cut.choose(place, values)) is None:
            steps = graph.follow(state, forest.playouts.get(place, ()))
            return (*line, *(step.action for step in graph.spell(steps, state)))
        choice = best
