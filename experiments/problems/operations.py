"""Operations problems that come with a heuristic, and with exact values for the judge alone."""

from abc import abstractmethod
from typing import Any

import numpy as np

import gpvoc
from gpvoc.problem.mdp import draw_outcome

State = tuple[int, ...]
Outcome = tuple[float, State, float]


class Operation(gpvoc.MDP):
    """Given to the planner by `step` alone, which counts its `calls`."""

    root: State

    def __init__(self, seed: int) -> None:
        self.calls, self._values = 0, dict[State, dict[int, float]]()

    @abstractmethod
    def outcomes(self, state: State, action: int) -> list[Outcome]: ...

    def features(self, state: State) -> State:
        return state

    def step(self, state: State, action: int, rng: np.random.Generator) -> tuple[State, float]:
        self.calls += 1
        return self.draw(state, action, rng)

    def draw(self, state: State, action: int, rng: np.random.Generator) -> tuple[State, float]:
        return draw_outcome(self.outcomes(state, action), rng)[1:]

    def q(self, state: State) -> dict[int, float]:
        """Return the exact value of each action."""
        if state not in self._values:
            actions: Any = self.actions(state)
            self._values[state] = {
                action: sum(
                    chance * (reward + max(self.q(after).values(), default=0.0))
                    for chance, after, reward in self.outcomes(state, action)
                )
                for action in actions
            }
        return self._values[state]


class Restock(Operation):
    """Twelve weeks of orders that arrive a week later. A state is (week, stock).

    The heuristic orders up to a fixed level, which is nearly optimal.
    """

    root, demand = (0, 3), (0.1, 0.2, 0.3, 0.2, 0.1, 0.1)

    def actions(self, state: State) -> range:
        return range(5 if state[0] < 12 else 0)

    def outcomes(self, state: State, order: int) -> list[Outcome]:
        week, stock = state
        return [
            (chance, (week + 1, left + order), 5.0 * (stock - left) - order - 0.5 * left)
            for wanted, chance in enumerate(self.demand)
            for left in [max(stock - wanted, 0)]
        ]

    def heuristic(self, state: State, rng: Any = None) -> int:
        level = 6 if state[0] < 11 else 0
        return int(np.clip(level - state[1], 0, 4))


class Seats(Operation):
    """Sixteen days to sell six seats, at one of four prices a day. A state is (day, seats).

    Buyers pay more as the day nears. The heuristic goes by the seats left for each day.
    """

    root, prices = (0, 6), (40, 60, 90, 130)

    def actions(self, state: State) -> tuple[int, ...]:
        return self.prices if state[0] < 16 and state[1] else ()

    def outcomes(self, state: State, price: int) -> list[Outcome]:
        day, seats = state
        chance = float(np.exp(-((price / (55 + 4 * day)) ** 2)))
        return [(chance, (day + 1, seats - 1), price), (1 - chance, (day + 1, seats), 0.0)]

    def heuristic(self, state: State, rng: Any = None) -> int:
        pace = state[1] / (16 - state[0])
        return self.prices[int(np.searchsorted([-0.6, -0.35, -0.2], -pace))]


class Upkeep(Operation):
    """Fourteen shifts of a machine that wears. A state is (shift, wear), and wear 6 is broken.

    It can be run (0), serviced (1) or replaced (2). The heuristic's thresholds are nearly optimal.
    """

    root = (0, 1)

    def actions(self, state: State) -> range:
        return range(3 if state[0] < 14 else 0)

    def outcomes(self, state: State, action: int) -> list[Outcome]:
        shift, wear = state
        wear, cost = ((wear, 0), (max(wear - 2, 0), 4), (0, 11))[action]
        output = 10.0 - wear if wear < 6 else -5.0
        steps = enumerate((0.4, 0.45, 0.15))
        return [(chance, (shift + 1, min(wear + more, 6)), output - cost) for more, chance in steps]

    def heuristic(self, state: State, rng: Any = None) -> int:
        return 2 if state[1] == 6 else int(state[1] >= 2 and state[0] < 12)


class Fishery(Operation):
    """Twelve seasons of catches from a stock that grows by chance. A state is (season, stock).

    The heuristic leaves a fixed stock to breed until the last seasons, which is nearly optimal.
    """

    root, capacity = (0, 9), 16

    def actions(self, state: State) -> range:
        return range(min(state[1], 5) + 1 if state[0] < 12 else 0)

    def outcomes(self, state: State, catch: int) -> list[Outcome]:
        season, stock = state
        left = stock - catch
        growth = 0.6 * left * (1 - left / self.capacity)
        profit = 4.0 * catch - 0.2 * catch**2
        return [
            (chance, (season + 1, min(left + round(weather * growth), self.capacity)), profit)
            for chance, weather in ((0.25, 0.2), (0.5, 1.0), (0.25, 1.8))
        ]

    def heuristic(self, state: State, rng: Any = None) -> int:
        spared = min(7, 3 * (11 - state[0]))
        return int(np.clip(state[1] - spared, 0, 5))


class Rentals(Operation):
    """Twenty customers ask for one of four vans. A state is (customer, vans out, kind of customer).

    Each is served (1) or turned away (0). The heuristic keeps the last vans for those who pay more,
    which is nearly optimal.
    """

    root, fares, shares = (0, 1, 0), (3.0, 6.0, 14.0), (0.45, 0.3, 0.25)

    def actions(self, state: State) -> range:
        return range(0 if state[0] == 20 else 1 + (state[1] < 4))

    def outcomes(self, state: State, served: int) -> list[Outcome]:
        customer, out, kind = state
        out += served
        return [
            (share * chance, (customer + 1, out - back, next_kind), served * self.fares[kind])
            for back, chance in enumerate((1 - 0.12 * out, 0.12 * out))
            for next_kind, share in enumerate(self.shares)
            if chance
        ]

    def heuristic(self, state: State, rng: Any = None) -> int:
        customer, out, kind = state
        return int(out < (4 if customer >= 18 else (2, 3, 4)[kind]))


PROBLEMS = Restock, Seats, Upkeep, Fishery, Rentals
