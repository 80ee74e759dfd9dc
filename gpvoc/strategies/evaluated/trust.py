"""Learning, from the search's own evaluations, how far to trust the evaluator and the guide."""

import math

import numpy as np

from gpvoc.arrays import Floats, Mask
from gpvoc.strategies.evaluated.backup import MEAN, REWARD, VARIANCE, Backup, Trust, fold_max
from gpvoc.strategies.evaluated.nodes import Node

GUIDE_CORRELATION, GUIDE_DOUBT = 0.6, 0.3  # of logits with values, before any evaluation
REWARD_DOUBT = 0.25
FLAW_ODDS, FLAW_DOUBT = 0.6, 1.2  # of the flaw against the spread, and the width of its logarithm
SCORES = np.linspace(-2.5, 3.5, 9)
DRIFT_DOUBT = 0.2  # as a share of the scale
MOST_NODES = 64


def learn_trust(backup: Backup) -> Trust | None:
    """Siblings show the trend and the scale, and parents against children show the flaw.

    None while all evaluations are equal.
    """
    nodes = backup.nodes
    families = [
        (node, _first_looks(node, nodes.dynamics.discount))
        for node in nodes.all.values()
        if len(node.rows)
    ]
    families = [(node, rows) for node, rows in families if _seen(node, rows).any()]
    looks = [look for node in nodes.all.values() for look in node.looks]
    if not families or len(looks) < 2 or np.ptp(looks) <= 1e-12 * abs(looks[0]):
        return None
    logit, reward, variance = _trend(families, float(np.var(looks)))
    luck = _luck(families, variance)
    parents = [family for family in families if family[0].looks][:MOST_NODES]

    candidates, logs = [], -(SCORES**2) / 2
    for i, odds in enumerate(FLAW_ODDS * np.exp(FLAW_DOUBT * SCORES)):
        flaw = variance * odds / (1 + odds)
        trust = Trust(variance - flaw, flaw, max(luck - flaw, luck / 4), logit, reward)
        gaps, doubts = (
            np.array([_gap(backup, trust, *family) for family in parents]).reshape(-1, 2).T
        )
        precision = (1 / doubts).sum() + 1 / (DRIFT_DOUBT**2 * variance)
        drift = (gaps / doubts).sum() / precision
        misfit = (gaps**2 / doubts + np.log(doubts)).sum() - drift**2 * precision
        logs[i] -= (misfit + math.log(precision)) / 2
        candidates.append(trust._replace(drift=drift))
    return Trust(*np.average(candidates, axis=0, weights=np.exp(logs - logs.max())).tolist())


def _first_looks(node: Node, discount: float) -> Floats:
    """The node's rows as one step of lookahead gives them, with a variance of 1 where seen."""
    rows = node.rows.copy()
    rows[:, VARIANCE] = np.where(rows[:, VARIANCE] == 0, 0, np.inf)
    for choice in np.flatnonzero((node.rows[:, VARIANCE] > 0) & (node.rows[:, VARIANCE] < np.inf)):
        if seen := [outcome for outcome in node.outcomes[choice] if outcome.node.looks]:
            total = sum(outcome.mass * outcome.node.looks[0] for outcome in seen)
            onward = node.sign * discount * total / sum(outcome.mass for outcome in seen)
            rows[choice, [MEAN, VARIANCE]] = rows[choice, REWARD] + onward, 1
    return rows


def _seen(node: Node, rows: Floats) -> Mask:
    return (rows[:, VARIANCE] == 1) & np.isfinite(node.logits)


def _trend(families: list[tuple[Node, Floats]], overall: float) -> tuple[float, float, float]:
    """Bayesian regression within families: the two slopes, and the variance that they leave."""
    blocks, squares = [], []
    for node, rows in families:
        block = np.column_stack([node.logits, rows[:, REWARD], rows[:, MEAN]])[_seen(node, rows)]
        blocks.append(block - block.mean(axis=0))
        squares.append(np.mean(node.logits[np.isfinite(node.logits)] ** 2))
    table, freedom = np.vstack(blocks), sum(len(block) - 1 for block in blocks)
    x, y = table[:, :2], table[:, 2]
    variance = total = float(y @ y + overall) / (freedom + 1)
    unit = math.sqrt(total / np.mean(squares)) if any(squares) else 1e-9
    # Logits have the rewards in them already.
    centre = np.array([GUIDE_CORRELATION * unit, 0.8 if any(squares) else 1.0])
    precision = np.diag(np.array([GUIDE_DOUBT * unit, REWARD_DOUBT if any(squares) else 0.1]) ** -2)
    for _ in range(2):
        covariance = np.linalg.inv(precision + x.T @ x / variance)
        slopes = covariance @ (precision @ centre + x.T @ y / variance)
        left = y - x @ slopes
        variance = float(left @ left + np.trace(covariance @ x.T @ x) + total) / (freedom + 1)
    return max(float(slopes[0]), 0.0), float(slopes[1]), variance


def _luck(families: list[tuple[Node, Floats]], variance: float) -> float:
    squares, freedom = variance, 1
    for outcomes in (
        outcomes for node, _ in families for outcomes in node.outcomes if outcomes[1:]
    ):
        values = [
            o.step.reward + sum(o.node.looks[:1])
            for o in outcomes
            if o.node.looks or not o.node.variance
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
    return below - node.sign * node.looks[0], doubt + trust.flaw
