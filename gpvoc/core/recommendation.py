"""The end of Algorithm 1: the action to take, and how sure that choice is.

The action is the one with the highest value under the policy, which is φ or ψ. How sure that choice
is comes from draws: the leaves are drawn from their posterior and backed up to the root, and each
action's share of the wins is its probability of being best. The draws are first widened for errors
that the posterior leaves out, by `Inflation` and by `tree/odds.py`.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Mask
from gpvoc.core.policies.base import BuiltInPolicy
from gpvoc.core.tree.backup import Tree
from gpvoc.core.tree.best_path import best_path
from gpvoc.core.tree.cut import Cut
from gpvoc.core.tree.odds import SamplingErrors, has_sampled_odds, unmeasured_errors
from gpvoc.core.voc import psi
from gpvoc.core.voc.shortlist import dense_view
from gpvoc.gp.belief import DENSE_LEAVES, Belief
from gpvoc.problem.mdp import Action

# A decision takes as many draws as keep their number times the tree's nodes at about this.
DRAW_WORK = 2**19
# These are the fewest and the most draws that it takes, whatever the size of the tree.
DRAW_RANGE = (256, 2048)


class Recommendation(NamedTuple):
    """A frontier's answer. Values are for the root's player.

    Attributes:
        values: `[actions]` the estimated value of each root action.
        path: The best actions found, starting with the one to take.
        draws: `[actions, k]` posterior draws of the values. It is None if there is no posterior.
        prob_best: `[actions]` the probability that each is the best.
        trade_offs: The measured designs and their Pareto front, if there are several outcomes.
        guaranteed: Whether the path has no chance in it, and is the best that has been played.
        path_regrets: Gives draws of how far the whole path falls short of the best, if the answer
            is a whole design and not only its first choice.
        policy: `[actions]` a target to train a policy on, if the frontier has logits to improve.
    """

    actions: Sequence[Action]
    values: Floats
    path: tuple[Action, ...]
    draws: Floats | None = None
    prob_best: Floats | None = None
    trade_offs: Any = None
    guaranteed: bool = False
    path_regrets: Callable[[], Floats] | None = None
    policy: Floats | None = None

    def confidence(self, tolerance: float) -> float | None:
        """Return the probability that the answer is within `tolerance` of the best."""
        if self.path_regrets:
            return float(np.mean(self.path_regrets() <= tolerance))
        if self.draws is None:
            return None
        regrets = self.draws.max(axis=0) - self.draws[list(self.actions).index(self.path[0])]
        return float(np.mean(regrets <= tolerance))

    def without(self, actions: Collection[Action]) -> "Recommendation":
        """Return the best answer that starts with none of some actions, if any other is left."""
        left = np.array([action not in actions for action in self.actions])
        if left.all() or not left.any():
            return self
        path = self.path
        regrets = self.path_regrets
        if path[0] in actions:
            path = (self.actions[int(np.where(left, self.values, -np.inf).argmax())],)
            regrets = None
        prob_best = self.prob_best
        if prob_best is not None and self.draws is not None:
            prob_best = np.zeros(len(left))
            prob_best[left] = psi.probability_best(self.draws[left])
        policy = self.policy
        if policy is not None:
            policy = left * (policy + 1e-300)
            policy /= policy.sum()
        return self._replace(path=path, prob_best=prob_best, path_regrets=regrets, policy=policy)


class Inflation(NamedTuple):
    """A scale mixture that gives a learnt posterior heavier tails, as it is often too sure.

    In a share of the draws, a leaf's drawn value v is replaced by mean + factor (v - mean). The
    defaults suit returns, which are biased because no playout or evaluator plays perfectly. Designs
    without a result start from the same defaults.

    Attributes:
        factor: How many times wider the posterior is in the inflated draws: a number, or `[m]`.
        share: The share of the draws that are inflated.
        unseen: The scale of Cauchy noise in every draw, for outcomes not sampled yet.
    """

    factor: float | Floats = 2.5
    share: float = 1 / 3
    unseen: float = 0.0

    def inflated(self, draws: int) -> Mask:
        """Return which of a number of draws are inflated. Those are evenly spaced."""
        return np.diff(np.ceil(np.arange(draws + 1) * self.share)) > 0


def standard_errors(draws: Floats) -> Floats:
    """Return half the width of the middle 68% of each row of draws.

    For normal draws that is their standard deviation. Unlike that, it is robust to heavy tails.
    """
    low, high = np.quantile(np.sort(draws), [0.1587, 0.8413], axis=1)
    return (high - low) / 2


def draw_root_values(
    tree: Tree,
    beliefs: Sequence[Belief],
    inflation: Inflation,
    rng: np.random.Generator,
    max_leaves: int = DENSE_LEAVES,
) -> tuple[Floats, Floats]:
    """Return `[actions, draws]` of Υ from the posterior, and the same with the inflation.

    Args:
        beliefs: Posteriors under equally likely hyperparameters. They share the draws evenly.
        max_leaves: The most leaves that are drawn. The others stay at their means.
    """
    plain = []
    inflated = []
    factors = np.broadcast_to(inflation.factor, tree.num_leaves)
    for belief in beliefs:
        unsettled = belief.uncertain() | (not belief.noiseless)
        view = dense_view(tree, belief, unsettled, rng, max_leaves, max_leaves)
        nodes = max(len(view.tree.kind), tree.num_actions)
        count = int(np.clip(DRAW_WORK // nodes, *DRAW_RANGE))
        draws = psi.draw_leaves(view.means, view.covariance, rng, count // len(beliefs))
        plain.append(psi.optimal_values(view.tree, draws))
        if inflation.unseen:
            draws += inflation.unseen * rng.standard_cauchy(draws.shape)
            inflated.append(psi.optimal_values(view.tree, draws))
        else:
            inflated.append(plain[-1].copy())
        if belief.learnt:
            means = view.means[:, None]
            chosen = inflation.inflated(draws.shape[1])
            errors = factors[view.leaves, None] * (draws.compress(chosen, axis=1) - means)
            inflated[-1][:, chosen] = psi.optimal_values(view.tree, means + errors)
    return np.hstack(plain), np.hstack(inflated)


def recommend(
    cut: Cut,
    belief: Belief,
    policy: BuiltInPolicy,
    inflation: Inflation,
    rng: np.random.Generator,
    mixture: Sequence[Belief] = (),
) -> Recommendation:
    """Return the best root action by the policy's values, under a belief about a cut's leaves.

    Args:
        mixture: Beliefs under several hyperparameters, to draw from in place of the one.
    """
    draws, inflated = map(cut.clip, draw_root_values(cut.tree, mixture or [belief], inflation, rng))
    values = cut.clip(policy.values(cut.tree, belief, draws.mean(axis=1))[:, None])[:, 0]
    count = inflated.shape[1]
    if has_sampled_odds(cut):
        errors = SamplingErrors(cut, belief.means)
        values = values - errors.bias
        inflated = inflated - errors.bias[:, None] + errors.drawn(count, rng)
    if cut.payoffs and cut.graph.dynamics.seen.chance and belief.learnt:
        inflated = inflated + unmeasured_errors(cut, belief.means, count, rng)
    prob_best = psi.probability_best(cut.ranking_draws(inflated, rng))
    path = best_path(cut, belief.means, cut.choose_at_root(values))
    return Recommendation(cut.graph.actions[0], values, path, inflated, prob_best)
