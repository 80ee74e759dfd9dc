"""The root's actions as the rest of a search sees them: a belief, a GP, and a recommendation."""

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.recommendation import Inflation, Recommendation, draw_root_values
from gpvoc.core.target import improved_policy
from gpvoc.core.tree.backup import Tree
from gpvoc.core.voc import psi
from gpvoc.extensions.networks import root
from gpvoc.extensions.networks.backup import proof_of
from gpvoc.extensions.networks.calibration import NO_VARIANCE
from gpvoc.extensions.networks.layout import DECISION, NONE
from gpvoc.extensions.networks.root import LOGIT, MEAN, UPDATE, VARIANCE
from gpvoc.extensions.networks.single.graph import ROOT, Node, StateGraph
from gpvoc.gp.belief import Belief, IndependentBelief
from gpvoc.gp.surrogate import Surrogate
from gpvoc.problem.mdp import Action


def actions_of(graph: StateGraph, node: Node) -> Floats:
    """Return the `[4, actions]` description of an opened node's actions."""
    actions = np.empty((4, len(node.actions)))
    root.describe(graph.tree, node.number, actions)
    return actions


def decided(graph: StateGraph) -> tuple[Floats, int]:
    """Return the root's actions with means that are within reach, and the best one's place."""
    actions = np.empty((4, len(graph.root.actions)))
    return actions, root.decide(graph.tree, ROOT, len(graph.nodes), actions)


def belief(graph: StateGraph, actions: Floats) -> Belief:
    """Return the belief about the root's actions, for player 0.

    Its noise is that at which one result moves each mean as far as the back-up expects.
    """
    variance = actions[VARIANCE]
    update = actions[UPDATE]
    error = graph.tree.model["error_variance"][0]
    noise = np.where(update > 0, variance**2 / (update**2 + 1e-300) - variance, error)
    means = graph.root.sign * _ruled_out_last(actions[MEAN], actions)
    return IndependentBelief(means, variance, noise.clip(min=1e-9 * error), variance)


def surrogate(graph: StateGraph, posterior: Belief, counts: Floats) -> Surrogate:
    """Return a GP that has this posterior, given the `[actions]` numbers of results.

    An action has one target, which stands for all that is known below it. The least known has
    none, unless it has a result.
    """
    variances = posterior.variances
    prior_variance = variances.max() or graph.tree.model["action_variance"][0]
    if counts[variances.argmax()]:
        prior_variance *= 2
    with np.errstate(divide="ignore"):
        errors = variances * prior_variance / (prior_variance - variances)
    means = posterior.means
    return Surrogate.independent(means, prior_variance, means, errors, posterior.noises)


def recommend(
    graph: StateGraph, tree: Tree, has_scale: bool, rng: np.random.Generator
) -> Recommendation:
    """Return the action of highest posterior mean, and the best path below it."""
    actions, best = decided(graph)
    values = _ruled_out_last(actions[MEAN], actions)
    doubted = actions.copy()
    if not has_scale:  # nothing is known of the errors, and they must not pass for tiny
        doubted[VARIANCE] /= NO_VARIANCE
    draws, inflated = draw_root_values(tree, [belief(graph, doubted)], Inflation(), rng)
    prob_best = psi.probability_best(
        values[:, None] if graph.solved else _bounded(graph, inflated, actions)
    )
    policy = np.empty(len(values))
    low, high = _bounds(graph)
    improved_policy(actions[LOGIT], actions[MEAN], actions[VARIANCE], low, high, policy)
    path = _best_path(graph, best)
    draws = _bounded(graph, draws, actions)
    return Recommendation(graph.root.actions, values, path, draws, prob_best, policy=policy)


def _bounds(graph: StateGraph) -> list[float]:
    """Return the least and the most that the root's player can get."""
    return sorted(float(graph.root.sign * end) for end in graph.dynamics.problem.return_bounds)


def _bounded(graph: StateGraph, draws: Floats, actions: Floats) -> Floats:
    """Return `[actions, k]` draws within the problem's bounds, which only a proof may reach."""
    low, high = _bounds(graph)
    inside = draws.clip(low, high)
    if np.isfinite(high - low):  # a slight tilt keeps the clipped values in order
        margin = 1e-6 * (high - low)
        tilt = margin / 2 * np.tanh((draws - (low + high) / 2) / (high - low or 1))
        inside = draws.clip(low + margin, high - margin) + tilt
    return _ruled_out_last(np.where(actions[VARIANCE, :, None] == 0, draws, inside), actions)


def _ruled_out_last(values: Floats, actions: Floats) -> Floats:
    """Return the values, in which the actions that the guide rules out come just after the rest."""
    allowed = actions[LOGIT] > -np.inf
    values = values.copy()
    values[~allowed] = values[allowed].min(axis=0) - 1e-9 * np.abs(values[allowed]).max() - 1e-300
    return values


def _best_path(graph: StateGraph, choice: int) -> tuple[Action, ...]:
    """Return the best actions that have been evaluated, through each one's likeliest outcome."""
    node = graph.root
    path = [node.actions[choice]]
    while outcomes := graph.outcomes(node, choice):
        node = max(outcomes, key=lambda edge: edge.mass).child
        if (choice := _best_choice(graph, node)) == NONE:
            break
        path.append(node.actions[choice])
    return tuple(path)


def _best_choice(graph: StateGraph, node: Node) -> int:
    record = graph.tree.nodes[node.number]
    if node.kind != DECISION:  # a forced move, or an end
        return 0 if node.edges else NONE
    if not record["num_actions"]:
        return NONE
    if record["variance"] == 0:
        return graph.edges[proof_of(graph.tree, node.number)].choice
    means = actions_of(graph, node)[MEAN]
    variances = graph.tree.nodes["variance"]
    evaluated = [
        choice
        for choice, edge in node.edges.items()
        if variances[graph.edges[edge].child.number] < np.inf and means[choice] > -np.inf
    ]
    return max(evaluated, key=means.__getitem__, default=NONE)
