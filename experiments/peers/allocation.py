"""Ways to share a budget of runs among a few systems. Each returns the system that it picks."""

import math

import numpy as np

from experiments.problems.selection import Systems


class Runs:
    """The results of each system so far. All systems' k-th runs share a seed."""

    def __init__(self, systems: Systems, seed: int) -> None:
        self._systems = systems
        self._seed = seed
        self.budget = systems.budget
        self.results: list[list[float]] = [[] for _ in systems.means]

    def add(self, system: int, count: int) -> None:
        results = self.results[system]
        for _ in range(count):
            rng = np.random.default_rng([self._seed, 2, len(results)])
            results.append(self._systems.run(system, rng))

    @property
    def means(self) -> np.ndarray:
        return np.array([np.mean(results) for results in self.results])


def at_random(runs: Runs, rng: np.random.Generator) -> int:
    """One run of each system, and the rest at random."""
    count = len(runs.results)
    for system in rng.permutation(np.r_[:count, rng.integers(count, size=runs.budget - count)]):
        runs.add(system, 1)
    return int(runs.means.argmax())


def equal(runs: Runs, _: np.random.Generator) -> int:
    """The same number of runs for each system."""
    count = len(runs.results)
    for system in range(count):
        runs.add(system, runs.budget // count)
    return int(runs.means.argmax())


def halving(runs: Runs, _: np.random.Generator) -> int:
    """Successive halving (Karnin et al., 2013)."""
    left = np.arange(len(runs.results))
    while len(left) > 1:
        unspent = runs.budget - sum(map(len, runs.results))
        rounds_left = math.ceil(math.log2(len(left)))
        for system in left:
            runs.add(int(system), unspent // rounds_left // len(left))
        left = left[np.argsort(-runs.means[left])[: math.ceil(len(left) / 2)]]
    return int(left[0])


def ocba(runs: Runs, _: np.random.Generator) -> int:
    """Optimal computing budget allocation (Chen et al., 2000), after a third spent evenly."""
    count = len(runs.results)
    first = runs.budget // 3 // count
    for system in range(count):
        runs.add(system, first)
    for spent in range(first * count, runs.budget):
        means = runs.means
        variances = np.array([np.var(results, ddof=1) for results in runs.results]) + 1e-2
        leader = means.argmax()
        wanted = variances / ((means[leader] - means) ** 2 + 1e-4)
        wanted[leader] = 0
        wanted[leader] = math.sqrt(variances[leader] * (wanted**2 / variances).sum())
        lacking = (spent + 1) * wanted / wanted.sum() - [len(results) for results in runs.results]
        runs.add(int(lacking.argmax()), 1)
    return int(runs.means.argmax())


PEERS = {"random": at_random, "equal": equal, "halving": halving, "ocba": ocba}
