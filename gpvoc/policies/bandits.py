"""Baselines that are a bandit rule at the root, with UCT below and no posterior."""

import math

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.policies.base import Policy, Situation
from gpvoc.trees.forest import CLOSED, COUNT, MEAN, PENDING, select

VOI_RATE = 8 * (math.sqrt(2) - 1) ** 2


class BanditRule(Policy):
    posterior = False

    def values(self, situation: Situation, dynamic: Floats) -> Floats:
        """Each action's average return; an untried one gets the average of all."""
        count, mean = situation.rows[:, COUNT], situation.rows[:, MEAN]
        return situation.sign * np.where(count > 0, mean, count @ mean / max(count.sum(), 1))

    def recommend(self, situation: Situation, values: Floats) -> int:
        return int(np.where(situation.rows[:, COUNT] > 0, values, -np.inf).argmax())

    def _averages(self, situation: Situation) -> Floats:
        return self.values(situation, np.zeros(0))


class Uct(BanditRule):
    """UCB1 at the root as well (Kocsis and Szepesvári, 2006)."""

    def choose(self, situation: Situation) -> int | None:
        rows = situation.rows
        if situation.restricted:
            rows[:, CLOSED] = ~situation.allowed
        return select(
            rows, 0, len(rows), situation.sign, situation.exploration, situation.rng.random()
        )


class Voi(BanditRule):
    """The Hoeffding bound on the value of information (Hay et al., 2012).

    It wants returns in [0, 1], so they are scaled by the lowest and highest seen.
    """

    def choose(self, situation: Situation) -> int | None:
        tried = situation.rows[:, COUNT] + situation.rows[:, PENDING]
        low, high = situation.span
        if not tried.all() or len(tried) == 1 or not low < high < math.inf:
            return situation.best(-tried)
        means = (self._averages(situation) - low) / (high - low)
        second, best = np.argsort(means)[-2:]
        stake, gap = np.full(len(means), 1 - means[best]), means[best] - means
        stake[best], gap[best] = means[second], gap[second]
        return situation.best(np.log(stake.clip(min=1e-12) / tried) - VOI_RATE * gap**2 * tried)


class Halving(BanditRule):
    """Sequential halving (Karnin et al., 2013). Without a budget, it keeps doubling one."""

    def __init__(self) -> None:
        self._survivors: Ints = np.zeros(0, np.int64)
        self._quota = 0  # rollouts that each survivor is to have had by the end of the round
        self._deadline = 0

    def choose(self, situation: Situation) -> int | None:
        tried = situation.rows[:, COUNT] + situation.rows[:, PENDING]
        spent = int(tried.sum())
        if spent >= self._deadline:
            self._deadline = max(situation.budget or 0, spent)
            if self._deadline == spent:
                self._deadline = max(2 * spent, 4 * len(tried))
            self._start_round(np.arange(len(tried)), tried)
        elif tried[self._survivors].min() >= self._quota:
            order = np.argsort(-self._averages(situation)[self._survivors], kind="stable")
            self._start_round(self._survivors[order[: max((len(order) + 1) // 2, 2)]], tried)
        scores = np.full(len(tried), -np.inf)
        scores[self._survivors] = -tried[self._survivors]
        return situation.best(scores)

    def recommend(self, situation: Situation, values: Floats) -> int:
        finalist = np.isin(np.arange(len(values)), self._survivors) | (not len(self._survivors))
        return super().recommend(situation, np.where(finalist, values, -np.inf))

    def _start_round(self, survivors: Ints, tried: Floats) -> None:
        rounds_left = max(math.ceil(math.log2(len(survivors))), 1)
        share = (self._deadline - int(tried.sum())) // (rounds_left * len(survivors))
        self._survivors, self._quota = survivors, int(tried[survivors].min()) + max(share, 1)
