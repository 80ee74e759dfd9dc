"""The root's actions under networks: the belief about them, and the decision."""

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.recommendation import Inflation, Recommendation, draw_root_values
from gpvoc.core.tree.backup import Tree
from gpvoc.core.voc import psi
from gpvoc.extensions.networks.backup import MEAN, VARIANCE, Backup, Values
from gpvoc.extensions.networks.nodes import Node
from gpvoc.gp.belief import Belief, IndependentBelief
from gpvoc.gp.surrogate import Surrogate
from gpvoc.problem.mdp import Action


def belief(backup: Backup, root: Node, values: Values) -> Belief:
    """Return the back-up's belief, with the noise at which a result moves each mean as expected."""
    mean, variance, update = values
    allowed, error = np.isfinite(mean), backup.calibration.error_variance
    mean = np.where(allowed, mean, np.nextafter(mean[allowed].min(), -np.inf))
    noise = np.where(update > 0, variance**2 / (update**2 + 1e-300) - variance, error)
    return IndependentBelief(root.sign * mean, variance, noise.clip(min=1e-9 * error), variance)


def surrogate(backup: Backup, root: Node, posterior: Belief) -> Surrogate:
    """Return the GP that has this posterior: the trend is its prior mean, and back-ups its data."""
    prior_variance, means = backup.calibration.action_variance, posterior.means
    errors = np.where(np.isfinite(root.logits), root.rows[:, VARIANCE], 0.0)
    targets = np.where(errors > 0, root.sign * root.rows[:, MEAN], means)
    weight = prior_variance / (prior_variance + errors)
    trend = targets + (means - targets) / np.where(weight < 1, 1 - weight, 1)
    return Surrogate.independent(trend, prior_variance, targets, errors, posterior.noises)


def recommend(backup: Backup, root: Node, tree: Tree, rng: np.random.Generator) -> Recommendation:
    """Return the action of highest posterior mean, and the best path below it."""
    posterior = belief(backup, root, backup.values(root))
    values = _bounded(backup, root, root.sign * posterior.means[:, None])
    draws, inflated = draw_root_values(tree, [posterior], Inflation(), rng)
    prob_best = psi.probability_best(values if root.exact else _bounded(backup, root, inflated))
    path = _best_path(backup, root, int(values.argmax()))
    return Recommendation(
        root.actions, values[:, 0], path, _bounded(backup, root, draws), prob_best
    )


def _bounded(backup: Backup, root: Node, values: Floats) -> Floats:
    """Return `[actions, k]` values within the problem's bounds, which only a proof may reach.

    Actions that the guide rules out come last.
    """
    low, high = sorted(root.sign * bound for bound in backup.nodes.dynamics.problem.return_bounds)
    inside = values.clip(low, high)
    if np.isfinite(high - low):  # a slight tilt keeps the clipped values in order
        margin, middle = 1e-6 * (high - low), (low + high) / 2
        tilt = margin / 2 * np.tanh((values - middle) / (high - low or 1))
        inside = values.clip(low + margin, high - margin) + tilt
    values = np.where(root.rows[:, VARIANCE, None] == 0, values, inside)
    allowed = np.isfinite(root.logits)
    last = values[allowed].min(axis=0) - 1e-9 * np.abs(values).max() - 1e-300
    return np.where(allowed[:, None], values, last)


def _best_path(backup: Backup, node: Node, choice: int) -> tuple[Action, ...]:
    path = [node.actions[choice]]
    while node.outcomes[choice]:
        node = max(node.outcomes[choice], key=lambda outcome: outcome.mass).node
        if node.passes and node.actions:
            choice = 0
        elif not len(node.rows):
            break
        else:
            values = backup.values(node)
            known = (node.rows[:, VARIANCE] < np.inf) & np.isfinite(values.mean)
            if node.exact:
                known &= values.variance == 0
            if not known.any():
                break
            choice = int(np.where(known, values.mean, -np.inf).argmax())
        path.append(node.actions[choice])
    return tuple(path)
