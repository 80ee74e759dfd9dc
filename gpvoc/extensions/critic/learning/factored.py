"""What a factored model of the steps, which forecasts each feature alone, says of values.

A feature's next value mostly depends on few things, so it is learnt much sooner than an action's
value is. Times the slopes of the onward values, the forecasts are the prior mean of the critic's
GP, and the steps' departures from them are a control variate for its targets.
"""

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.extensions.critic.learning.forecasts import Forecasts
from gpvoc.extensions.critic.learning.pairs import Pairs

RIDGE = 0.1  # of the slopes, where a state's features have a length of about 1


class FactoredModel:
    """A prior mean and a control variate from the forecasts. With no feature, both are 0.

    Args:
        x: `[states, d]` centred features, the most telling first, and 0 in terminal states.
        traits: `[actions, k]`.
    """

    def __init__(self, pairs: Pairs, x: Floats, traits: Floats) -> None:
        self._forecasts = Forecasts.learnt(pairs, x, traits)
        x = x[:, : len(self._forecasts.rows)]
        self._features = np.ascontiguousarray(x.T)
        self._slopes = np.linalg.inv(x.T @ x + RIDGE * np.eye(x.shape[1])) @ x.T
        self._noisy, self._rewards = _noisy(pairs, x), np.zeros(x.shape[1])
        self._luck = self._surprises(pairs)
        if len(self._noisy):
            noise, self._rewards[self._noisy] = _from_repeats(pairs, self._luck)
            # The rest of a surprise is the tree's error, which more samples do not average out.
            for luck, share in zip(self._luck, noise, strict=True):
                luck *= (pairs.chance * share / (share + pairs.counts * (1 - share)))[pairs.of_step]

    def __call__(self, onward: Floats) -> tuple[Floats, Floats]:
        """Return the prior mean of `[states, actions]`, up to a constant, and each step's luck.

        Args:
            onward: `[states]` what it is worth to arrive in each.
        """
        slopes = self._slopes @ onward + self._rewards
        return self._forecasts.summed(slopes), slopes[self._noisy] @ self._luck

    def _surprises(self, pairs: Pairs) -> Floats:
        """Return `[noisy features, n]` departures of the steps from their forecasts."""
        state, action, after, *_ = pairs.steps
        values, rows = self._forecasts
        found = np.empty((len(self._noisy), len(after)))
        for surprises, j in zip(found, self._noisy, strict=True):
            surprises[:] = self._features[j][after] - values[rows[j][action], state]
        found[:, pairs.states.signs[after] == 0] = 0
        return found


def _noisy(pairs: Pairs, x: Floats) -> Ints:
    """Return the features that some pair's steps have left different."""
    after = pairs.steps.after
    other = np.flatnonzero((np.diff(pairs.of_step) == 0) & (np.diff(after) != 0))
    return np.flatnonzero((x[after[other]] != x[after[other + 1]]).any(axis=0))


def _from_repeats(pairs: Pairs, surprises: Floats) -> tuple[Floats, Floats]:
    """Return the share of each feature's surprises that is noise, and the reward's slopes."""
    repeated = pairs.counts > 1
    counts, steps = pairs.counts[repeated].astype(np.int64), repeated[pairs.of_step]
    both = np.vstack([surprises[:, steps], pairs.steps.reward[steps]])
    means = np.add.reduceat(both, np.cumsum(counts) - counts, axis=1) / counts
    scatter, sizes = both - np.repeat(means, counts, axis=1), np.repeat(counts, counts)
    noise = scatter[:-1] ** 2 @ (1 / (sizes - 1)) / len(counts)
    # Trees fit best where the samples are many, which is where they repeat.
    overall = np.einsum("fn,fn->f", surprises, surprises) / len(steps)
    total = np.maximum(both[:-1] ** 2 @ (1 / sizes) / len(counts), overall)
    slopes = _shrunk_slopes(scatter[:-1], scatter[-1], len(sizes) - len(counts))
    return np.minimum(noise / (total + 1e-12), 1), slopes


def _shrunk_slopes(x: Floats, y: Floats, freedom: int) -> Floats:
    """Return the slopes of `y` in `[features, n]` `x`, shrunk as by James and Stein."""
    gram, moments = x @ x.T, x @ y
    slopes = np.linalg.solve(gram + (gram.trace() / len(y) + 1e-12) * np.eye(len(x)), moments)
    explained, by_chance = slopes @ moments, y @ y * min(len(x) / freedom, 1)
    return slopes * (1 - by_chance / explained) if explained > by_chance else np.zeros(len(x))
