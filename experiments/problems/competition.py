"""Seven domains of the International Probabilistic Planning Competition, of 2011 and 2014.

The models are rddlrepository's. The mean returns in `competition_returns.csv` are from GitHub
`mike-gimelfarb/ICAPS2024Exp`, `post/final_raw.csv`. They are those of doing nothing, of acting at
random, and of PROST, which won both competitions. PROST's is the mean of its runs at 1, 3 and 5
seconds a step.
"""

import math
from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

import gpvoc
from experiments.problems.rddl_program import Program, program_of

# Each domain, and the year of the competition that it is taken from.
DOMAINS = {
    "SysAdmin": 2011,
    "GameOfLife": 2011,
    "Navigation": 2011,
    "CooperativeRecon": 2011,
    "Elevators": 2011,
    "Wildfire": 2014,
    "AcademicAdvising": 2014,
}
INSTANCES = range(1, 11)
MOVES = 40  # in an episode
RETURNS = Path(__file__).with_name("competition_returns.csv")

Action = tuple[int, ...]


class Competition(gpvoc.MDP):
    """An instance of a domain, given by `step` alone, which counts its `calls`.

    A state has a byte for each state fluent, and an action has a 0 or 1 for each action fluent.
    The first action does nothing.
    """

    def __init__(self, domain: str, instance: int, horizon: int = MOVES) -> None:
        self._program = _program(domain, instance)
        self._actions = _actions(self._program.switches, self._program.switches_at_once)
        self.root = self._program.start
        self.horizon = horizon
        self.calls = 0

    def actions(self, state: bytes) -> tuple[Action, ...]:
        return self._actions

    def step(self, state: bytes, action: Action, rng: np.random.Generator) -> tuple[bytes, float]:
        self.calls += 1
        return self._program.step(state, bytes(action), rng.random(len(self._program.coins)))

    def features(self, state: bytes) -> np.ndarray:
        return np.frombuffer(state, np.uint8).astype(float)


def share(domain: str, instance: int, total: float) -> float:
    """Return an episode's `total` reward on a scale where PROST's is 1.

    The scale's 0 is the better of doing nothing and acting at random. Where PROST did no better
    than that, as in instances 8 and 10 of AcademicAdvising, there is no scale and the share is NaN.
    """
    known = pd.read_csv(RETURNS, index_col=["domain", "instance"]).loc[domain, instance]
    floor = max(known["noop"], known["random"])
    if known["prost"] <= floor:
        return math.nan
    return float((total - floor) / (known["prost"] - floor))


@cache
def _program(domain: str, instance: int) -> Program:
    return program_of(f"{domain}_MDP_ippc{DOMAINS[domain]}", instance)


def _actions(switches: int, at_once: int) -> tuple[Action, ...]:
    """Return every way to turn on no more than `at_once` switches."""
    return tuple(
        tuple(int(switch in chosen) for switch in range(switches))
        for count in range(min(at_once, switches) + 1)
        for chosen in combinations(range(switches), count)
    )
