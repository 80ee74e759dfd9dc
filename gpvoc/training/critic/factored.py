"""A factored model of the steps: a regression tree for each feature (Hester and Stone, 2013).

A feature's next value mostly depends on few things, so it is learnt much sooner than an action's
value is. Times the slopes of the onward values, the forecasts are the prior mean of the critic's
GP, and the steps' departures from them are a control variate for its targets.
"""

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.training.critic.pairs import Pairs
from gpvoc.training.critic.trees import Tree, thresholded

MOST_NUMBERS = 2**22  # in the forecasts or the surprises; past that, later features go without
NAMED_ACTIONS = 64  # of more, trees ask only about their traits
RIDGE = 0.1  # of the slopes, where a state's features have a length of about 1


class FactoredModel:
    """With no feature, its prior mean and its luck are 0.

    Args:
        x: `[states, d]` centred features, the most telling first, and 0 in terminal states.
        traits: `[actions, k]`.
    """

    def __init__(self, pairs: Pairs, x: Floats, traits: Floats) -> None:
        self._forecasts, self._rows = _forecasts(pairs, x, _of_actions(traits))
        x = x[:, : len(self._rows)]
        self._slopes = np.linalg.inv(x.T @ x + RIDGE * np.eye(x.shape[1])) @ x.T
        self._noisy, self._rewards = _noisy(pairs, x), np.zeros(x.shape[1])
        self._luck = self._surprises(pairs, x)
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
        weights = np.zeros((len(self._forecasts), self._rows.shape[1]))
        weights[self._rows, np.arange(weights.shape[1])] = slopes[:, None]
        return self._forecasts.T @ weights, slopes[self._noisy] @ self._luck

    def _surprises(self, pairs: Pairs, x: Floats) -> Floats:
        """`[noisy features, n]` how far each step's outcome lies from its forecast."""
        state, action, after, *_ = pairs.steps
        found = np.empty((len(self._noisy), len(after)))
        for surprises, j in zip(found, self._noisy, strict=True):
            surprises[:] = x[:, j][after] - self._forecasts[self._rows[j][action], state]
        found[:, pairs.states.signs[after] == 0] = 0
        return found


def _of_actions(traits: Floats) -> Mask:
    named = len(traits) * (len(traits) <= NAMED_ACTIONS)
    return np.hstack([thresholded(traits), np.eye(len(traits), named, dtype=np.bool_)])


def _forecasts(pairs: Pairs, x: Floats, of_actions: Mask) -> tuple[Floats, Ints]:
    """`[rows, states]` next values, and `[features, actions]` which row is each one's.

    Actions that a feature's tree does not tell apart share a row.
    """
    used = pairs.states.signs[pairs.steps.after] != 0  # a terminal state has no features
    state, action, after, _, draw, _ = (column[used] for column in pairs.steps)
    of_states = thresholded(x)
    answers = np.hstack([of_states[state], of_actions[action]])
    weights = np.bincount(draw)[draw] ** -0.5  # steps with the same random numbers are lucky alike
    forecasts, rows = [np.zeros((0, len(x)))], [np.zeros((0, len(of_actions)), np.int64)]
    for feature in np.ascontiguousarray(x.T) if used.any() else ():
        count = sum(map(len, forecasts))
        if max(count * len(x), len(rows) * len(used)) > MOST_NUMBERS:
            break
        change = (value := feature[after]) - feature[state]
        lasting = change @ change < value @ value  # the features are centred
        tree = Tree.grown(answers, change if lasting else value, weights)
        asked = tree.question[tree.question >= of_states.shape[1]] - of_states.shape[1]
        kinds = of_actions[:, asked] @ 2 ** np.arange(len(asked))
        _, examples, kind = np.unique(kinds, return_index=True, return_inverse=True)
        forecasts.append(tree(of_states, of_actions[examples]) + lasting * feature)
        rows.append(count + kind[None])
    return np.vstack(forecasts), np.vstack(rows)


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
