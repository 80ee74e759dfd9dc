"""The empirical MDP: what calls have shown of each pair of a state and an action."""

from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.extensions.critic.learning.replay import ACTION, AFTER, DEPTH, STATE, ReplayBuffer

REPEATS = 0.6  # the chance that a pair with chance in it gives the same outcome once more
LEAST_ENDINGS = 3  # at the greatest depth, that show a time limit


class Steps(NamedTuple):
    """`[n]` calls to the model, ordered by state and action.

    Attributes:
        final: Whether it ended its trajectory because a time limit in the state was reached.
        probability: That which `transitions` lists for it, or 0 if it is a sample.
    """

    state: Ints
    action: Ints
    after: Ints
    reward: Floats
    final: Mask
    probability: Floats


class States(NamedTuple):
    """`[states]` arrays, and `[menus, actions]` `open`: 0 for a legal action, and else -inf."""

    signs: Floats
    worth: Floats
    menu: Ints
    open: Floats


class Pairs:
    """The pairs of a state and an action that have steps, as `[p]` arrays in that order.

    Args:
        certain: Whether a pair that has shown one outcome is known to have no other.

    Attributes:
        of_step: `[n]` the pair of each step.
        cell: Its place in a flat array of `[states, actions]`.
        first: The pairs of state `s` are those from `first[s]` up to `first[s + 1]`.
        listed: Whether its steps are all its outcomes, and not samples.
        chance: The probability that the mean of its steps has a sampling error.
        shares: `[n]` each step's share of its pair.
    """

    def __init__(self, steps: Steps, states: States, certain: bool = False) -> None:
        self.steps, self.states = steps, states
        new = np.r_[True, (np.diff(steps.state) != 0) | (np.diff(steps.action) != 0)]
        self.of_step = np.cumsum(new) - 1
        starts = np.flatnonzero(new)
        self.state, self.action = steps.state[starts], steps.action[starts]
        self.cell = self.state * states.open.shape[1] + self.action
        self.final = steps.final[starts]
        self.counts = np.bincount(self.of_step).astype(np.float64)
        self.listed = steps.probability[starts] > 0
        self._weights = np.where(steps.probability > 0, steps.probability, 1.0)
        self._totals = np.bincount(self.of_step, self._weights)
        self.shares = self._weights / self._totals[self.of_step]
        self.first = np.searchsorted(self.state, np.arange(len(states.signs) + 1))
        twin = starts[self.of_step]
        differs = (steps.after != steps.after[twin]) | (steps.reward != steps.reward[twin])
        self.varies = self.mean(differs) > 0
        odds = (self.varies.sum() + 2) / ((self.counts[~self.varies] > 1).sum() + 0.5)
        odds = 0.0 if certain else odds * REPEATS ** (self.counts - 1)
        self.chance: Floats = np.where(self.varies, 1.0, odds / (1 + odds)) * ~self.listed

    @property
    def unexplored(self) -> float:
        """The share of known states' actions that is untried, times that of pairs tried once."""
        offered = np.count_nonzero(self.states.open == 0, axis=1)[self.states.menu].sum()
        return float(max(1 - len(self.state) / offered, 0) * np.mean(self.counts == 1))

    def mean(self, values: Floats | Mask) -> Floats:
        """Return each pair's mean of `[n]` values of the steps."""
        return np.bincount(self.of_step, self._weights * values) / self._totals


def steps_of(buffer: ReplayBuffer) -> tuple[Steps, int | None]:
    """Return the steps to fit to, and any time limit that the present root's have run into."""
    rollouts = buffer.rollouts.values()
    table = np.concatenate([rollout.steps for rollout in rollouts])
    rewards = np.concatenate([rollout.rewards for rollout in rollouts])
    paid = np.concatenate([rollout.paid for rollout in rollouts])
    final, deadline = _time_limits(buffer, table)
    probability, end = np.zeros(len(table)), 0
    for rollout in rollouts:
        end += len(rollout.steps)
        probability[end - len(rollout.probabilities) : end] = rollout.probabilities
    cells = table[:, STATE] * len(buffer.actions.values) + table[:, ACTION]
    superseded = np.isin(cells, cells[probability > 0]) & (probability == 0)
    rows = np.flatnonzero(paid & ~superseded)
    rows = rows[np.lexsort((table[rows, ACTION], table[rows, STATE]))]
    state, action, after = (table[rows, column] for column in (STATE, ACTION, AFTER))
    steps = Steps(state, action, after, rewards[rows], final[rows], probability[rows])
    return steps, deadline


def _time_limits(buffer: ReplayBuffer, table: Ints) -> tuple[Mask, int | None]:
    """Return the steps that a time limit in the state has ended, and the present root's limit."""
    lengths = [len(rollout.steps) for rollout in buffer.rollouts.values()]
    roots = np.repeat([root for root, _ in buffer.rollouts], lengths)
    ended = np.array([not info.sign for info in buffer.infos])[table[:, AFTER]]
    final, deadline = np.zeros(len(table), np.bool_), None
    for root in np.unique(roots[ended]):
        depth = table[roots == root, DEPTH].max()
        deepest = (roots == root) & (table[:, DEPTH] == depth)
        # A time limit ends every trajectory that lasts so long, and many do.
        count = sum(key[0] == root for key in buffer.rollouts)
        if ended[deepest].all() and deepest.sum() >= max(count / 3, LEAST_ENDINGS):
            final |= deepest
            if root == buffer.root:
                deadline = int(depth) + 1
    return final, deadline


def states_of(buffer: ReplayBuffer) -> States:
    open_ = np.full((len(buffer.menus), len(buffer.actions.values)), -np.inf)
    for actions, menu in buffer.menus.items():
        open_[menu, list(actions)] = 0
    signs, menus, _, worth = zip(*buffer.infos, strict=True)
    return States(np.array(signs, float), np.array(worth, float), np.array(menus), open_)
