"""The empirical MDP: what calls have shown of each pair of a state and an action."""

from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.extensions.critic.learning.replay import ACTION, AFTER, DEPTH, DRAW, STATE, ReplayBuffer

REPEATS = 0.6  # the chance that a pair with chance in it gives the same outcome once more
CHANCY = 0.4  # outcomes often coincide, so with this share of pairs varying, most others may too
LEAST_STATES = 8  # in which an action must have paid best, to pass for idling
LEAST_ENDINGS = 3  # at the greatest depth, that show a time limit


class Steps(NamedTuple):
    """`[n]` calls to the model, ordered by state and action.

    Attributes:
        draw: Steps with the same one had the same random numbers.
        final: Whether it ended its line because a time limit in the state was reached.
    """

    state: Ints
    action: Ints
    after: Ints
    reward: Floats
    draw: Ints
    final: Mask


class States(NamedTuple):
    """`[states]`, and `[menus, actions]` for `open`: 0 where an action is, and else -inf."""

    signs: Floats
    worth: Floats
    menu: Ints
    open: Floats


class Pairs:
    """`[p]` each, ordered by state and action.

    Args:
        certain: Whether the model is known to have no chance in it.

    Attributes:
        of_step: `[n]` the pair of each step.
        cell: Its place in a flat array of `[states, actions]`.
        first: The pairs of state `s` are those from `first[s]` up to `first[s + 1]`.
        chance: The probability that its outcomes vary.
    """

    def __init__(self, steps: Steps, states: States, certain: bool = False) -> None:
        self.steps, self.states = steps, states
        new = np.r_[True, (np.diff(steps.state) != 0) | (np.diff(steps.action) != 0)]
        self.of_step, starts = np.cumsum(new) - 1, np.flatnonzero(new)
        self.state, self.action = steps.state[starts], steps.action[starts]
        self.cell = self.state * states.open.shape[1] + self.action
        self.final = steps.final[starts]
        self.counts = np.bincount(self.of_step).astype(np.float64)
        self.first = np.searchsorted(self.state, np.arange(len(states.signs) + 1))
        twin = starts[self.of_step]
        differs = (steps.after != steps.after[twin]) | (steps.reward != steps.reward[twin])
        self.varies = self.mean(differs) > 0
        odds = (self.varies.sum() + 2) / ((self.counts[~self.varies] > 1).sum() + 0.5)
        odds = odds * REPEATS ** (self.counts - 1) * (not certain)
        self.chance: Floats = np.where(self.varies, 1.0, odds / (1 + odds))

    @property
    def unexplored(self) -> float:
        """The share of known states' actions that is untried, times that of pairs tried once."""
        offered = np.count_nonzero(self.states.open == 0, axis=1)[self.states.menu].sum()
        return float(max(1 - len(self.state) / offered, 0) * np.mean(self.counts == 1))

    @property
    def fresh(self) -> float:
        """The share of pairs whose state was met only once, as far as chance keeps it so."""
        once = np.bincount(self.steps.state)[self.state] == 1
        return float(once.mean() * min(self.chance.mean() / CHANCY, 1))

    @property
    def idle(self) -> bool:
        """Whether one action has always paid best, and no state has been seen to matter.

        The values then say nothing but to spare the other actions' costs.
        """
        steps, states = self.steps, self.states
        less = steps.reward < steps.reward.max()
        best = (np.bincount(steps.action, less) == 0) & (np.bincount(self.action) >= LEAST_STATES)
        ended = (states.signs[steps.after] == 0) & ~steps.final
        return bool(best.any() and less.any() and not (ended.any() or states.worth.any()))

    def mean(self, values: Floats | Mask) -> Floats:
        """Of `[n]` values of the steps."""
        return np.bincount(self.of_step, values) / self.counts


def steps_of(buffer: ReplayBuffer) -> tuple[Steps, int | None]:
    """The paid steps, and the time limit that the present root's lines have run into, if any."""
    rollouts = buffer.rollouts.values()
    table, rewards, paid = (np.concatenate([r[i] for r in rollouts]) for i in range(3))
    roots = np.repeat([root for root, _ in buffer.rollouts], [len(r.steps) for r in rollouts])
    ended = np.array([not place.sign for place in buffer.places])[table[:, AFTER]]
    final, deadline = np.zeros(len(table), np.bool_), None
    for root in np.unique(roots[ended]):
        depth = table[roots == root, DEPTH].max()
        deepest = (roots == root) & (table[:, DEPTH] == depth)
        # A time limit ends every line that lasts so long, and many do.
        lines = sum(key[0] == root for key in buffer.rollouts)
        if ended[deepest].all() and deepest.sum() >= max(lines / 3, LEAST_ENDINGS):
            final |= deepest
            deadline = int(depth) + 1 if root == buffer.root else deadline
    rows = np.flatnonzero(paid)
    rows = rows[np.lexsort((table[rows, ACTION], table[rows, STATE]))]
    state, action, after = (table[rows, column] for column in (STATE, ACTION, AFTER))
    draws = np.unique(table[rows, DRAW], return_inverse=True)[1]
    return Steps(state, action, after, rewards[rows], draws, final[rows]), deadline


def states_of(buffer: ReplayBuffer) -> States:
    open_ = np.full((len(buffer.menus), len(buffer.actions.values)), -np.inf)
    for actions, menu in buffer.menus.items():
        open_[menu, list(actions)] = 0
    signs, menus, worth = (np.array([place[i] for place in buffer.places]) for i in (0, 1, 3))
    return States(signs.astype(np.float64), worth.astype(np.float64), menus, open_)
