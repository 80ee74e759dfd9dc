"""Operations problems that come with a heuristic, and with exact values for the judge alone."""

import math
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
        self.calls = 0
        self._values: dict[State, dict[int, float]] = {}

    @abstractmethod
    def outcomes(self, state: State, action: int) -> list[Outcome]: ...

    @abstractmethod
    def heuristic(self, state: State, rng: Any = None) -> int: ...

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


class Storage(Operation):
    """A day of buying and selling power with a battery. A state is (hour, charge, price shock).

    An action is the charge to buy, or to sell if it is negative. The shock is a random walk that
    scales the hour's usual price. The heuristic buys below one price and sells above another.
    """

    root = (0, 2, 0)
    capacity = 8
    usual_prices = (
        *(30, 26, 24, 22, 24, 30, 42, 58, 62, 50, 40, 34),
        *(30, 28, 32, 40, 54, 72, 80, 70, 56, 44, 36, 32),
    )

    def actions(self, state: State) -> list[int]:
        hour, charge, _ = state
        if hour == 24:
            return []
        return [bought for bought in range(-2, 3) if 0 <= charge + bought <= self.capacity]

    def outcomes(self, state: State, bought: int) -> list[Outcome]:
        hour, charge, shock = state
        traded = bought if bought > 0 else 0.88 * bought  # some power is lost on the way out
        wear = 1.5 * bought**2
        reward = -self._price(hour, shock) * traded - wear
        return [
            (chance, (hour + 1, charge + bought, max(-2, min(shock + change, 2))), reward)
            for chance, change in ((0.3, -1), (0.4, 0), (0.3, 1))
        ]

    def heuristic(self, state: State, rng: Any = None) -> int:
        hour, charge, shock = state
        dearness = self._price(hour, shock) / (42 * math.exp(0.12 * shock))
        must_empty = charge > 2 * (23 - hour)
        if dearness > 1.25 or must_empty:
            wanted = -2
        elif dearness < 0.75 and hour < 19:
            wanted = 2
        else:
            wanted = 0
        return min(self.actions(state), key=lambda bought: abs(bought - wanted))

    def features(self, state: State) -> State:
        return (*state, self.usual_prices[state[0] % 24])

    def _price(self, hour: int, shock: int) -> float:
        return self.usual_prices[hour] * math.exp(0.2 * shock)


class JobShop(Operation):
    """Nine jobs of uncertain length on one machine, whose cost is their weighted tardiness.

    A state is (a bit for each job that is left, time, the last job's family). A change of family
    takes time to set up. The seed draws the jobs. The heuristic is the rule of apparent tardiness
    cost with set-ups (Lee, Bhaskaran and Pinedo, 1997).
    """

    jobs = 9
    families = 3
    set_up_time = 3
    root = (2**jobs - 1, 0, 0)

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        rng = np.random.default_rng(seed)
        self.length = rng.integers(2, 8, self.jobs).tolist()
        self.weight = rng.integers(1, 6, self.jobs).tolist()
        self.family = rng.integers(0, self.families, self.jobs).tolist()
        self.due = rng.integers(5, int(0.9 * sum(self.length)) + 6, self.jobs).tolist()

    def actions(self, state: State) -> list[int]:
        return [job for job in range(self.jobs) if state[0] & (1 << job)]

    def outcomes(self, state: State, job: int) -> list[Outcome]:
        left, time, family = state
        if self.family[job] != family:
            time += self.set_up_time
        outcomes: list[Outcome] = []
        for chance, delay in ((0.5, -1), (0.35, 0), (0.15, 4)):
            end = time + self.length[job] + delay
            tardiness = max(end - self.due[job], 0)
            after = (left & ~(1 << job), end, self.family[job])
            outcomes.append((chance, after, -self.weight[job] * tardiness))
        return outcomes

    def heuristic(self, state: State, rng: Any = None) -> int:
        _, time, family = state

        def log_priority(job: int) -> float:
            slack = max(self.due[job] - self.length[job] - time, 0)
            needs_set_up = self.family[job] != family
            return math.log(self.weight[job] / self.length[job]) - slack / 9 - 0.9 * needs_set_up

        return max(self.actions(state), key=log_priority)

    def features(self, state: State) -> State:
        left, time, family = state
        is_last = [int(family == other) for other in range(self.families)]
        return (*_bits(left, self.jobs), time, *is_last)


class Ambulance(Operation):
    """Twenty calls for four ambulances, which wait at bases along a road of six zones.

    A state is (call, a bit for each busy vehicle, the call's zone, whether it is urgent). An action
    sends an idle vehicle, or hands the call on. The cost is the time to arrive, which counts six
    times for an urgent call. The heuristic sends the nearest, and keeps the last for urgent calls.
    """

    root = (0, 0, 2, 0)
    hand_on = -1
    bases = (0.5, 2, 3, 4.5)
    zone_chances = (0.1, 0.15, 0.4, 0.2, 0.1, 0.05)
    urgent_chance = 0.3
    return_chance = 0.2  # that a busy vehicle is back before the next call

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self._later_values: dict[tuple[int, int], float] = {}

    def actions(self, state: State) -> list[int]:
        call, busy, _, _ = state
        if call == 20:
            return []
        return [*self._idle(busy), self.hand_on]

    def outcomes(self, state: State, vehicle: int) -> list[Outcome]:
        busy = self._busy_after(state, vehicle)
        reward = self._reward(state, vehicle)
        outcomes: list[Outcome] = []
        for back in range(2 ** len(self.bases)):
            if back & ~busy:
                continue  # only a busy vehicle can come back
            away = busy & ~back
            fleet_chance = self.return_chance ** back.bit_count()
            fleet_chance *= (1 - self.return_chance) ** away.bit_count()
            for zone, zone_chance in enumerate(self.zone_chances):
                for urgent, chance in enumerate((1 - self.urgent_chance, self.urgent_chance)):
                    after = (state[0] + 1, away, zone, urgent)
                    outcomes.append((fleet_chance * zone_chance * chance, after, reward))
        return outcomes

    def draw(self, state: State, vehicle: int, rng: np.random.Generator) -> tuple[State, float]:
        """Draw each part of the outcome apart, so that paired rollouts get the same calls."""
        for_urgency, for_zone, *for_vehicles = rng.random(2 + len(self.bases))
        urgent = int(for_urgency < self.urgent_chance)
        zone = int(np.searchsorted(np.cumsum(self.zone_chances[:-1]), for_zone))
        back = sum(1 << i for i, draw in enumerate(for_vehicles) if draw < self.return_chance)
        away = self._busy_after(state, vehicle) & ~back
        return (state[0] + 1, away, zone, urgent), self._reward(state, vehicle)

    def q(self, state: State) -> dict[int, float]:
        """Return the exact value of each action, without summing the same outcomes twice."""
        return {
            vehicle: self._reward(state, vehicle) + self._later_value(state, vehicle)
            for vehicle in self.actions(state)
        }

    def heuristic(self, state: State, rng: Any = None) -> int:
        _, busy, zone, urgent = state
        idle = self._idle(busy)
        if not idle or (len(idle) == 1 and not urgent):
            return self.hand_on
        return min(idle, key=lambda vehicle: abs(self.bases[vehicle] - zone))

    def features(self, state: State) -> State:
        call, busy, zone, urgent = state
        return (call, *_bits(busy, len(self.bases)), zone, urgent)

    def _idle(self, busy: int) -> list[int]:
        return [vehicle for vehicle in range(len(self.bases)) if not busy & (1 << vehicle)]

    def _busy_after(self, state: State, vehicle: int) -> int:
        if vehicle == self.hand_on:
            return state[1]
        return state[1] | (1 << vehicle)

    def _reward(self, state: State, vehicle: int) -> float:
        _, _, zone, urgent = state
        time = 6 if vehicle == self.hand_on else 1 + abs(self.bases[vehicle] - zone)
        return -6 * time if urgent else -time

    def _later_value(self, state: State, vehicle: int) -> float:
        """Return the value of the calls to come, which depends only on who is then busy."""
        key = (state[0], self._busy_after(state, vehicle))
        if key not in self._later_values:
            self._later_values[key] = sum(
                chance * max(self.q(after).values(), default=0.0)
                for chance, after, _ in self.outcomes(state, vehicle)
            )
        return self._later_values[key]


def _bits(number: int, count: int) -> list[int]:
    return [(number >> place) & 1 for place in range(count)]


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


PROBLEMS = Storage, JobShop, Ambulance, Restock, Seats, Upkeep, Fishery, Rentals
