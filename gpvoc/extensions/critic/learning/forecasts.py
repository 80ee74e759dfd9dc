"""Each feature's next value, from a regression tree of its own (Hester and Stone, 2013)."""

from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.extensions.critic.learning.pairs import Pairs
from gpvoc.extensions.critic.learning.trees import RegressionTree, thresholded

MOST_NUMBERS = 2**22  # in the forecasts or the surprises; past that, later features go without
NAMED_ACTIONS = 64  # of more, trees ask only about their traits


class Forecasts(NamedTuple):
    """The features' next values. Actions that a feature's tree does not tell apart share a row.

    Attributes:
        values: `[rows, states]`.
        rows: `[features, actions]` which row is each one's.
    """

    values: Floats
    rows: Ints

    @classmethod
    def learnt(cls, pairs: Pairs, x: Floats, traits: Floats) -> "Forecasts":
        """Forecast as many of the `[states, d]` centred features as there is room for."""
        used = pairs.states.signs[pairs.steps.after] != 0  # a terminal state has no features
        state, after = pairs.steps.state[used], pairs.steps.after[used]
        of_states, of_actions = thresholded(x), _of_actions(traits)
        answers = np.hstack([of_states[pairs.state], of_actions[pairs.action]])
        pair = pairs.of_step[used]
        values, rows = [np.zeros((0, len(x)))], [np.zeros((0, len(of_actions)), np.int64)]
        for feature in np.ascontiguousarray(x.T):
            count = sum(map(len, values))
            if not len(pair) or max(count * len(x), len(rows) * len(used)) > MOST_NUMBERS:
                break
            value = feature[after]
            change = value - feature[state]
            lasting = change @ change < value @ value  # then its change is the easier to learn
            tree = RegressionTree.grown(answers, pair, change if lasting else value)
            asked = tree.question[tree.question >= of_states.shape[1]] - of_states.shape[1]
            kinds = of_actions[:, asked] @ 2 ** np.arange(len(asked))
            _, examples, kind = np.unique(kinds, return_index=True, return_inverse=True)
            found = tree(of_states, of_actions[examples])
            if lasting:
                found += feature
            values.append(found.clip(feature.min(), feature.max()))
            rows.append(count + kind[None])
        return cls(np.vstack(values), np.vstack(rows))

    def summed(self, slopes: Floats) -> Floats:
        """Return `[states, actions]` sums of the features' forecasts times their slopes."""
        weights = np.zeros((len(self.values), self.rows.shape[1]))
        weights[self.rows, np.arange(weights.shape[1])] = slopes[:, None]
        return self.values.T @ weights


def _of_actions(traits: Floats) -> Mask:
    named = len(traits) if len(traits) <= NAMED_ACTIONS else 0
    return np.hstack([thresholded(traits), np.eye(len(traits), named, dtype=np.bool_)])
