"""Small random MDPs with rare outcomes, endings, loops and discounts, and their exact values."""

from collections.abc import Sequence
from functools import cache

import numpy as np

import gpvoc
from gpvoc.arrays import Floats
from gpvoc.problem.mdp import draw_outcome

Outcome = tuple[float, int, float]


class RandomMdp(gpvoc.MDP):
    """Given by `step` alone. A state is a number, and -1 is the end.

    Args:
        rare: Whether a third of the actions have a large gain or loss, with a chance of 1 to 2%.
        players: With 2, the odd states are the opponent's.
    """

    root = 0
    horizon: int

    def __init__(self, seed: int, rare: bool, players: int = 1) -> None:
        rng = np.random.default_rng([seed, 71])
        size, self.width = int(rng.integers(4, 12)), int(rng.integers(2, 5))
        self.horizon, self.players = int(rng.integers(3, 13)), players
        self.discount = float(rng.choice([1.0, 0.95, 0.8]))
        self.table = {
            (state, action): _outcomes(rng, size, rare)
            for state in range(size)
            for action in range(self.width)
        }

    def actions(self, state: int) -> Sequence[int]:
        return range(self.width) if state >= 0 else ()

    def player(self, state: int) -> int:
        return state % self.players

    def step(self, state: int, action: int, rng: np.random.Generator) -> tuple[int, float]:
        return draw_outcome(self.table[state, action], rng)[1:]

    def true_values(self) -> Floats:
        """Return the root actions' values, by value iteration."""
        return self.values_at(self.root, self.horizon)

    def values_at(self, start: int, steps_left: int) -> Floats:
        """Return the values of a state's actions with so many steps left."""

        @cache
        def action_values(state: int, steps: int) -> list[float]:
            return [
                sum(p * (r + self.discount * value(s, steps - 1)) for p, s, r in self.table[pair])
                for pair in ((state, action) for action in self.actions(state))
            ]

        def value(state: int, steps: int) -> float:
            best = min if self.player(state) else max
            return best(action_values(state, steps), default=0.0) if steps else 0.0

        return np.array(action_values(start, steps_left))


class ListedRandomMdp(RandomMdp):
    """The same, with its probabilities listed."""

    def transitions(self, state: int, action: int) -> list[Outcome]:
        return self.table[state, action]


def _outcomes(rng: np.random.Generator, size: int, rare: bool) -> list[Outcome]:
    chances = rng.dirichlet(np.ones(rng.integers(1, 4)))
    outcomes = [(p, int(rng.integers(-1, size)), float(rng.normal())) for p in chances]
    if rare and rng.random() < 1 / 3:
        chance, reward = rng.uniform(0.01, 0.02), rng.choice([-1, 1]) * rng.uniform(30, 100)
        outcomes = [(p * (1 - chance), after, gain) for p, after, gain in outcomes]
        outcomes.append((chance, int(rng.integers(-1, size)), float(reward)))
    return outcomes
