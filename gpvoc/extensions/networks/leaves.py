"""The root's actions under an evaluator: the trend is their prior mean, and back-ups their data."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import Path, RootLeaves, catalogue_by_label
from gpvoc.core.policies.base import Policy
from gpvoc.extensions.networks.backup import MEAN, VARIANCE, Backup
from gpvoc.extensions.networks.nodes import Node
from gpvoc.gp.belief import Belief, IndependentBelief
from gpvoc.gp.export import Catalogue
from gpvoc.gp.surrogate import Surrogate
from gpvoc.problem.mdp import Action
from gpvoc.problem.rooted import RootedProblem


def root_belief(backup: Backup, root: Node, evaluations: float | Floats = 1.0) -> Belief:
    """The surrogate's posterior, as the back-up has it already.

    Args:
        evaluations: How many a result at each action stands for.
    """
    mean, variance, reach, *_ = backup.values(root)
    allowed = np.isfinite(mean)
    mean = np.where(allowed, mean, np.nextafter(mean[allowed].min(), -np.inf))
    told = (reach * np.minimum(evaluations, 1)) ** 2 + 1e-300
    noise = np.where(reach > 0, variance**2 / told - variance, backup.trust.flaw)
    noise = noise.clip(min=1e-9 * backup.trust.flaw) / np.maximum(evaluations, 1)
    return IndependentBelief(root.sign * mean, variance, noise, variance)


class EvaluatorLeaves(RootLeaves):
    def __init__(
        self,
        moves: RootedProblem,
        backup: Backup,
        root: Node,
        returns: Sequence[tuple[Action, float]],
    ) -> None:
        super().__init__(moves, root.actions, returns)
        self._backup, self._root = backup, root

    @cached_property
    def belief(self) -> Belief:
        return root_belief(self._backup, self._root)

    def beliefs(self) -> list[Belief]:
        return [self.belief]

    @cached_property
    def surrogate(self) -> Surrogate:
        rows, spread, belief = self._root.rows, self._backup.trust.spread, self.belief
        variances = np.where(np.isfinite(self._root.logits), rows[:, VARIANCE], 0.0)
        targets = np.where(variances > 0, self.sign * rows[:, MEAN], belief.means)
        own = spread / (spread + variances)
        trend = targets + (belief.means - targets) / np.where(own < 1, 1 - own, 1)
        return Surrogate.independent(trend, spread, targets, variances, belief.noises)

    def catalogue(self) -> Catalogue:
        return catalogue_by_label(self.surrogate, self.cut.features)

    def as_returns(self, values: Floats) -> Floats:
        """Within the problem's bounds, which only a proof reaches. One ruled out comes last."""
        low, high = sorted(self.sign * b for b in self._moves.dynamics.problem.return_bounds)
        bounded = np.isfinite(high - low)
        inside = _within(values, low, high) if bounded else values.clip(low, high)
        values = np.where(self._root.rows[:, VARIANCE, None] == 0, values, inside)
        allowed = np.isfinite(self._root.logits)
        least = values[allowed].min(axis=0)
        return np.where(allowed[:, None], values, least - 1e-9 * np.abs(values).max() - 1e-300)

    def under_proofs(self, draws: Floats, rng: np.random.Generator) -> Floats:
        return self._values()[:, None] if self._root.exact else draws

    def answer(self, policy: Policy, state: KnowledgeState, dynamic: Floats) -> tuple[Floats, Path]:
        values = self._values()
        return values, self._best_line(int(values.argmax()))

    def _values(self) -> Floats:
        return self.as_returns(self.sign * self.belief.means[:, None])[:, 0]

    def _best_line(self, choice: int) -> Path:
        node, line = self._root, [self._root.actions[choice]]
        while node.outcomes[choice]:
            node = max(node.outcomes[choice], key=lambda outcome: outcome.mass).node
            if node.passes and node.actions:
                choice = 0
                line.append(node.actions[0])
                continue
            if not len(node.rows):
                break
            values = self._backup.values(node)
            known = (node.rows[:, VARIANCE] < np.inf) & ((values.variance == 0) | (not node.exact))
            if not (known & np.isfinite(values.mean)).any():
                break
            choice = int(np.where(known, values.mean, -np.inf).argmax())
            line.append(node.actions[choice])
        return tuple(line)


def _within(values: Floats, low: float, high: float) -> Floats:
    """Strictly between the bounds, and still in order."""
    margin = 1e-6 * (high - low)
    tilt = np.tanh((values - (low + high) / 2) / (high - low or 1))
    return values.clip(low + margin, high - margin) + margin / 2 * tilt
