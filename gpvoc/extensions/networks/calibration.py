"""Learning, from the search's own evaluations, how far to trust the evaluator and the guide."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.extensions.networks.backup import (
    MEAN,
    REWARD,
    VARIANCE,
    Backup,
    Calibration,
    Hints,
    best_action_moments,
    expected_values,
)
from gpvoc.extensions.networks.config import NetworkConfig
from gpvoc.extensions.networks.nodes import Node, Nodes
from gpvoc.extensions.networks.trend import Trend, TrendData
from gpvoc.gp.learner import Learner
from gpvoc.gp.spec import ModelSpec

QUADRATURE = np.linspace(-2.5, 3.5, 9)  # standard scores of the error's log ratio
BIAS_STD = 0.2  # the prior deviation of the lookahead bias, as a share of the scale
MAX_PARENTS, MAX_ROWS = 64, 128  # nearest the root, that are learnt from


class Family(NamedTuple):
    """A node, its rows as one step of lookahead gives them, and its evaluated actions."""

    node: Node
    rows: Floats
    seen: Ints


def calibrate(
    backup: Backup, spec: ModelSpec, learner: Learner | None, config: NetworkConfig
) -> tuple[Trend, Calibration, Hints | None] | None:
    """Fit the calibration, or return None while all evaluations are equal.

    Siblings show the trend and the scale, and parents against their children show the error.
    """
    nodes = backup.nodes
    opened = [node for node in nodes.all.values() if len(node.rows)]
    families = [_family(node, nodes.dynamics.discount) for node in opened]
    families = [family for family in families if len(family.seen)]
    values = [value for node in nodes.all.values() for value in node.evaluations]
    if not families or len(values) < 2 or np.ptp(values) <= 1e-12 * abs(values[0]):
        return None
    squares = [np.mean(f.node.logits[np.isfinite(f.node.logits)] ** 2) for f in families]
    table = _evaluations(nodes, families, spec.need_features)
    if spec.given and spec.need_features:
        spec.given.check_features(table.features.shape[1], nodes.dynamics.problem.feature_names)
    trend = Trend(spec, learner, table, float(np.var(values)), float(np.mean(squares)), config)
    hints = partial(_hints, nodes, trend) if spec.need_features else None
    return trend, _average_calibration(families, trend, hints, config), hints


def _average_calibration(
    families: list[Family], trend: Trend, hints: Hints | None, config: NetworkConfig
) -> Calibration:
    """Return the posterior mean over how the trend's variance divides into error and the rest."""
    slopes, variance = (max(float(trend.slopes[0]), 0.0), float(trend.slopes[1])), trend.variance
    among_outcomes = _outcome_variance(families, variance)
    parents = [family for family in families if family.node.evaluations][:MAX_PARENTS]
    median, width = config.error_ratio
    ratios = median * np.exp(width * QUADRATURE)
    errors = variance * ratios / (1 + ratios)
    gaps, variances = np.empty((2, len(parents), len(errors)))
    for i, (node, rows, _) in enumerate(parents):
        expected = expected_values(node, slopes[0], hints)
        best, variances[i] = best_action_moments(rows, expected, variance, errors, slopes[1])
        gaps[i] = best - node.sign * node.evaluations[0]
    variances += errors
    precisions = (1 / variances).sum(axis=0) + 1 / (BIAS_STD**2 * variance)
    biases = (gaps / variances).sum(axis=0) / precisions
    misfits = (gaps**2 / variances + np.log(variances)).sum(axis=0) - biases**2 * precisions
    logs = -(QUADRATURE**2 + misfits + np.log(precisions)) / 2
    outcome_variances = np.maximum(among_outcomes - errors, among_outcomes / 4)
    weights = np.exp(logs - logs.max())
    averages = np.average([errors, outcome_variances, biases], axis=1, weights=weights)
    error, outcome_variance, bias = averages.tolist()
    return Calibration(variance - error, error, outcome_variance, *slopes, bias)


def _family(node: Node, discount: float) -> Family:
    """Return a node's family. Its rows have a variance of 1 where a child is evaluated."""
    rows, variances = node.rows.copy(), node.rows[:, VARIANCE]
    rows[:, VARIANCE] = np.where(variances == 0, 0, np.inf)
    for choice in np.flatnonzero((variances > 0) & (variances < np.inf)):
        if seen := [outcome for outcome in node.outcomes[choice] if outcome.node.evaluations]:
            total = sum(outcome.mass * outcome.node.evaluations[0] for outcome in seen)
            onward = node.sign * discount * total / sum(outcome.mass for outcome in seen)
            rows[choice, [MEAN, VARIANCE]] = rows[choice, REWARD] + onward, 1
    return Family(node, rows, np.flatnonzero((rows[:, VARIANCE] == 1) & np.isfinite(node.logits)))


def _evaluations(nodes: Nodes, families: list[Family], with_features: bool) -> TrendData:
    states: list[int] = []
    regressors, features, values = [], [], []
    for number, (node, rows, seen) in enumerate(families):
        seen = seen[: MAX_ROWS - len(states)]
        states += [number] * len(seen)
        regressors.append(node.sign * np.column_stack([node.logits[seen], rows[seen, REWARD]]))
        values.append(node.sign * rows[seen, MEAN])
        features += [_features(nodes, node, choice) if with_features else () for choice in seen]
    return TrendData(np.array(states), np.vstack(regressors), np.array(features), np.hstack(values))


def _features(nodes: Nodes, node: Node, choice: int) -> Floats:
    outcomes = node.outcomes[choice]
    rows = [nodes.dynamics.features(outcome.node.state) for outcome in outcomes]
    return np.average(rows, axis=0, weights=[outcome.mass for outcome in outcomes])


def _hints(nodes: Nodes, trend: Trend, node: Node) -> Floats:
    hints = np.zeros(len(node.actions))
    if fetched := [choice for choice, outcomes in enumerate(node.outcomes) if outcomes]:
        values = trend.by_features(np.array([_features(nodes, node, k) for k in fetched]))
        hints[fetched] = node.sign * (values - values.mean())
    return hints


def _outcome_variance(families: list[Family], variance: float) -> float:
    """Return the pooled variance among an action's outcomes, with `variance` as one more sample."""
    squares, freedom = variance, 1
    for family in families:
        for outcomes in family.node.outcomes:
            known = [o for o in outcomes if o.node.evaluations or o.node.exact]
            if len(known) > 1:
                values = [o.step.reward + sum(o.node.evaluations[:1]) for o in known]
                squares += len(values) * float(np.var(values))
                freedom += len(values) - 1
    return squares / freedom
