"""The critic's GP over states and actions, solved as a Bayesian linear regression.

With the basis φ(s) of `basis.py` and the traits tₖ(a) of `actions.py`, the target y of a state s
and an action a is modelled as

    y(s, a) = mean + φ(s)·θ(a) + noise,    Var noise = ridge / weight(s, a)
    θ(a)    = g(a) + u(a)
    g(a)    = w + Σₖ tₖ(a)·vₖ

    w    ~ N(0, I)                  is shared by all actions,
    vₖ   ~ N(0, TRAIT_SHARE · I)    is shared by the actions that have trait k,
    u(a) ~ N(0, OWN_SHARE · I)      belongs to action a alone.

Solving for all these weights at once would take a system that grows with the number of actions. So
each u(a) is eliminated first. Let G(a) = Σ weight·φ·φᵀ and b(a) = Σ weight·φ·(y − mean), summed
over the data of action a. With λ = ridge / OWN_SHARE and M(a) = (G(a) + λ·I)⁻¹, the posterior mean
is

    θ(a) = M(a) · (b(a) + λ·g(a)).                                            (1)

What action a still says about g(a) is a Gram matrix and a vector of moments,

    G′(a) = λ · (I − λ·M(a)),    b′(a) = λ · M(a) · b(a).                     (2)

These make one small ridge regression for w and the vₖ. Only the targets change from stage to stage
of a backward induction, so all the matrices are worked out once.
"""

import numpy as np
import torch
from scipy.linalg import cholesky
from scipy.linalg.blas import dtrsv

from gpvoc.arrays import Floats, Ints
from gpvoc.compiling import in_place

# The prior variance of a trait's weights, where that of the weights that all actions share is 1.
TRAIT_SHARE = 0.3
# The prior variance of an action's own weights, on the same scale.
OWN_SHARE = 0.4
# The most weights that all traits have together, which keeps the shared system small. Each trait
# has an equal part of them, on the first basis functions.
TRAIT_WEIGHTS = 384


class Regression:
    """The regression on `p` pairs of a state and an action. Call it with their targets.

    Args:
        basis: `[states, w]` the basis functions.
        traits: `[actions, k]` the actions' features.
        ridge: The noise variance of a target whose weight is 1.
        state: `[p]` the state of each pair.
        action: `[p]` the action of each pair.
        weights: `[p]` the relative precision of each pair's target.

    Attributes:
        freedom: The effective number of parameters in the actions' own terms, Σₐ tr(M(a)·G(a)).
    """

    def __init__(
        self,
        basis: Floats,
        traits: Floats,
        ridge: float,
        state: Ints,
        action: Ints,
        weights: Floats,
    ) -> None:
        actions, k = traits.shape
        width = basis.shape[1]
        self._basis = basis
        self._traits = traits * TRAIT_SHARE**0.5
        self._weights = weights
        # This many of the first basis functions have a weight for each trait.
        self._narrow = narrow = int(np.clip(TRAIT_WEIGHTS // max(k, 1), 1, width))
        self._state = state
        self._action = action
        order = np.argsort(action, kind="stable")
        groups = np.split(order, np.searchsorted(action[order], np.arange(1, actions)))
        rows = (basis[state[group]] * weights[group, None] ** 0.5 for group in groups)
        grams = np.array([part.T @ part for part in rows])  # G(a)
        identity = np.eye(width)
        self._pooled = grams.sum(axis=0) + ridge * identity
        self._own_ridge = ridge / OWN_SHARE  # λ
        self._own = _inverse(grams + self._own_ridge * identity)  # M(a)

        # The shared system has Σ G′(a) for w with w, Σ tₖ(a)·G′(a) for vₖ with w (`across`), and Σ
        # tⱼ(a)·tₖ(a)·G′(a) for vⱼ with vₖ (`among`).
        reduced = self._own_ridge * (identity - self._own_ridge * self._own)
        across = np.tensordot(self._traits, reduced[:, :narrow], (0, 0)).reshape(k * narrow, width)
        corners = reduced[:, None, :narrow, :narrow].reshape(actions, 1, -1)
        scaled = self._traits[:, :, None] * corners
        blocks = np.tensordot(self._traits, scaled, (0, 0)).reshape(k, k, narrow, narrow)
        among = blocks.transpose(0, 2, 1, 3).reshape(k * narrow, k * narrow)
        system = np.block([[reduced.sum(axis=0), across.T], [across, among]])
        self._factor = cholesky(system + ridge * np.eye(len(system)), check_finite=False)
        self.freedom = float(actions * width - self._own_ridge * np.einsum("aii", self._own).sum())

    def __call__(self, targets: Floats) -> Floats:
        """Return the `[actions, w]` posterior mean of θ, given the `[p]` targets.

        The targets' mean is added to the weight of the first basis function, which is 1. So `basis
        @ weights.T` is the prediction for every state and action.
        """
        width = self._basis.shape[1]
        narrow = self._narrow
        traits = self._traits
        mean = self._weights @ targets / self._weights.sum()
        moments = np.zeros((len(traits), width))
        weighted = self._weights * (targets - mean)
        _add_moments(moments, self._basis, self._state, self._action, weighted)
        # Solve for w and the vₖ from the moments b′(a) of equation (2).
        reduced = self._own_ridge * (self._own @ moments[:, :, None])[:, :, 0]
        right = np.append(reduced.sum(axis=0), traits.T @ reduced[:, :narrow])
        shared = dtrsv(self._factor, dtrsv(self._factor, right, trans=1))  # `cho_solve` is slower
        # Then equation (1) gives each action's weights.
        moments += self._own_ridge * shared[:width]
        moments[:, :narrow] += self._own_ridge * traits @ shared[width:].reshape(-1, narrow)
        weights: Floats = (self._own @ moments[:, :, None])[:, :, 0]
        weights[:, 0] += mean
        return weights

    def leverages(self) -> Floats:
        """Return the `[states]` leverages φᵀ·(Σₐ G(a) + ridge·I)⁻¹·φ.

        A state's leverage is high if the data have few states like it.
        """
        return np.einsum("sw,sw->s", self._basis @ np.linalg.inv(self._pooled), self._basis)

    def own_variances(self, state: int) -> Floats:
        """Return the `[actions]` values of φᵀ·M(a)·φ at a state.

        Times the noise variance of a target, that is the posterior variance of φ·u(a) given g(a).
        """
        return self._own @ self._basis[state] @ self._basis[state]


def _inverse(positive: Floats) -> Floats:
    """Invert positive definite matrices, in under half of `np.linalg.inv`'s time."""
    return torch.cholesky_inverse(torch.linalg.cholesky(torch.from_numpy(positive))).mT.numpy()


@in_place
def _add_moments(
    moments: Floats, basis: Floats, state: Ints, action: Ints, targets: Floats
) -> None:
    """Add each pair's target times its state's basis to the row of `moments` for its action."""
    for pair in range(len(targets)):
        total = moments[action[pair]]
        row = basis[state[pair]]
        target = targets[pair]
        for i in range(len(row)):
            total[i] += target * row[i]
