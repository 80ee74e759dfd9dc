"""Learning, from the search's own evaluations, how far to trust the evaluator and the guide."""

import math
from functools import partial

import numpy as np

from gpvoc.arrays import Floats, Mask
from gpvoc.extensions.networks.backup import MEAN, REWARD, VARIANCE, Backup, Trust, fold_max
from gpvoc.extensions.networks.nodes import Node, Nodes
from gpvoc.extensions.networks.trend import Evaluations, Trend
from gpvoc.gp.learner import Learner
from gpvoc.gp.priors import Priors

FLAW_ODDS, FLAW_DOUBT = 0.6, 1.2  # of the flaw against the spread, and the width of its logarithm
SCORES = np.linspace(-2.5, 3.5, 9)
DRIFT_DOUBT = 0.2  # as a share of the scale
MOST_NODES, MOST_ROWS = 64, 128  # nearest the root, that are learnt from


def learn_trust(backup: Backup, priors: Priors, learner: Learner | None) -> Trend | None:
    """Siblings show the trend and the scale, and parents against children show the flaw.

    It sets the back-up's trust, unless all evaluations are equal.
    """
    nodes = backup.nodes
    families = [
        (node, _one_ply(node, nodes.dynamics.discount))
        for node in nodes.all.values()
        if len(node.rows)
    ]
    families = [(node, rows) for node, rows in families if _seen(node, rows).any()]
    looks = [look for node in nodes.all.values() for look in node.evaluations]
    if not families or len(looks) < 2 or np.ptp(looks) <= 1e-12 * abs(looks[0]):
        return None
    logits = float(np.mean([np.mean(n.logits[np.isfinite(n.logits)] ** 2) for n, _ in families]))
    table = _evaluations(nodes, families, priors.need_features)
    if priors.given and priors.need_features:
        priors.given.check_features(table.features.shape[1], nodes.dynamics.problem.feature_names)
    trend = Trend(priors, learner, table, float(np.var(looks)), logits)
    logit, reward, variance = max(trend.slopes[0], 0.0), trend.slopes[1], trend.variance
    backup.trust = backup.trust._replace(logit=logit)
    backup.hints = partial(_hints, nodes, trend) if priors.need_features else None
    for node, _ in families:
        node.expected = None
    chance = _chance(families, variance)
    parents = [family for family in families if family[0].evaluations][:MOST_NODES]

    candidates, logs = [], -(SCORES**2) / 2
    for i, odds in enumerate(FLAW_ODDS * np.exp(FLAW_DOUBT * SCORES)):
        flaw = variance * odds / (1 + odds)
        trust = Trust(variance - flaw, flaw, max(chance - flaw, chance / 4), logit, reward)
        gaps, doubts = (
            np.array([_gap(backup, trust, *family) for family in parents]).reshape(-1, 2).T
        )
        precision = (1 / doubts).sum() + 1 / (DRIFT_DOUBT**2 * variance)
        drift = (gaps / doubts).sum() / precision
        misfit = (gaps**2 / doubts + np.log(doubts)).sum() - drift**2 * precision
        logs[i] -= (misfit + math.log(precision)) / 2
        candidates.append(trust._replace(drift=drift))
    backup.trust = Trust(*np.average(candidates, 0, np.exp(logs - logs.max())).tolist())
    return trend


def _one_ply(node: Node, discount: float) -> Floats:
    """The node's rows as one step of lookahead gives them, with a variance of 1 where seen."""
    rows = node.rows.copy()
    rows[:, VARIANCE] = np.where(rows[:, VARIANCE] == 0, 0, np.inf)
    for choice in np.flatnonzero((node.rows[:, VARIANCE] > 0) & (node.rows[:, VARIANCE] < np.inf)):
        if seen := [outcome for outcome in node.outcomes[choice] if outcome.node.evaluations]:
            total = sum(outcome.mass * outcome.node.evaluations[0] for outcome in seen)
            onward = node.sign * discount * total / sum(outcome.mass for outcome in seen)
            rows[choice, [MEAN, VARIANCE]] = rows[choice, REWARD] + onward, 1
    return rows


def _seen(node: Node, rows: Floats) -> Mask:
    return (rows[:, VARIANCE] == 1) & np.isfinite(node.logits)


def _evaluations(nodes: Nodes, families: list[tuple[Node, Floats]], featured: bool) -> Evaluations:
    states: list[int] = []
    hints, features, values = [], [], []
    for number, (node, rows) in enumerate(families):
        seen = np.flatnonzero(_seen(node, rows))[: MOST_ROWS - len(states)]
        states += [number] * len(seen)
        hints.append(node.sign * np.column_stack([node.logits[seen], rows[seen, REWARD]]))
        values.append(node.sign * rows[seen, MEAN])
        features += [_features(nodes, node, choice) if featured else () for choice in seen]
    return Evaluations(np.array(states), np.vstack(hints), np.array(features), np.hstack(values))


def _features(nodes: Nodes, node: Node, choice: int) -> Floats:
    outcomes = node.outcomes[choice]
    rows = [nodes.dynamics.features(outcome.node.state) for outcome in outcomes]
    return np.average(rows, axis=0, weights=[outcome.mass for outcome in outcomes])


def _hints(nodes: Nodes, trend: Trend, node: Node) -> Floats:
    hints, fetched = np.zeros(len(node.actions)), [k for k, o in enumerate(node.outcomes) if o]
    if fetched:
        values = trend.by_features(np.array([_features(nodes, node, k) for k in fetched]))
        hints[fetched] = node.sign * (values - values.mean())
    return hints


def _chance(families: list[tuple[Node, Floats]], variance: float) -> float:
    squares, freedom = variance, 1
    for outcomes in (
        outcomes for node, _ in families for outcomes in node.outcomes if outcomes[1:]
    ):
        values = [
            o.step.reward + sum(o.node.evaluations[:1])
            for o in outcomes
            if o.node.evaluations or not o.node.variance
        ]
        if values:
            squares, freedom = (
                squares + len(values) * float(np.var(values)),
                freedom + len(values) - 1,
            )
    return squares / freedom


def _gap(backup: Backup, trust: Trust, node: Node, rows: Floats) -> tuple[float, float]:
    """How far the children's evaluations put a node above its own, and the variance of that."""
    rows = rows * np.where(np.arange(5) == VARIANCE, trust.flaw, 1)
    values, weights = backup.values(node, trust, rows), np.empty(len(rows))
    below, doubt = fold_max(values.mean, values.variance, weights)
    below = values.mean[rows[:, VARIANCE] == 0].max(initial=below)
    doubt += float(weights @ values.leaning) ** 2 * values.level_variance
    return below - node.sign * node.evaluations[0], doubt + trust.flaw
