"""The empirical MDP: the steps that have been seen, grouped by their *pair* of state and action.

A pair whose n samples are all the same may be deterministic, or may only have repeated itself. The
odds that it is random all the same are taken to be

    (pairs that have varied + 2) / (pairs that were repeated and have not varied + 1/2)
        · REPEATS^(n − 1).

That probability decides how far the critic trusts the pair's mean.
"""

from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.extensions.critic.learning.replay import ACTION, AFTER, DEPTH, STATE, ReplayBuffer

# The assumed probability that a random pair gives the same outcome once more.
REPEATS = 0.6
# Fewer trajectories than this may all end at the greatest depth by chance, without a time limit.
LEAST_ENDINGS = 3


class Steps(NamedTuple):
    """The calls to the model, as `[n]` arrays that are sorted by state and then by action.

    Attributes:
        after: The state that the step led to.
        final: Whether the step ended its trajectory by a time limit that is part of the state.
        probability: The probability that `transitions` lists for it, or 0 if it is a sample.
    """

    state: Ints
    action: Ints
    after: Ints
    reward: Floats
    final: Mask
    probability: Floats


class States(NamedTuple):
    """What the induction needs to know of each state.

    Attributes:
        signs: `[states]` 1 if the mover maximises, -1 if it minimises, and 0 if it is terminal.
        horizon_values: `[states]` what each state is worth if the horizon cuts an episode there.
        action_set: `[states]` each state's row in `masks`.
        masks: `[action sets, actions]` 0 for a legal action, and -inf for any other.
    """

    signs: Floats
    horizon_values: Floats
    action_set: Ints
    masks: Floats


class Pairs:
    """The `p` pairs that have at least one of the `n` steps, sorted by state and then by action.

    Args:
        certain: Whether a pair that has shown one outcome is known to have no other.

    Attributes:
        of_step: `[n]` the pair of each step.
        shares: `[n]` each step's weight in the mean of its pair.
        cell: `[p]` each pair's index in a flattened array of `[states, actions]`.
        counts: `[p]` the number of each pair's steps.
        listed: `[p]` whether those are all the outcomes that `transitions` lists, and not samples.
        varies: `[p]` whether they differ in their successor or their reward.
        chance: `[p]` the probability that their mean has a sampling error. It is 0 if listed.
        first: The pairs of state `s` are those from `first[s]` up to `first[s + 1]`.
    """

    def __init__(self, steps: Steps, states: States, certain: bool = False) -> None:
        self.steps = steps
        self.states = states
        new = np.r_[True, (np.diff(steps.state) != 0) | (np.diff(steps.action) != 0)]
        self.of_step = np.cumsum(new) - 1
        starts = np.flatnonzero(new)
        self.state = steps.state[starts]
        self.action = steps.action[starts]
        self.cell = self.state * states.masks.shape[1] + self.action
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
        """How little has been explored, from 0 to 1.

        It is the share of the known states' actions that have not been tried, times the share of
        the tried ones that have only one step.
        """
        offered = np.count_nonzero(self.states.masks == 0, axis=1)[self.states.action_set].sum()
        return float(max(1 - len(self.state) / offered, 0) * np.mean(self.counts == 1))

    def mean(self, values: Floats | Mask) -> Floats:
        """Return each pair's mean of `[n]` values of the steps."""
        return np.bincount(self.of_step, self._weights * values) / self._totals


def steps_of(buffer: ReplayBuffer) -> tuple[Steps, int | None]:
    """Return the steps to fit the critic to, and the deadline that `_time_limits` finds, if any.

    Replayed steps are left out. So are the samples of a pair whose outcomes have been listed.
    """
    rollouts = buffer.rollouts.values()
    table = np.concatenate([rollout.steps for rollout in rollouts])
    rewards = np.concatenate([rollout.rewards for rollout in rollouts])
    called = np.concatenate([rollout.called for rollout in rollouts])
    final, deadline = _time_limits(buffer, table)
    probability = np.zeros(len(table))
    end = 0
    for rollout in rollouts:
        end += len(rollout.steps)
        probability[end - len(rollout.probabilities) : end] = rollout.probabilities
    cells = table[:, STATE] * len(buffer.actions.values) + table[:, ACTION]
    superseded = np.isin(cells, cells[probability > 0]) & (probability == 0)
    rows = np.flatnonzero(called & ~superseded)
    rows = rows[np.lexsort((table[rows, ACTION], table[rows, STATE]))]
    state, action, after = (table[rows, column] for column in (STATE, ACTION, AFTER))
    steps = Steps(state, action, after, rewards[rows], final[rows], probability[rows])
    return steps, deadline


def _time_limits(buffer: ReplayBuffer, table: Ints) -> tuple[Mask, int | None]:
    """Return which steps of the table a time limit has ended, and the steps to it from the root.

    A problem may keep a clock in its state and declare no horizon. That shows when many rollouts
    from one root reach the same greatest depth, and all of them end there. The number of steps is
    None if the present root's rollouts show no such limit.
    """
    lengths = [len(rollout.steps) for rollout in buffer.rollouts.values()]
    roots = np.repeat([root for root, _ in buffer.rollouts], lengths)
    ended = np.array([not info.sign for info in buffer.infos])[table[:, AFTER]]
    final = np.zeros(len(table), np.bool_)
    deadline = None
    for root in np.unique(roots[ended]):
        depth = table[roots == root, DEPTH].max()
        deepest = (roots == root) & (table[:, DEPTH] == depth)
        count = sum(key[0] == root for key in buffer.rollouts)
        if ended[deepest].all() and deepest.sum() >= max(count / 3, LEAST_ENDINGS):
            final |= deepest
            if root == buffer.root:
                deadline = int(depth) + 1
    return final, deadline


def states_of(buffer: ReplayBuffer) -> States:
    """Return the buffer's states as arrays."""
    masks = np.full((len(buffer.action_sets), len(buffer.actions.values)), -np.inf)
    for actions, action_set in buffer.action_sets.items():
        masks[action_set, list(actions)] = 0
    signs, action_sets, _, horizon_values = zip(*buffer.infos, strict=True)
    return States(
        np.array(signs, float), np.array(horizon_values, float), np.array(action_sets), masks
    )
