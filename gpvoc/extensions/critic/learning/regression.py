"""The critic's GP, solved in weight space, where thousands of rows are cheap.

Only the targets change from stage to stage of a backward induction, so all else is worked out once.
"""

import numpy as np
import torch
from scipy.linalg import cholesky
from scipy.linalg.blas import dtrsv

from gpvoc.arrays import Floats, Ints
from gpvoc.compiling import in_place

TRAIT_SHARE, OWN_SHARE = 0.3, 0.4  # their variances, beside that of the term that actions share
TRAIT_WEIGHTS = 384  # in all; each trait has weights on as many of the first basis functions


class Regression:
    """Bayesian linear regression on `[p]` pairs of a state and an action.

    An action's value is a function of the state that all actions share, plus a simpler one for each
    of its traits, plus its own. Eliminating the last leaves one small system for the rest.

    Args:
        basis: `[states, w]` the basis functions.
        traits: `[actions, k]` what the actions have in common.
        ridge: The variance of a usual target's noise.
        weights: The precision of each pair's target, beside a usual one's.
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
        self._narrow = narrow = int(np.clip(TRAIT_WEIGHTS // max(k, 1), 1, width))
        self._state = state
        self._action = action
        order = np.argsort(action, kind="stable")
        groups = np.split(order, np.searchsorted(action[order], np.arange(1, actions)))
        rows = (basis[state[group]] * weights[group, None] ** 0.5 for group in groups)
        grams, identity = np.array([part.T @ part for part in rows]), np.eye(width)
        self._pooled, self._own_ridge = grams.sum(axis=0) + ridge * identity, ridge / OWN_SHARE
        self._own = _inverse(grams + self._own_ridge * identity)
        left = self._own_ridge * (identity - self._own_ridge * self._own)
        across = np.tensordot(self._traits, left[:, :narrow], (0, 0)).reshape(k * narrow, width)
        scaled = self._traits[:, :, None] * left[:, None, :narrow, :narrow].reshape(actions, 1, -1)
        blocks = np.tensordot(self._traits, scaled, (0, 0)).reshape(k, k, narrow, narrow)
        among = blocks.transpose(0, 2, 1, 3).reshape(k * narrow, k * narrow)
        system = np.block([[left.sum(axis=0), across.T], [across, among]])
        self._factor = cholesky(system + ridge * np.eye(len(system)), check_finite=False)
        self.freedom = float(actions * width - self._own_ridge * np.einsum("aii", self._own).sum())

    def __call__(self, targets: Floats) -> Floats:
        """Return the `[actions, w]` weights of the posterior mean, about the targets' own mean."""
        width = self._basis.shape[1]
        narrow = self._narrow
        traits = self._traits
        mean = self._weights @ targets / self._weights.sum()
        moments, weighted = np.zeros((len(traits), width)), self._weights * (targets - mean)
        _add_moments(moments, self._basis, self._state, self._action, weighted)
        left = self._own_ridge * (self._own @ moments[:, :, None])[:, :, 0]
        right = np.append(left.sum(axis=0), traits.T @ left[:, :narrow])
        shared = dtrsv(self._factor, dtrsv(self._factor, right, trans=1))  # `cho_solve` is slower
        moments += self._own_ridge * shared[:width]
        moments[:, :narrow] += self._own_ridge * traits @ shared[width:].reshape(-1, narrow)
        weights: Floats = (self._own @ moments[:, :, None])[:, :, 0]
        weights[:, 0] += mean
        return weights

    def leverages(self) -> Floats:
        """Return the `[states]` variance of the shared term, in units of a usual target's error."""
        return np.einsum("sw,sw->s", self._basis @ np.linalg.inv(self._pooled), self._basis)

    def own_variances(self, state: int) -> Floats:
        """Return the `[actions]` variance of each action's own term, in the same units."""
        return self._own @ self._basis[state] @ self._basis[state]


def _inverse(positive: Floats) -> Floats:
    """Invert positive definite matrices, in under half of `np.linalg.inv`'s time."""
    return torch.cholesky_inverse(torch.linalg.cholesky(torch.from_numpy(positive))).mT.numpy()


@in_place
def _add_moments(
    moments: Floats, basis: Floats, state: Ints, action: Ints, targets: Floats
) -> None:
    for pair in range(len(targets)):
        total = moments[action[pair]]
        row = basis[state[pair]]
        target = targets[pair]
        for i in range(len(row)):
            total[i] += target * row[i]
