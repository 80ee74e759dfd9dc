"""What a factored model of the steps, which forecasts each feature alone, says of values.

A feature's next value mostly depends on few things, so it is learnt much sooner than an action's
value is. Times the slopes of the onward values, the forecasts are the prior mean of the critic's
GP, and the steps' departures from them are a control variate for its targets.
"""

from functools import cached_property

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.extensions.critic.learning.forecasts import Forecasts
from gpvoc.extensions.critic.learning.pairs import Pairs

RIDGE = 0.1  # of the slopes, where a state's features have a length of about 1
PRODUCTS, PRODUCT_RIDGE = 48, 16.0  # the most; and as how many states a slope of 0 counts


class FactoredModel:
    """With no feature, its prior mean and its luck are 0.

    Args:
        x: `[states, d]` centred features, the most telling first, and 0 in terminal states.
        traits: `[actions, k]`.
    """

    def __init__(self, pairs: Pairs, x: Floats, traits: Floats) -> None:
        self._forecasts, self._live = Forecasts.learnt(pairs, x, traits), pairs.states.signs != 0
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
        """The prior mean of `[states, actions]`, but for a constant; and each step's luck.

        Args:
            onward: `[states]` what it is worth to arrive in each.
        """
        slopes = self._slopes @ onward + self._rewards
        return self._forecasts.summed(slopes), slopes[self._noisy] @ self._luck

    def interactions(self, onward: Floats) -> Floats | float:
        """What the most telling products of two features add to that prior mean."""
        features, live = self._features, self._live
        rest = onward - self._slopes @ onward @ features
        rest = (rest - rest[live].mean()) * live
        i, j, squares = self._candidates
        gains = ((features * rest) @ features.T)[i, j] ** 2 / squares
        best = np.argsort(-gains, kind="stable")[: min(PRODUCTS, np.count_nonzero(gains))]
        ahead = self._forecasts.products(i[best], j[best])
        if not len(best := best[: len(ahead.rows)]):
            return 0.0
        terms = np.vstack([live, features, features[i[best]] * features[j[best]]])
        ridges = np.r_[[RIDGE] * (1 + len(features)), PRODUCT_RIDGE * squares[best] / len(live)]
        slopes = np.linalg.solve(terms @ terms.T + np.diag(ridges), terms @ rest)
        return self._forecasts.summed(slopes[1 : -len(best)]) + ahead.summed(slopes[-len(best) :])

    @cached_property
    def _candidates(self) -> tuple[Ints, Ints, Floats]:
        """The two features of each product that varies, and its sum of squares about its mean."""
        x, squared = self._features, self._features**2
        squares = np.triu(squared @ squared.T - (x @ x.T) ** 2 / len(self._live), 1)
        i, j = np.nonzero(squares > 1e-9)
        return i, j, squares[i, j]

    def _surprises(self, pairs: Pairs) -> Floats:
        """`[noisy features, n]` how far each step's outcome lies from its forecast."""
        (state, action, after, *_), (values, rows) = pairs.steps, self._forecasts
        found = np.empty((len(self._noisy), len(after)))
        for surprises, j in zip(found, self._noisy, strict=True):
            surprises[:] = self._features[j][after] - values[rows[j][action], state]
        found[:, pairs.states.signs[after] == 0] = 0
        return found


def _noisy(pairs: Pairs, x: Floats) -> Ints:
    """The features that some pair's steps have left different."""
    after = pairs.steps.after
    other = np.flatnonzero((np.diff(pairs.of_step) == 0) & (np.diff(after) != 0))
    return np.flatnonzero((x[after[other]] != x[after[other + 1]]).any(axis=0))


def _from_repeats(pairs: Pairs, surprises: Floats) -> tuple[Floats, Floats]:
    """`[features]` the share of the surprises that is noise, and the reward's slopes in them."""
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
    """Of `y` in `[features, n]` `x`, less the share that chance would give (James–Stein)."""
    gram, moments = x @ x.T, x @ y
    slopes = np.linalg.solve(gram + (gram.trace() / len(y) + 1e-12) * np.eye(len(x)), moments)
    explained, by_chance = slopes @ moments, y @ y * min(len(x) / freedom, 1)
    return slopes * (1 - by_chance / explained) if explained > by_chance else np.zeros(len(x))
