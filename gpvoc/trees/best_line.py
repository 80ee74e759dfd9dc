"""The line of actions that a search recommends."""

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.problem.mdp import Action
from gpvoc.trees.backup import back_up, edge_values
from gpvoc.trees.forest import COUNT, MEAN
from gpvoc.trees.frontier import Frontier


def best_line(frontier: Frontier, means: Floats, first: int) -> tuple[Action, ...]:
    """Follow the tree's static values, then the forest's averages, then a playout."""
    graph, forest = frontier.graph, frontier.forest
    static = back_up(frontier.tree, means[:, None].copy())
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
        if place in frontier.nodes:
            values = edge_values(frontier.tree, static, frontier.nodes[place])[:, 0]
            values *= sign * frontier.sign
        elif place in forest.nodes:
            rows = forest.rows(*place)
            values = np.where(rows[:, COUNT] > 0, sign * rows[:, MEAN], -np.inf)
        if (best := frontier.choose(place, values)) is None:
            steps = graph.follow(state, forest.playouts.get(place, ()))
            return (*line, *(step.action for step in graph.spell(steps, state)))
        choice = best
