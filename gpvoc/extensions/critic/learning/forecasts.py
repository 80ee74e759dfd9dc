"""A forecast of each feature's next value, given a state and an action (Hester and Stone, 2013).

Each feature has a regression tree of its own. The tree asks whether the state's features and the
action's traits exceed thresholds, and which action it is.
"""

from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.extensions.critic.learning.pairs import Pairs
from gpvoc.extensions.critic.learning.trees import RegressionTree, thresholded

# This bounds the memory. Once the forecasts, or the steps' residuals from them, would hold more
# numbers, the remaining features get no forecast.
MOST_NUMBERS = 2**22
# With more actions than this, a tree asks only about their traits and not which one was taken.
NAMED_ACTIONS = 64


class Forecasts(NamedTuple):
    """The forecast of each feature, for every state and action.

    Feature j after action a in state s is forecast as `values[rows[j, a], s]`. Actions that a
    feature's tree does not tell apart share a row, which saves most of the memory.

    Attributes:
        values: `[rows, states]`.
        rows: `[features, actions]`.
    """

    values: Floats
    rows: Ints

    @classmethod
    def learnt(cls, pairs: Pairs, x: Floats, traits: Floats) -> "Forecasts":
        """Return forecasts for the first of the `[states, d]` centred features, as many as fit."""
        used = pairs.states.signs[pairs.steps.after] != 0  # a terminal state has no features
        state = pairs.steps.state[used]
        after = pairs.steps.after[used]
        of_states = thresholded(x)
        of_actions = _of_actions(traits)
        answers = np.hstack([of_states[pairs.state], of_actions[pairs.action]])
        pair = pairs.of_step[used]
        values = [np.zeros((0, len(x)))]
        rows = [np.zeros((0, len(of_actions)), np.int64)]
        for feature in np.ascontiguousarray(x.T):
            count = sum(map(len, values))
            if not len(pair) or max(count * len(x), len(rows) * len(used)) > MOST_NUMBERS:
                break
            value = feature[after]
            change = value - feature[state]
            # For a feature that mostly keeps its value, the change is the easier to learn.
            lasting = change @ change < value @ value
            tree = RegressionTree.grown(answers, pair, change if lasting else value)
            # Actions are of one kind if they give the same answers to all that the tree asks.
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
        """Return Σⱼ slopes[j] · (the forecast of feature j), for all `[states, actions]`."""
        weights = np.zeros((len(self.values), self.rows.shape[1]))
        weights[self.rows, np.arange(weights.shape[1])] = slopes[:, None]
        return self.values.T @ weights


def _of_actions(traits: Floats) -> Mask:
    """Return the `[actions, questions]` answers to what a tree may ask about an action."""
    named = len(traits) if len(traits) <= NAMED_ACTIONS else 0
    return np.hstack([thresholded(traits), np.eye(len(traits), named, dtype=np.bool_)])
