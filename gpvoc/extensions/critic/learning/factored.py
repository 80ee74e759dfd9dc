"""A prior mean and a control variate for the critic, from a forecast of each feature.

A feature's next value mostly depends on few things, so it is learnt much sooner than an action's
value is. Let fⱼ(s, a) be the forecast of feature j (`forecasts.py`). Suppose that a step's Bellman
target is roughly linear in the features x′ of the state that it reaches:

    reward + discount · V(x′) ≈ constant + Σⱼ βⱼ · x′ⱼ.

The slopes β are the sum of two ridge regressions. One is that of discount · V on the features of
all states. The other is that of the rewards on x′, among the repeated samples of a pair. Then

    prior mean(s, a) = Σⱼ βⱼ · fⱼ(s, a)
    control variate  = Σⱼ βⱼ · κⱼ · (x′ⱼ − fⱼ(s, a)).

The control variate is how much a step has gained by its random draw, and is subtracted from its
target. But only a share ρⱼ of the variance of a residual x′ⱼ − fⱼ is noise. The rest is the
forecast's own error, which more samples do not average out. So for a pair with n samples,

    κⱼ = P(the pair is random) · ρⱼ / (ρⱼ + n·(1 − ρⱼ)),

which is the share of their mean residual that is expected to be noise.
"""

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.extensions.critic.learning.forecasts import Forecasts
from gpvoc.extensions.critic.learning.pairs import Pairs

# The penalty on the values' slopes, where a state's vector of features has a length of about 1.
RIDGE = 0.1


class FactoredModel:
    """Gives the prior mean and the control variates. With no features, both are 0.

    Args:
        x: `[states, d]` centred features, which are 0 in terminal states. The most useful come
            first, since the last may get no forecast.
        traits: `[actions, k]` the actions' features.
    """

    def __init__(self, pairs: Pairs, x: Floats, traits: Floats) -> None:
        self._forecasts = Forecasts.learnt(pairs, x, traits)
        x = x[:, : len(self._forecasts.rows)]
        self._features = np.ascontiguousarray(x.T)
        self._ridge_solver = np.linalg.inv(x.T @ x + RIDGE * np.eye(x.shape[1])) @ x.T
        self._noisy = _noisy(pairs, x)
        self._reward_slopes = np.zeros(x.shape[1])
        self._shrunk_residuals = self._residuals(pairs)
        if len(self._noisy):
            noise_shares, slopes = _from_repeats(pairs, self._shrunk_residuals)
            self._reward_slopes[self._noisy] = slopes
            for residuals, share in zip(self._shrunk_residuals, noise_shares, strict=True):
                shrinkage = pairs.chance * share / (share + pairs.counts * (1 - share))  # κ
                residuals *= shrinkage[pairs.of_step]

    def __call__(self, onward: Floats) -> tuple[Floats, Floats]:
        """Return the `[states, actions]` prior mean, and the `[n]` steps' control variates.

        Args:
            onward: `[states]` the discounted value of arriving in each state.
        """
        slopes = self._ridge_solver @ onward + self._reward_slopes
        return self._forecasts.summed(slopes), slopes[self._noisy] @ self._shrunk_residuals

    def _residuals(self, pairs: Pairs) -> Floats:
        """Return the `[noisy features, n]` residuals of the steps, or 0 where an episode ends."""
        state, action, after, *_ = pairs.steps
        values, rows = self._forecasts
        found = np.empty((len(self._noisy), len(after)))
        for residuals, j in zip(found, self._noisy, strict=True):
            residuals[:] = self._features[j][after] - values[rows[j][action], state]
        found[:, pairs.states.signs[after] == 0] = 0
        return found


def _noisy(pairs: Pairs, x: Floats) -> Ints:
    """Return the features in which two outcomes of the same state and action have differed."""
    after = pairs.steps.after
    other = np.flatnonzero((np.diff(pairs.of_step) == 0) & (np.diff(after) != 0))
    return np.flatnonzero((x[after[other]] != x[after[other + 1]]).any(axis=0))


def _from_repeats(pairs: Pairs, residuals: Floats) -> tuple[Floats, Floats]:
    """Return ρ and the reward's slope for each noisy feature, from pairs with several samples.

    The scatter among one pair's samples is pure noise, since they all have the same forecast.

    Args:
        residuals: `[noisy features, n]` the steps' residuals from their forecasts.
    """
    repeated = pairs.counts > 1
    counts = pairs.counts[repeated].astype(np.int64)
    steps = repeated[pairs.of_step]
    both = np.vstack([residuals[:, steps], pairs.steps.reward[steps]])
    means = np.add.reduceat(both, np.cumsum(counts) - counts, axis=1) / counts
    scatter = both - np.repeat(means, counts, axis=1)
    sizes = np.repeat(counts, counts)
    noise = scatter[:-1] ** 2 @ (1 / (sizes - 1)) / len(counts)
    # The trees fit best where samples repeat. So the residuals of those pairs alone may understate
    # the total variance, and that of all steps is a floor for it.
    overall = np.einsum("fn,fn->f", residuals, residuals) / len(steps)
    total = np.maximum(both[:-1] ** 2 @ (1 / sizes) / len(counts), overall)
    slopes = _shrunk_slopes(scatter[:-1], scatter[-1], len(sizes) - len(counts))
    return np.minimum(noise / (total + 1e-12), 1), slopes


def _shrunk_slopes(x: Floats, y: Floats, freedom: int) -> Floats:
    """Return the ridge slopes of `[n]` `y` on `[features, n]` `x`, shrunk as by James and Stein.

    They are scaled by 1 − (the squares that chance would explain) / (the squares that they
    explain), and are 0 if that is negative. `freedom` is the degrees of freedom of `y`.
    """
    gram = x @ x.T
    moments = x @ y
    slopes = np.linalg.solve(gram + (gram.trace() / len(y) + 1e-12) * np.eye(len(x)), moments)
    explained = slopes @ moments
    by_chance = y @ y * min(len(x) / freedom, 1)
    return slopes * (1 - by_chance / explained) if explained > by_chance else np.zeros(len(x))
