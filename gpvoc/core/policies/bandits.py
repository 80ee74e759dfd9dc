"""The tree-free baselines: a bandit rule at the root, with UCT below and no posterior."""

import copy
import math
from typing import Self

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.policies.base import SelectionRule
from gpvoc.core.tree.ucb import CLOSED, COUNT, MEAN, PENDING, select

# This is the constant in the exponent of the bound of Hay et al. (2012).
VOI_RATE = 8 * (math.sqrt(2) - 1) ** 2


class BanditRule(SelectionRule):
    """A policy whose leaves are the root's actions, and which goes by their average returns."""

    def recommend(self, values: Floats, counts: Floats) -> int:
        """Return the root action to take, given the actions' average values and their counts."""
        return int(np.where(counts > 0, values, -np.inf).argmax())


class Uct(BanditRule):
    """UCT (Kocsis and Szepesvári, 2006), `"uct"`: UCB1 at the root as well as below it."""

    name = "uct"
    _exploration: float | None = None

    def for_new_search(self, exploration: float | None) -> Self:
        own = copy.copy(self)
        own._exploration = exploration
        return own

    def select(self, state: KnowledgeState) -> int | None:
        rows = state.rows
        if state.allowed is not state.cut.all_leaves:
            rows[:, CLOSED] = ~state.allowed
        exploration = state.cut.forest.returns.exploration(self._exploration)
        return select(rows, 0, len(rows), state.sign, exploration, state.rng.random())


class Voi(BanditRule):
    """The Hoeffding bound on the value of information (Hay et al., 2012), `"voi"`.

    It wants returns in [0, 1], so they are scaled by the lowest and highest seen.
    """

    name = "voi"

    def select(self, state: KnowledgeState) -> int | None:
        tried = state.rows[:, COUNT] + state.rows[:, PENDING]
        low, high = state.cut.forest.returns.span(state.sign)
        if not tried.all() or len(tried) == 1 or not low < high < math.inf:
            return state.best(-tried)
        means = (_values(state) - low) / (high - low)
        # An action with n rollouts scores stake / n * exp(-VOI_RATE gap² n). For the best action,
        # the stake is the second-best mean, and the gap is its lead. For any other, the stake is 1
        # less the best mean, and the gap is how far it trails.
        second, best = np.argsort(means)[-2:]
        stake = np.full(len(means), 1 - means[best])
        gap = means[best] - means
        stake[best] = means[second]
        gap[best] = gap[second]
        return state.best(np.log(stake.clip(min=1e-12) / tried) - VOI_RATE * gap**2 * tried)


class Halving(BanditRule):
    """Sequential halving (Karnin et al., 2013), `"halving"`. Without a budget it doubles one."""

    name = "halving"
    _survivors: Ints = np.zeros(0, np.int64)
    # Each survivor is to have had this many rollouts by the end of the present round.
    _quota = 0
    # The last round is to end at this many rollouts in all. Then all actions start again.
    _deadline = 0
    _budget = 0

    def for_new_search(self, exploration: float | None) -> Self:
        return copy.copy(self)

    def plan_for(self, budget: int | None) -> None:
        self._budget = budget or 0

    def select(self, state: KnowledgeState) -> int | None:
        tried = state.rows[:, COUNT] + state.rows[:, PENDING]
        spent = int(tried.sum())
        if spent >= self._deadline:
            self._deadline = max(self._budget, spent)
            if self._deadline == spent:
                self._deadline = max(2 * spent, 4 * len(tried))
            self._start_round(np.arange(len(tried)), tried)
        elif tried[self._survivors].min() >= self._quota:
            order = np.argsort(-_values(state)[self._survivors], kind="stable")
            better_half = order[: max((len(order) + 1) // 2, 2)]
            self._start_round(self._survivors[better_half], tried)
        scores = np.full(len(tried), -np.inf)
        scores[self._survivors] = -tried[self._survivors]
        return state.best(scores)

    def recommend(self, values: Floats, counts: Floats) -> int:
        if len(self._survivors):
            counts = counts * np.isin(np.arange(len(values)), self._survivors)
        return super().recommend(values, counts)

    def _start_round(self, survivors: Ints, tried: Floats) -> None:
        rounds_left = max(math.ceil(math.log2(len(survivors))), 1)
        share = (self._deadline - int(tried.sum())) // (rounds_left * len(survivors))
        self._survivors = survivors
        self._quota = int(tried[survivors].min()) + max(share, 1)


def average_values(counts: Floats, averages: Floats, sign: int) -> Floats:
    """Return each action's average for the root's player. An untried one gets that of all."""
    return sign * np.where(counts > 0, averages, counts @ averages / max(counts.sum(), 1))


def _values(state: KnowledgeState) -> Floats:
    return average_values(state.rows[:, COUNT], state.rows[:, MEAN], state.sign)
