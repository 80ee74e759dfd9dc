"""Problems that can be measured cheaply and roughly, or in full for the cost of 1."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import gpvoc
from gpvoc.envs import BanditTree

TABLES = {
    "assay": "assay_aid1445",
    "cofs": "cofs",
    "freesolv": "freesolv",
    "steplaw": "steplaw",
    "taskset": "taskset_gru",
}


class PricedTable(NamedTuple):
    """The `[n, d]` features of some designs, and their `[n, k]` outcomes. Higher is better."""

    points: np.ndarray
    outcomes: np.ndarray
    costs: list[float]

    def shuffled(self) -> "PricedTable":
        """Return the table with useless cheap results, which have been dealt to other designs."""
        outcomes = self.outcomes.copy()
        outcomes[:, :-1] = np.random.default_rng(0).permutation(outcomes[:, :-1])
        return self._replace(outcomes=outcomes)

    def rank(self, row: int) -> int:
        return 1 + int(np.sum(self.outcomes[:, -1] > self.outcomes[row, -1]))


def load(folder: str, name: str) -> PricedTable:
    """Read a table in which each column `cost=C` is a fidelity, and the others are features."""
    frame = pd.read_csv(Path(folder) / "fidelities" / f"{TABLES[name]}.csv.gz")
    outcomes = frame.filter(like="cost=")
    costs = [float(column.removeprefix("cost=")) for column in outcomes]
    return PricedTable(frame.drop(columns=list(outcomes)).to_numpy(), outcomes.to_numpy(), costs)


class Screen(gpvoc.MDP):
    """Pick one row of a table, from the root -1. `seen` has the row and fidelity of each result."""

    noisy = False

    def __init__(self, table: PricedTable, priced: bool) -> None:
        self._table = table
        self.seen: list[tuple[int, int]] = []
        if priced:
            self.fidelities = dict(enumerate(table.costs))

    def actions(self, row: int) -> range:
        return range(len(self._table.points) if row < 0 else 0)

    def transitions(self, state: int, row: int) -> list[tuple[float, int, float]]:
        return [(1.0, row, 0.0)]

    def payoff(self, row: int, rng: np.random.Generator, fidelity: int = -1) -> float:
        self.seen.append((row, fidelity))
        return self._table.outcomes[row, fidelity]

    def features(self, row: int) -> np.ndarray:
        return self._table.points[row]


class PricedBanditTree(BanditTree):
    """The paper's tree, whose arms can also be pulled for a tenth of the cost.

    A cheap pull is in other units, and is biased by an amount that differs from arm to arm.

    Args:
        bias: The deviation of that amount, as a share of that of the arms' means.
    """

    fidelities = {"cheap": 0.1, "full": 1.0}  # noqa: RUF012

    def __init__(self, height: int = 7, *, seed: int = 0, bias: float = 0.3) -> None:
        super().__init__(height, seed=seed)
        errors = np.random.default_rng([seed, 1]).standard_normal(len(self.means))
        self._cheap_means = self.means + bias * self.means.std() * errors

    def payoff(self, state: Any, rng: np.random.Generator, fidelity: str = "full") -> float:
        if fidelity == "full":
            return super().payoff(state, rng)
        return 5 + 3 * (self._cheap_means[state[1]] + self.noise**0.5 * rng.standard_normal())
