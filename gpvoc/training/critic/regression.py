"""The critic's posterior mean from sums of centred targets, for several folds at once.

Arrays are `[folds, actions, states]`. Only the targets change from stage to stage of a backward
induction, so all that depends on the counts is worked out once. A ridge is the variance of the
noise over that of the kernel.
"""

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.training.critic.inducing import Bases

OWN_SHARE = 0.1  # the variance of each action's own term, beside that of the shared one


class Tabular:
    """Only equal states share what is known. An action leans on the others of its state."""

    def __init__(self, counts: Floats, ridge: float) -> None:
        self._own = 1 / (counts + ridge)
        self._state = ridge / (counts.sum(axis=1, keepdims=True) + ridge)

    def __call__(self, sums: Floats) -> Floats:
        return (sums + self._state * sums.sum(axis=1, keepdims=True)) * self._own


class Smooth:
    """A sparse GP, with a term that the actions share and one for each.

    Eliminating each action's own weights leaves one small system for the shared ones.
    """

    def __init__(self, counts: Floats, ridge: float, bases: Bases) -> None:
        self._bases, (folds, actions, _) = bases, counts.shape
        own, shared = bases.own.shape[1], bases.shared.shape[2]
        grams = np.empty((folds, actions, own + shared, own + shared))
        for action in range(actions):
            seen = np.flatnonzero(counts[:, action].any(axis=0))
            rows = np.hstack([bases.own[seen], bases.shared[action, seen]])
            np.matmul(rows.T, counts[:, action, seen, None] * rows, out=grams[:, action])
        self._own = np.linalg.inv(grams[..., :own, :own] + ridge / OWN_SHARE * np.eye(own))
        self._link = self._own @ grams[..., :own, own:]
        left = (grams[..., own:, own:] - grams[..., own:, :own] @ self._link).sum(axis=1)
        self._shared = np.linalg.inv(left + ridge * np.eye(shared))

    def __call__(self, sums: Floats) -> Floats:
        (folds, actions, states), own = sums.shape, self._bases.own
        shared = self._bases.shared.reshape(actions * states, -1)
        moments = (sums.reshape(-1, states) @ own).reshape(folds, actions, 1, -1)
        common = sums.reshape(folds, -1) @ shared - (moments @ self._link).sum(axis=(1, 2))
        common = (common[:, None] @ self._shared)[:, 0]
        weights = (moments @ self._own)[:, :, 0] - (self._link @ common[:, None, :, None])[..., 0]
        values = (weights.reshape(folds * actions, -1) @ own.T).reshape(sums.shape)
        return values + (common @ shared.T).reshape(sums.shape)
