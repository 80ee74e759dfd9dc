"""Baselines that are a bandit rule at the root, with UCT below and no posterior."""

import math

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.policies.base import Policy
from gpvoc.core.tree.forest import CLOSED, COUNT, MEAN, PENDING, select

VOI_RATE = 8 * (math.sqrt(2) - 1) ** 2


class BanditRule(Policy):
    posterior = False

    def values(self, state: KnowledgeState, dynamic: Floats) -> Floats:
        """Each action's average return; an untried one gets the average of all."""
        count, mean = state.rows[:, COUNT], state.rows[:, MEAN]
        return state.cut.sign * np.where(count > 0, mean, count @ mean / max(count.sum(), 1))

    def recommend(self, state: KnowledgeState, values: Floats) -> int:
        return int(np.where(state.rows[:, COUNT] > 0, values, -np.inf).argmax())

    def _averages(self, state: KnowledgeState) -> Floats:
        return self.values(state, np.zeros(0))


class Uct(BanditRule):
    """UCB1 at the root as well (Kocsis and Szepesvári, 2006)."""

    def choose(self, state: KnowledgeState) -> int | None:
        rows = state.rows
        if state.restricted:
            rows[:, CLOSED] = ~state.allowed
        return select(rows, 0, len(rows), state.cut.sign, state.exploration, state.rng.random())


class Voi(BanditRule):
    """The Hoeffding bound on the value of information (Hay et al., 2012).

    It wants returns in [0, 1], so they are scaled by the lowest and highest seen.
    """

    def choose(self, state: KnowledgeState) -> int | None:
        tried = state.rows[:, COUNT] + state.rows[:, PENDING]
        low, high = state.cut.forest.returns.span(state.cut.sign)
        if not tried.all() or len(tried) == 1 or not low < high < math.inf:
            return state.best(-tried)
        means = (self._averages(state) - low) / (high - low)
        second, best = np.argsort(means)[-2:]
        stake, gap = np.full(len(means), 1 - means[best]), means[best] - means
        stake[best], gap[best] = means[second], gap[second]
        return state.best(np.log(stake.clip(min=1e-12) / tried) - VOI_RATE * gap**2 * tried)


class Halving(BanditRule):
    """Sequential halving (Karnin et al., 2013). Without a budget, it keeps doubling one."""

    def __init__(self) -> None:
        self._survivors: Ints = np.zeros(0, np.int64)
        self._quota = 0  # rollouts that each survivor is to have had by the end of the round
        self._deadline = 0

    def choose(self, state: KnowledgeState) -> int | None:
        tried = state.rows[:, COUNT] + state.rows[:, PENDING]
        spent = int(tried.sum())
        if spent >= self._deadline:
            self._deadline = max(state.budget or 0, spent)
            if self._deadline == spent:
                self._deadline = max(2 * spent, 4 * len(tried))
            self._start_round(np.arange(len(tried)), tried)
        elif tried[self._survivors].min() >= self._quota:
            order = np.argsort(-self._averages(state)[self._survivors], kind="stable")
            self._start_round(self._survivors[order[: max((len(order) + 1) // 2, 2)]], tried)
        scores = np.full(len(tried), -np.inf)
        scores[self._survivors] = -tried[self._survivors]
        return state.best(scores)

    def recommend(self, state: KnowledgeState, values: Floats) -> int:
        finalist = np.isin(np.arange(len(values)), self._survivors) | (not len(self._survivors))
        return super().recommend(state, np.where(finalist, values, -np.inf))

    def _start_round(self, survivors: Ints, tried: Floats) -> None:
        rounds_left = max(math.ceil(math.log2(len(survivors))), 1)
        share = (self._deadline - int(tried.sum())) // (rounds_left * len(survivors))
        self._survivors, self._quota = survivors, int(tried[survivors].min()) + max(share, 1)
