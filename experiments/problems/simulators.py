"""Problems with rewards along the way, given by `step` alone. Their exact values are known."""

import math
import zlib
from functools import cache, lru_cache
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

import gpvoc

Outcomes = list[tuple[float, Any, float]]
HEADINGS = [(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)]


class Simulator(gpvoc.MDP):
    """`outcomes` and `spread`, the scale of a return, are for the judge and for tuning UCT."""

    horizon: int
    spread: float

    def outcomes(self, state: Any, action: Any) -> Outcomes:
        raise NotImplementedError

    def start(self, rng: np.random.Generator) -> Any:
        raise NotImplementedError

    def step(self, state: Any, action: Any, rng: np.random.Generator) -> tuple[Any, float]:
        draw = rng.random()
        for outcome in self.outcomes(state, action):
            if (draw := draw - outcome[0]) < 0:
                break
        return outcome[1:]

    def exact_values(self, state: Any) -> dict[Any, float]:
        return {action: _worth(self, state, action, self.horizon) for action in self.actions(state)}


def _worth(problem: Simulator, state: Any, action: Any, left: int) -> float:
    outcomes = problem.outcomes(state, action)
    return sum(p * (reward + _best(problem, after, left - 1)) for p, after, reward in outcomes)


@cache
def _best(problem: Simulator, state: Any, left: int) -> float:
    actions = problem.actions(state) if left else ()
    return max((_worth(problem, state, action, left) for action in actions), default=0.0)


class Inventory(Simulator):
    """Stock up to 20. Demand is uniform on 0 to 9, and is lost if it is not met."""

    horizon, spread = 6, 25.0

    def actions(self, stock: int) -> range:
        return range(0, 21 - stock, 2)

    def outcomes(self, stock: int, order: int) -> Outcomes:
        return [(0.1, *self._sell(stock, order, demand)) for demand in range(10)]

    def step(self, stock: int, order: int, rng: np.random.Generator) -> tuple[int, float]:
        return self._sell(stock, order, int(10 * rng.random()))

    def features(self, stock: int) -> list[int]:
        return [stock]

    def start(self, rng: np.random.Generator) -> int:
        return int(rng.integers(10))

    def _sell(self, stock: int, order: int, demand: int) -> tuple[int, float]:
        left = stock + order - demand
        return max(left, 0), -5.0 * (order > 0) - max(left, -10 * left)


class Sailing(Simulator):
    """Cross a 6×6 lake, but never into the wind, which keeps turning. A state is x, y, wind."""

    horizon, spread = 16, 12.0

    def actions(self, state: tuple[int, int, int]) -> list[int]:
        x, y, wind = state
        return [
            heading
            for heading, (dx, dy) in enumerate(HEADINGS if (x, y) != (5, 5) else ())
            if heading != (wind + 4) % 8 and 0 <= x + dx < 6 and 0 <= y + dy < 6
        ]

    def outcomes(self, state: tuple[int, int, int], heading: int) -> Outcomes:
        (x, y, wind), (dx, dy) = state, HEADINGS[heading]
        cost = math.hypot(dx, dy) * (1 + min((heading - wind) % 8, (wind - heading) % 8))
        turns = (0.3, -1), (0.4, 0), (0.3, 1)
        return [(p, (x + dx, y + dy, (wind + turn) % 8), -cost) for p, turn in turns]

    def features(self, state: tuple[int, int, int]) -> list[float]:
        x, y, wind = state
        return [x, y, math.sin(wind * math.pi / 4), math.cos(wind * math.pi / 4)]

    def start(self, rng: np.random.Generator) -> tuple[int, ...]:
        return tuple(rng.integers((4, 4, 8)).tolist())


class Lake(Simulator):
    """Gymnasium's slippery FrozenLake, without features."""

    horizon, spread = 30, 0.25

    def __init__(self) -> None:
        self._table = gym.make("FrozenLake-v1").get_wrapper_attr("P")

    def actions(self, state: int) -> range:
        return range(0 if state in (5, 7, 11, 12, 15) else 4)

    def outcomes(self, state: int, action: int) -> Outcomes:
        return [row[:3] for row in self._table[state][action]]

    def start(self, rng: np.random.Generator) -> int:
        return int(rng.choice([state for state in range(16) if self.actions(state)]))


class Machines(Simulator):
    """Ten machines in a ring each earn their own rate, and fail sooner beside a failed one.

    One can be serviced a day, after which it runs for sure. A state has a bit for each.
    """

    horizon, spread = 8, 8.0
    RATES = np.linspace(0.4, 1.6, 10)
    BITS = np.arange(1024)[:, None] >> np.arange(10) & 1
    RUNS_ON = np.where(BITS, np.where(np.roll(BITS, 1, axis=1), 0.92, 0.6), 0.05)

    def actions(self, state: int) -> range:
        return range(10)

    def step(self, state: int, machine: int, rng: np.random.Generator) -> tuple[int, float]:
        after = int((rng.random(10) < self.RUNS_ON[state]) @ (1 << np.arange(10))) | 1 << machine
        return after, float(self.BITS[after] @ self.RATES)

    def features(self, state: int) -> NDArray[np.int64]:
        return self.BITS[state]

    def start(self, rng: np.random.Generator) -> int:
        return int(rng.integers(1024))

    def exact_values(self, state: int) -> dict[Any, float]:
        return dict(enumerate(_machine_values()[:, state].tolist()))


@cache
def _machine_values() -> NDArray[np.float64]:
    bits, chances = Machines.BITS, Machines.RUNS_ON
    moves = np.exp(np.log(chances) @ bits.T + np.log1p(-chances) @ (1 - bits).T)
    serviced, values = np.arange(1024) | (1 << np.arange(10))[:, None], np.zeros((1, 1024))
    for _ in range(Machines.horizon):
        values = (bits @ Machines.RATES + values.max(axis=0))[serviced] @ moves.T
    return values


class Queues(Simulator):
    """One server and three queues of different urgency. It was kept aside while tuning."""

    horizon, spread = 12, 25.0
    ARRIVALS, SERVICE, COSTS = (0.3, 0.25, 0.2), (0.9, 0.6, 0.4), (1.0, 2.0, 2.5)

    def actions(self, state: tuple[int, ...]) -> range:
        return range(3)

    def outcomes(self, state: tuple[int, ...], queue: int) -> Outcomes:
        found = []
        for served, chance in ((1, self.SERVICE[queue]), (0, 1 - self.SERVICE[queue])):
            for arrival, p in (*enumerate(self.ARRIVALS), (None, 1 - sum(self.ARRIVALS))):
                after = [
                    max(n - served * (i == queue), 0) + (i == arrival) for i, n in enumerate(state)
                ]
                cost = sum(c * n * n / 4 for c, n in zip(self.COSTS, after, strict=True))
                found.append((chance * p, tuple(min(n, 7) for n in after), -cost))
        return found

    def features(self, state: tuple[int, ...]) -> tuple[int, ...]:
        return state

    def start(self, rng: np.random.Generator) -> tuple[int, ...]:
        return tuple(rng.integers(5, size=3).tolist())


class Blinded(gpvoc.MDP):
    """The same problem with noise for features. If `unique`, its states never repeat either."""

    def __init__(self, problem: Simulator, width: int, unique: bool) -> None:
        self._problem, self._width, self._unique = problem, width, unique
        self.horizon = problem.horizon

    def actions(self, state: tuple[Any, float]) -> Any:
        return self._problem.actions(state[0])

    def step(self, state: tuple[Any, float], action: Any, rng: np.random.Generator) -> Any:
        after, reward = self._problem.step(state[0], action, rng)
        return (after, hash((state, action, rng.random())) if self._unique else 0), reward

    def features(self, state: tuple[Any, float]) -> NDArray[np.float64]:
        return _noise(zlib.crc32(repr(state).encode()) % 2**16, self._width)


@lru_cache(maxsize=2**16)
def _noise(seed: int, width: int) -> NDArray[np.float64]:
    return np.random.default_rng(seed).normal(size=width)


SIMULATORS: dict[str, Simulator] = {
    kind.__name__.lower(): kind() for kind in (Inventory, Sailing, Lake, Machines, Queues)
}
