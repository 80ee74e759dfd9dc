"""Problems that can be measured cheaply and roughly, or in full for the cost of 1."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import gpvoc
from experiments.problems import measured
from gpvoc.envs import BanditTree, ChoiceTree

TABLES = {
    "assay": "assay_aid1445",
    "cofs": "cofs",
    "freesolv": "freesolv",
    "steplaw": "steplaw",
    "taskset": "taskset_gru",
}
KEPT_ASIDE = ("prompts", "controller")

Design = Any  # a terminal state
Measure = Callable[[Design, int], float]


class PricedTask(ABC):
    """Designs with an outcome at each fidelity, of which more is better."""

    costs: list[float]
    root: Any

    @abstractmethod
    def value(self, design: Design, fidelity: int) -> float: ...

    @abstractmethod
    def rank(self, design: Design) -> int:
        """Return 1 more than the number of designs that are better at the last fidelity."""

    @abstractmethod
    def problem(self, measure: Measure, priced: bool) -> gpvoc.MDP:
        """Return the task for gpvoc. If it is not `priced`, every result is at the fidelity -1."""

    @abstractmethod
    def sample(self, rng: np.random.Generator) -> list[Design]:
        """Return a thousand designs or all of them, in a random order."""

    @abstractmethod
    def unit_points(self, designs: list[Design]) -> np.ndarray:
        """Return the `[n, d]` coordinates of some designs, from 0 to 1."""

    @abstractmethod
    def nearest(self, point: np.ndarray) -> Design: ...


class PricedTable(PricedTask):
    """The `[n, d]` features of some designs, and their `[n, k]` outcomes. A design is a row."""

    root = -1

    def __init__(self, points: np.ndarray, outcomes: np.ndarray, costs: list[float]) -> None:
        self.points = points
        self.outcomes = outcomes
        self.costs = costs
        # The peers get each feature's ranks, which spreads out those that are skewed.
        ranks = pd.DataFrame(points).rank(method="dense").to_numpy() - 1
        self._unit_points = ranks / ranks.max(axis=0).clip(min=1)

    def shuffled(self) -> "PricedTable":
        """Return the table with useless cheap results, which have been dealt to other designs."""
        outcomes = self.outcomes.copy()
        outcomes[:, :-1] = np.random.default_rng(0).permutation(outcomes[:, :-1])
        return PricedTable(self.points, outcomes, self.costs)

    def value(self, design: int, fidelity: int) -> float:
        return float(self.outcomes[design, fidelity])

    def rank(self, design: int) -> int:
        return 1 + int(np.sum(self.outcomes[:, -1] > self.outcomes[design, -1]))

    def problem(self, measure: Measure, priced: bool) -> gpvoc.MDP:
        return _Screen(self.points, measure, dict(enumerate(self.costs)) if priced else None)

    def sample(self, rng: np.random.Generator) -> list[int]:
        return rng.permutation(len(self.points)).tolist()

    def unit_points(self, designs: list[int]) -> np.ndarray:
        return self._unit_points[designs]

    def nearest(self, point: np.ndarray) -> int:
        return int(((self._unit_points - point) ** 2).sum(axis=1).argmin())


class _Screen(gpvoc.MDP):
    noisy = False

    def __init__(self, points: np.ndarray, measure: Measure, fidelities: Any) -> None:
        self._points = points
        self._measure = measure
        self.fidelities = fidelities

    def actions(self, row: int) -> range:
        return range(len(self._points) if row < 0 else 0)

    def transitions(self, state: int, row: int) -> list[tuple[float, int, float]]:
        return [(1.0, row, 0.0)]

    def payoff(self, row: int, rng: np.random.Generator, fidelity: int = -1) -> float:
        return self._measure(row, fidelity)

    def features(self, row: int) -> np.ndarray:
        return self._points[row]


class Controller(PricedTask):
    """Tune a filtered PID controller for a plant of third order, by Euler steps of three sizes.

    A design is the logarithms of three gains and of the filter's time, each scaled from 0 to 1. Its
    loss is the integral of time × |error| after a step, plus a charge for effort. Coarse steps
    make sharp controllers unstable. A design's rank is among a thousand random ones.
    """

    STEPS = (60, 240, 1500)
    LOWEST = np.log([0.1, 0.02, 0.02, 0.05])
    HIGHEST = np.log([20, 10, 20, 2])
    root = ()

    def __init__(self) -> None:
        self.costs = [steps / self.STEPS[-1] for steps in self.STEPS]
        self._others = self._values(np.random.default_rng(0).random((4, 1000)), -1)

    def value(self, design: tuple[float, ...], fidelity: int) -> float:
        return float(self._values(np.array(design)[:, None], fidelity)[0])

    def rank(self, design: tuple[float, ...]) -> int:
        return 1 + int(np.sum(self._others > self.value(design, -1)))

    def problem(self, measure: Measure, priced: bool) -> gpvoc.MDP:
        return ChoiceTree(
            dict.fromkeys(("p", "i", "d", "filter"), gpvoc.Interval(0.0, 1.0)),
            lambda design, fidelity=-1: measure(tuple(design.values()), fidelity),
            noisy=False,
            fidelities=dict(enumerate(self.costs)) if priced else None,
        )

    def sample(self, rng: np.random.Generator) -> list[tuple[float, ...]]:
        return list(map(tuple, rng.random((1000, 4)).tolist()))

    def unit_points(self, designs: list[tuple[float, ...]]) -> np.ndarray:
        return np.array(designs)

    def nearest(self, point: np.ndarray) -> tuple[float, ...]:
        return tuple(point.clip(0, 1).tolist())

    def _values(self, designs: np.ndarray, fidelity: int) -> np.ndarray:
        p, i, d, lag = np.exp(self.LOWEST + designs.T * (self.HIGHEST - self.LOWEST)).T
        step = 15 / self.STEPS[fidelity]
        plant = np.zeros((3, len(p)))
        integral, filtered, loss = np.zeros((3, len(p)))
        for k in range(self.STEPS[fidelity]):
            error = 1 - plant[2]
            slope = (plant[2] - filtered) / np.maximum(lag, step)
            push = (p * error + i * integral - d * slope).clip(-5, 5)
            loss += step * (k * step * np.abs(error) + 0.05 * push**2)
            integral += step * error
            filtered += step * slope
            plant += step * (np.vstack([push, plant[:2]]) - plant)
        return -loss


@cache
def load(folder: str, name: str) -> PricedTask:
    """Return a task. In a table, each column `cost=C` is a fidelity, and others are features."""
    if name == "controller":
        return Controller()
    if name == "prompts":
        return _prompts(folder)
    frame = measured.read(folder, f"fidelities/{TABLES[name]}.csv.gz")
    outcomes = frame.filter(like="cost=")
    costs = [float(column.removeprefix("cost=")) for column in outcomes]
    return PricedTable(frame.drop(columns=list(outcomes)).to_numpy(), outcomes.to_numpy(), costs)


def _prompts(folder: str) -> PricedTable:
    """Return prompts' shares of right answers to some questions or to all. Features say nothing."""
    right = measured.prompt_scores(folder).to_numpy()
    rng = np.random.default_rng(0)
    right = rng.permutation(right, axis=1)
    counts = 24, 91, right.shape[1]
    outcomes = np.column_stack([np.nanmean(right[:, :count], axis=1) for count in counts])
    return PricedTable(rng.random((len(right), 1)), outcomes, [n / counts[-1] for n in counts])


class PricedBanditTree(BanditTree):
    """The paper's tree, whose arms can also be pulled for a tenth of the cost.

    A cheap pull is in other units, and is biased by an amount that differs from arm to arm.

    Args:
        bias: The deviation of that amount, as a share of that of the arms' means.
    """

    def __init__(self, height: int = 7, *, seed: int = 0, bias: float = 0.3) -> None:
        super().__init__(height, seed=seed)
        self.fidelities = {"cheap": 0.1, "full": 1.0}
        errors = np.random.default_rng([seed, 1]).standard_normal(len(self.means))
        self._cheap_means = self.means + bias * self.means.std() * errors

    def payoff(self, state: Any, rng: np.random.Generator, fidelity: str = "full") -> float:
        if fidelity == "full":
            return super().payoff(state, rng)
        return 5 + 3 * (self._cheap_means[state[1]] + self.noise**0.5 * rng.standard_normal())
