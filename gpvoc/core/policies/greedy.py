"""The paper's policies, which spend each rollout where its value of computation is highest."""

from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor

from gpvoc.arrays import Floats, Ints
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.policies.base import BuiltInPolicy, Policy
from gpvoc.core.tree.backup import Tree
from gpvoc.core.voc import phi, psi, ross
from gpvoc.core.voc.shortlist import SHORTLIST, DenseView
from gpvoc.errors import ProblemError
from gpvoc.gp.belief import Belief
from gpvoc.gp.process import JITTER

# To choose a leaf, VOC-ψ is estimated from this many draws from the posterior.
DRAWS = 64
# Only this many leaves get that estimate, after the linearised VOC-ψ has ranked them all.
CANDIDATES = 8
# If a user asks for the VOC-ψ of every leaf, the draws times the leaves squared are about this.
VOC_WORK = 2**24
# In a tree with chance, the Ross bound is averaged over this many samples of its outcomes.
SAMPLED_TREES = 8


class Phi(BuiltInPolicy):
    """The VOC(φ)-greedy policy, `"phi"`. Its scores are the logarithms of the exact VOC-φ."""

    name = "phi"

    def scores(self, state: KnowledgeState) -> Tensor:
        view = state.dense()
        log_voc = phi.log_voc(view.tree, view.means, view.covariance, view.gains())
        return _scattered(log_voc, view.leaves, state)

    def choose(self, state: KnowledgeState) -> int | None:
        leaf, log_voc = state.dense().best_by_phi()
        return leaf if log_voc > -np.inf else None


class ShortlistPolicy(BuiltInPolicy):
    """A policy that scores a shortlist of leaves, and follows VOC-φ where that is empty."""

    @abstractmethod
    def _shortlist(self, state: KnowledgeState) -> tuple[Ints, Floats]:
        """Return some leaves, and the logarithms of their VOC."""

    def scores(self, state: KnowledgeState) -> Tensor:
        leaves, log_voc = self._shortlist(state)
        return _scattered(log_voc, leaves, state) if len(leaves) else Phi().scores(state)

    def choose(self, state: KnowledgeState) -> int | None:
        leaves, log_voc = self._shortlist(state)
        if not len(leaves):
            return Phi().choose(state)
        return int(leaves[log_voc.argmax()]) if log_voc.max() > -np.inf else None


class Psi(ShortlistPolicy):
    """The VOC(ψ)-greedy policy, `"psi"`. It scores the likeliest leaves by a sampled log VOC-ψ."""

    name = "psi"

    def _shortlist(self, state: KnowledgeState) -> tuple[Ints, Floats]:
        if state.tree.num_actions == 1:  # No result can change the decision.
            return np.zeros(1, np.int64), np.full(1, -np.inf)
        view = state.dense(SHORTLIST)
        draws = psi.draw_leaves(view.means, view.covariance, state.rng, DRAWS)
        candidates = np.arange(len(view.leaves))
        if len(candidates) > CANDIDATES:
            candidates = np.argsort(-view.linear_log_voc())[:CANDIDATES]
        log_voc = _sampled_log_voc(view, draws, candidates, state.rng)
        if log_voc.max() == -np.inf:
            # The sample may have missed a small value, so the exact VOC-φ is left to choose.
            return candidates[:0], log_voc[:0]
        return view.leaves[candidates], log_voc

    def values(self, tree: Tree, belief: Belief, dynamic: Floats) -> Floats:
        return dynamic

    def voc(self, state: KnowledgeState) -> Floats:
        view = state.dense()
        voc = np.zeros(state.num_leaves)
        m = len(view.leaves)
        count = int(np.clip(VOC_WORK // m**2, DRAWS, 2**15))
        draws = psi.draw_leaves(view.means, view.covariance, state.rng, count)
        voc[view.leaves] = np.exp(_sampled_log_voc(view, draws, np.arange(m), state.rng))
        return voc


class PsiRoss(Psi):
    """The appendix's rule, `"psi-ross"`: where the highest Ross bound on ψ is most sensitive."""

    name = "psi-ross"

    def scores(self, state: KnowledgeState) -> Tensor:
        change = self._sensitivities(state)
        return torch.from_numpy(change) if change[state.allowed].any() else Phi().scores(state)

    def choose(self, state: KnowledgeState) -> int | None:
        change = self._sensitivities(state)
        return state.best(change) if change[state.allowed].any() else Phi().choose(state)

    def _sensitivities(self, state: KnowledgeState) -> Floats:
        tree = state.tree
        belief = state.belief
        model = state.tree_model
        if not tree.convex:
            raise ProblemError("the Ross bound does not hold under min nodes; use policy='psi'.")
        means = belief.means
        stds = np.sqrt(belief.variances)
        sample_means = np.where(model.counts > 0, model.averages, means)
        # The rule wants an optimistic prior, whose optimism fades as rollouts come in.
        if belief.learnt:
            means = means + state.sign * belief.variances / np.sqrt(belief.prior_variances)
        uniforms = state.rng.random((1 if tree.deterministic else SAMPLED_TREES, len(tree.kind)))
        noise = belief.noises + JITTER * belief.prior_variances
        return np.abs(ross.mean_sensitivities(tree, means, stds, noise, sample_means, uniforms))


class Default(ShortlistPolicy):
    """The policy of `policy=None`: the value of computation that suits the leaves.

    That is a linearised VOC-ψ if chance or an opponent lies between the root and the leaves, and
    otherwise VOC-φ. Among designs it is `ExpectedImprovement` or `HypervolumeGain`. Under a critic,
    the rollouts that check it go in turn to all actions that may still be the best.
    """

    name = None

    def scores(self, state: KnowledgeState) -> Tensor:
        if state.details:
            return torch.from_numpy(state.details.log_voc(1, state.rng))
        return super().scores(state)

    choose = ShortlistPolicy.choose

    def _shortlist(self, state: KnowledgeState) -> tuple[Ints, Floats]:
        if not (state.tree.deterministic or state.tree.num_actions == 1):
            view = state.dense(SHORTLIST)
            log_voc = view.linear_log_voc()
            if log_voc.max() > -np.inf:
                return view.leaves, log_voc
        return np.zeros(0, np.int64), np.zeros(0)

    def values(self, tree: Tree, belief: Belief, dynamic: Floats) -> Floats:
        return super().values(tree, belief, dynamic) if tree.deterministic else dynamic

    def voc(self, state: KnowledgeState) -> Floats:
        return super().voc(state) if state.tree.convex else Psi().voc(state)


class UserPolicy(Default):
    """A user's own policy, with the default's way of deciding and stopping."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    def __repr__(self) -> str:
        return f"{type(self._policy).__name__}()"

    def scores(self, state: KnowledgeState) -> Tensor:
        return self._policy.scores(state)


def _sampled_log_voc(
    view: DenseView, draws: Floats, candidates: Ints, rng: np.random.Generator
) -> Floats:
    errors = psi.antithetic_normals(rng, 1, draws.shape[1])[0]
    gain = view.gains()
    return psi.log_voc(view.tree, draws, view.means, view.covariance, gain, errors, candidates)


def _scattered(log_voc: Floats, leaves: Ints, state: KnowledgeState) -> Tensor:
    """Return scores for all leaves, with -inf for those that were not evaluated."""
    scores = np.full(state.num_leaves, -np.inf)
    scores[leaves] = log_voc
    return torch.from_numpy(scores)
