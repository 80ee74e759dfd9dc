"""From sums of targets to action values, for several folds of the data at once.

Arrays are `[folds, actions, states]`. Only the targets change from stage to stage of a backward
induction, so all that depends on the counts is worked out once.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.spatial.distance import cdist

from gpvoc.arrays import Floats, Ints, Mask

CENTRES, OWN_CENTRES = 40, 24  # inducing states of the shared term, and of each action's
QUADRATIC = 6  # the most features whose products are among the basis
MOVE_RIDGE = 1.0
LENGTHS = (1.0, 0.35)  # of two RBF kernels, as shares of the root of the number of features
SHARED_RIDGE, OWN_RIDGE = 0.2, 2.0  # the noise, over the variance of each term
PSEUDO_COUNT = 0.3


class Regression(Protocol):
    def __call__(self, sums: Floats) -> Floats:
        """Values from sums of centred targets."""


class Tabular:
    """Only equal states share what is known. An action leans on the others of its state."""

    def __init__(self, counts: Floats) -> None:
        self._own = 1 / (counts + PSEUDO_COUNT)
        self._state = PSEUDO_COUNT / (counts.sum(axis=1, keepdims=True) + PSEUDO_COUNT)

    def __call__(self, sums: Floats) -> Floats:
        return (sums + self._state * sums.sum(axis=1, keepdims=True)) * self._own


class Smooth:
    """The posterior mean of a sparse GP, with a term that the actions share and one for each.

    Eliminating each action's own weights leaves one small system for the shared ones.
    """

    def __init__(self, counts: Floats, bases: "Bases") -> None:
        self._bases, (folds, actions, _) = bases, counts.shape
        own, shared = bases.own.shape[1], bases.shared.shape[2]
        grams = np.empty((folds, actions, own + shared, own + shared))
        for action in range(actions):
            seen = np.flatnonzero(counts[:, action].any(axis=0))
            rows = np.hstack([bases.own[seen], bases.shared[action, seen]])
            np.matmul(rows.T, counts[:, action, seen, None] * rows, out=grams[:, action])
        self._own = np.linalg.inv(grams[..., :own, :own] + OWN_RIDGE * np.eye(own))
        self._link = self._own @ grams[..., :own, own:]
        left = (grams[..., own:, own:] - grams[..., own:, :own] @ self._link).sum(axis=1)
        self._shared = np.linalg.inv(left + SHARED_RIDGE * np.eye(shared))

    def __call__(self, sums: Floats) -> Floats:
        (folds, actions, states), own = sums.shape, self._bases.own
        shared = self._bases.shared.reshape(actions * states, -1)
        moments = (sums.reshape(-1, states) @ own).reshape(folds, actions, 1, -1)
        common = sums.reshape(folds, -1) @ shared - (moments @ self._link).sum(axis=(1, 2))
        common = (common[:, None] @ self._shared)[:, 0]
        weights = (moments @ self._own)[:, :, 0] - (self._link @ common[:, None, :, None])[..., 0]
        values = (weights.reshape(folds * actions, -1) @ own.T).reshape(sums.shape)
        return values + (common @ shared.T).reshape(sums.shape)


class Bases(NamedTuple):
    """`own` is `[states, size]`. `shared` is `[actions, states, size]`, and is a function of where
    an action is expected to lead, so that actions which lead to like states inform each other."""

    own: Floats
    shared: Floats

    @classmethod
    def of(cls, features: Floats, live: Mask, moves: Ints, open_: Mask) -> "Bases":
        """From `[3, n]` states, actions and next states. Only `live` states have features."""
        spread = features[live].std(axis=0)
        varying = spread > 1e-12 * np.abs(features).max(axis=0)
        x = (features - features[live].mean(axis=0))[:, varying] / spread[varying]
        x /= max(x.shape[1], 1) ** 0.5
        state, action, after = moves[:, live[moves[2]]]
        ahead = _expected(x, state, action, after, len(open_))[open_]
        shared = np.hstack([_basis(ahead, ahead, CENTRES), x[np.nonzero(open_)[1]]])
        bases = cls(_basis(x, x[live], OWN_CENTRES), np.zeros((*open_.shape, shared.shape[1])))
        bases.shared[open_] = shared
        return bases


def _expected(x: Floats, state: Ints, action: Ints, after: Ints, actions: int) -> Floats:
    """`[actions, states, d]` the next features, by a line for all actions and one for each."""
    inputs = np.column_stack([x, np.full(len(x), 3.0)])

    def fitted(rows: Ints, targets: Floats) -> Floats:
        gram = inputs[rows].T @ inputs[rows] + MOVE_RIDGE * np.eye(inputs.shape[1])
        return inputs @ np.linalg.solve(gram, inputs[rows].T @ targets)

    usual = x + fitted(state, x[after] - x[state])
    left = x[after] - usual[state]
    return np.array([usual + fitted(state[action == a], left[action == a]) for a in range(actions)])


def _basis(x: Floats, sample: Floats, count: int) -> Floats:
    """`[len(x), size]`, whose inner products approximate a polynomial plus an RBF kernel."""
    order = np.random.default_rng(0).permutation(len(sample))[: 4 * count]
    centres = _far_apart(sample[order], count)

    def kernel(points: Floats) -> Floats:
        squared = cdist(points, centres, "sqeuclidean")
        return np.mean([np.exp(squared / (-2 * length**2)) for length in LENGTHS], axis=0)

    values, vectors = np.linalg.eigh(kernel(centres))
    kept, (i, j) = values > 1e-3, np.triu_indices(x.shape[1] * (x.shape[1] <= QUADRATIC))
    return np.column_stack(
        [
            kernel(x) @ (vectors[:, kept] / values[kept] ** 0.5),
            x,
            x[:, i] * x[:, j],
            np.ones(len(x)),
        ]
    )


def _far_apart(x: Floats, count: int) -> Floats:
    distances, chosen = cdist(x, x, "sqeuclidean"), [0]
    nearest = distances[0]
    while len(chosen) < count and nearest.max() > 0:
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, distances[chosen[-1]])
    return x[chosen]
