"""Ranking and selection: which of a few systems has the highest mean, judging by noisy runs?"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from experiments.problems import measured

KINDS = ("even", "uneven", "shared luck", "pass or fail", "one ahead", "skewed")
SYSTEMS = 8  # in a problem of those kinds
BUDGET = 160

# Other problems are `[systems, runs]` tables of results. A column's runs had the same random
# numbers, or the same question. These are their budgets.
TABLES = {"inventory": 120, "erratic best": 120, "erratic loser": 120, "prompts": 480}
TABLES_OF_A_KIND = 20
RUNS = 4000  # of each system, in a table that is simulated


class Systems(NamedTuple):
    """A problem of selection.

    Attributes:
        means: Each system's true mean, for the judge alone.
        run: Returns one result of a system, given its number and a random generator.
        tolerance: How far below the best mean a user would accept the answer's to be.
        budget: The number of runs that a method may make.
    """

    means: np.ndarray
    run: Callable[[int, np.random.Generator], float]
    tolerance: float = 0.0
    budget: int = BUDGET


def systems_of(kind: str, seed: int) -> Systems:
    """Return a problem. Its runs draw their luck from `rng`, and their own noise from elsewhere."""
    own = np.random.default_rng([seed, 1])
    means = own.normal(size=SYSTEMS)
    noises = np.full(SYSTEMS, 2.0)
    loadings = np.zeros(SYSTEMS)
    if kind == "pass or fail":
        odds = 1 / (1 + np.exp(-1 - 0.7 * means))
        # Half of the runs put the round's question, and the others one of their own.
        return Systems(
            odds,
            lambda i, rng: float((rng if own.random() < 0.5 else own).random() < odds[i]),
            0.05,
        )
    if kind == "skewed":
        return Systems(means, lambda i, _: means[i] + 2 * (1 - own.exponential()), 0.25)
    if kind == "uneven":
        noises = 1.5 * own.lognormal(size=SYSTEMS)
    elif kind == "shared luck":
        noises = np.ones(SYSTEMS)
        loadings = own.uniform(2, 5, SYSTEMS)
    elif kind == "one ahead":
        means = np.eye(SYSTEMS)[own.integers(SYSTEMS)]

    def run(i: int, rng: np.random.Generator) -> float:
        return float(means[i] + loadings[i] * rng.normal() + noises[i] * own.normal())

    return Systems(means, run, 0.25)


def tabled(kind: str, seed: int, folder: str | None = None) -> Systems:
    """Return a problem whose runs are drawn from a table. Only the prompts need a `folder`."""
    table = table_of(kind, seed % TABLES_OF_A_KIND, folder)
    # The systems are shuffled, so that no method gains by how it breaks ties.
    table = np.random.default_rng(seed).permutation(table)

    def run(system: int, rng: np.random.Generator) -> float:
        return float(table[system, rng.integers(table.shape[1])])

    return Systems(table.mean(axis=1), run, budget=TABLES[kind])


@cache
def table_of(kind: str, number: int, folder: str | None = None) -> np.ndarray:
    rng = np.random.default_rng([7, number])
    if kind == "inventory":
        return _inventory(rng)
    if kind == "erratic best":
        return _normal(rng, means=[0, -1, -1.5, -2, -2.5, -3], deviations=[3] + [0.2] * 5)
    if kind == "erratic loser":
        return _normal(rng, means=[0, -0.2, -0.4, -0.8, -1.5, -6], deviations=[0.5] * 5 + [10])
    if kind == "prompts" and folder is not None:
        scores = measured.prompt_scores(folder).to_numpy()
        return scores[rng.choice(len(scores), 12, replace=False)]
    raise ValueError(f"expected one of {list(TABLES)}, with a folder for prompts; got {kind!r}.")


def _inventory(rng: np.random.Generator) -> np.ndarray:
    """Return the daily profit of twelve (s, S) rules, over 40 days of exponential demand.

    When the stock falls below s, an order costs 120 and brings it up to S overnight. Each day, a
    unit in stock costs 1 and a unit owed costs 6.
    """
    days = 40
    reorder_below = np.tile([40, 80, 120, 160], 3)[:, None]
    order_up_to = reorder_below + np.repeat([40, 110, 180], 4)[:, None]
    stock = order_up_to * np.ones(RUNS)
    profit = np.zeros_like(stock)
    for _ in range(days):
        stock -= rng.exponential(60, RUNS)
        ordering = stock < reorder_below
        profit -= np.maximum(stock, 0)
        profit -= 6 * np.maximum(-stock, 0)
        profit -= 120 * ordering
        stock = np.where(ordering, order_up_to, stock)
    return profit / days


def _normal(rng: np.random.Generator, means: list[float], deviations: list[float]) -> np.ndarray:
    """Return independent normal results, so that sharing random numbers gains nothing."""
    return np.c_[means] + np.c_[deviations] * rng.normal(size=(len(means), RUNS))
