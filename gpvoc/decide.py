"""From knowledge to a decision: values, confidence and the best line."""

from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.gp.belief import DENSE_LEAVES
from gpvoc.knowledge import Knowledge
from gpvoc.mdp import Action
from gpvoc.policies.base import Policy, Situation
from gpvoc.proofs import STEPS
from gpvoc.tree import back_up, edge_values
from gpvoc.uct import COUNT, MEAN
from gpvoc.voc import psi

MOST_DRAWS, LEAST_DRAWS, DRAW_WORK = 2048, 256, 2**18


class Verdict(NamedTuple):
    """For each root action its value and probability of being best, and the best line."""

    values: dict[Action, float]
    prob_best: dict[Action, float] | None
    path: tuple[Action, ...]


def decide(knowledge: Knowledge, policy: Policy, situation: Situation) -> Verdict:
    prob_best, dynamic = None, np.zeros(0)
    if policy.posterior:
        optimal = optimal_value_draws(knowledge, situation)
        prob_best, dynamic = psi.probability_best(optimal), optimal.mean(axis=1)
    bounds = _root_bounds(knowledge)
    values = policy.values(situation, dynamic).clip(*bounds.T)
    choice = (
        knowledge.proofs.choose(0, 0, values, _credible(knowledge)) if knowledge.proofs else None
    )
    choice = policy.recommend(situation, values) if choice is None else choice
    if knowledge.solved:
        as_good = (bounds == bounds[choice]).all(axis=1)
        prob_best = as_good / as_good.sum()

    def by_action(numbers: Floats) -> dict[Action, float]:
        return dict(zip(knowledge.graph.actions[0], numbers.tolist(), strict=True))

    chances = None if prob_best is None else by_action(prob_best)
    return Verdict(by_action(situation.sign * values + 0.0), chances, _best_line(knowledge, choice))


def optimal_value_draws(knowledge: Knowledge, situation: Situation) -> Floats:
    """`[num_actions, draws]` posterior draws of each root action's true value, for its player."""
    focus = situation.focus(size=DENSE_LEAVES)
    count = int(np.clip(DRAW_WORK // len(focus.tree.kind), LEAST_DRAWS, MOST_DRAWS))
    draws = psi.draw_leaves(focus.means, focus.covariance, situation.rng, count)
    return psi.optimal_values(focus.tree, draws).clip(*_root_bounds(knowledge).T[:, :, None])


def _credible(knowledge: Knowledge) -> tuple[float, float]:
    """For the root's player. A learnt prior knows nothing of values beyond the returns seen."""
    if knowledge.priors.given is not None:
        return -np.inf, np.inf
    return knowledge.spread.span(knowledge.frontier.sign)


def _root_bounds(knowledge: Knowledge) -> Floats:
    """`[num_actions, 2]` the least and most that each root action can be worth to its player."""
    known = knowledge.proofs.action_bounds(0, 0) if knowledge.proofs else None
    if known is None:
        return np.array([[-np.inf, np.inf]])
    return np.sort(knowledge.frontier.sign * known[:, :STEPS], axis=1)


def _best_line(knowledge: Knowledge, first: int) -> tuple[Action, ...]:
    """Follow the tree's static values, then the forest's averages, then a playout."""
    graph, forest, frontier = knowledge.graph, knowledge.forest, knowledge.frontier
    means = knowledge.belief.means if knowledge.posterior else np.zeros(len(frontier.sites))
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
        proven = knowledge.proofs.choose(*place, values) if knowledge.proofs else None
        if proven is None and values.max() == -np.inf:
            for choice, outcome in graph.follow(state, knowledge.playouts.get(place, ())):
                line.append(graph.actions[state][choice])
                state = outcome.state
            return tuple(line)
        choice = int(values.argmax()) if proven is None else proven
