"""The paper's policies: spend each rollout where its value of computation is highest."""

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.core.knowledge import SHORTLIST, Focus, KnowledgeState
from gpvoc.core.policies.base import Policy
from gpvoc.core.tree.forest import COUNT, MEAN
from gpvoc.core.voc import psi, ross
from gpvoc.errors import ProblemError
from gpvoc.gp.model import JITTER

DRAWS = 64  # from the posterior, to choose a leaf
CANDIDATES = 8  # that get a full estimate of VOC-ψ, after the linear one has ranked them all
VOC_WORK = 2**24  # leaves² times draws, when the caller asks for every VOC-ψ
SAMPLED_TREES = 8


class Phi(Policy):
    """VOC(φ)-greedy."""

    def choose(self, state: KnowledgeState) -> int | None:
        leaf, score = state.best_phi()
        return leaf if score > -np.inf else None


class Psi(Policy):
    """VOC(ψ)-greedy, by Monte Carlo."""

    def choose(self, state: KnowledgeState) -> int | None:
        if state.tree.num_actions == 1:
            return None
        focus = state.focus(SHORTLIST)
        draws = psi.draw_leaves(focus.means, focus.covariance, state.rng, DRAWS)
        gain, candidates = focus.gains(), np.arange(len(focus.leaves))
        if len(candidates) > CANDIDATES:
            rough = psi.log_voc_linear(*focus[:3], gain)
            candidates = np.argsort(-rough)[:CANDIDATES]
        scores = self._log_voc(state, focus, draws, candidates)
        if scores.max() == -np.inf:  # a sample can miss what the exact static value still sees
            return Phi().choose(state)
        return focus.leaves[candidates[scores.argmax()]]

    def values(self, state: KnowledgeState, dynamic: Floats) -> Floats:
        return dynamic

    def voc(self, state: KnowledgeState) -> Floats:
        focus, voc = state.focus(), np.zeros(len(state.allowed))
        m = len(focus.leaves)
        count = int(np.clip(VOC_WORK // m**2, DRAWS, 2**15))
        draws = psi.draw_leaves(focus.means, focus.covariance, state.rng, count)
        voc[focus.leaves] = np.exp(self._log_voc(state, focus, draws, np.arange(m)))
        return voc

    @staticmethod
    def _log_voc(state: KnowledgeState, focus: Focus, draws: Floats, candidates: Ints) -> Floats:
        errors = psi.antithetic_normals(state.rng, 1, draws.shape[1])[0]
        gain = focus.gains()
        return psi.log_voc(
            focus.tree, draws, focus.means, focus.covariance, gain, errors, candidates
        )


class PsiRoss(Psi):
    """VOC(ψ)-greedy by the appendix's rule: where the highest Ross bound is most sensitive."""

    def choose(self, state: KnowledgeState) -> int | None:
        tree, belief, rows = state.tree, state.belief, state.rows
        if not tree.convex:
            raise ProblemError("the Ross bound does not hold under min nodes; use policy='psi'.")
        means, stds = belief.means, np.sqrt(belief.variances)
        sample_means = np.where(rows[:, COUNT] > 0, rows[:, MEAN], means)
        # The rule wants an optimistic prior, whose optimism fades as rollouts come in.
        if belief.learnt:
            means = means + state.cut.sign * belief.variances / np.sqrt(belief.prior_variances)
        uniforms = state.rng.random((1 if tree.deterministic else SAMPLED_TREES, len(tree.kind)))
        noise = belief.noises + JITTER * belief.prior_variances
        change = np.abs(ross.mean_sensitivities(tree, means, stds, noise, sample_means, uniforms))
        return state.best(change) if change[state.allowed].any() else Phi().choose(state)
