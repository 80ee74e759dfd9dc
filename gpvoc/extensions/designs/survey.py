"""A first look at a problem with payoffs, by random trajectories that evaluate nothing."""

import math
from dataclasses import dataclass, field

import numpy as np

from gpvoc.problem.interval import Interval, normaliser
from gpvoc.problem.mdp import draw_outcome
from gpvoc.problem.rooted import RootedProblem, random_action
from gpvoc.problem.seeds import generator
from gpvoc.problem.trajectory import Step, Trajectory

PROBES, PROBE_STEPS = 96, 4000  # trajectories, and steps in all after which none is begun
MAX_LENGTH = 1000
SAMPLES = 3  # of each step, to see whether a sampled one has chance in it


@dataclass
class Survey:
    """What some random trajectories have met.

    Attributes:
        size: Knuth's estimate of the number of trajectories.
        open_ended: Whether one was cut before it reached a terminal state.
    """

    trajectories: list[Trajectory] = field(default_factory=list)
    size: float = 0.0
    chance: bool = False
    opponent: bool = False
    rewards: bool = False
    open_ended: bool = False

    @property
    def deterministic(self) -> bool:
        """Whether one player's actions alone have decided each payoff."""
        return not (self.chance or self.opponent or self.open_ended)

    @classmethod
    def of(cls, rooted: RootedProblem, while_deterministic: bool = False) -> "Survey":
        survey, rng = cls(), np.random.default_rng([rooted.seed, 2])
        sizes: list[float] = []
        while len(sizes) < PROBES and sum(map(len, survey.trajectories)) < PROBE_STEPS:
            sizes.append(survey._probe(rooted, rng))
            rooted.dynamics.check_limit()
            if survey.open_ended or (while_deterministic and not survey.deterministic):
                break
        survey.size = sum(sizes) / len(sizes)
        return survey

    def _probe(self, rooted: RootedProblem, rng: np.random.Generator) -> float:
        dynamics, state, size = rooted.dynamics, rooted.root, 1.0
        sign, trajectory = dynamics.sign(state), list[Step]()
        while options := dynamics.options(state):
            if len(trajectory) == min(dynamics.max_depth, MAX_LENGTH):
                self.open_ended = True
                return math.inf
            self.opponent |= dynamics.sign(state) != sign
            size *= normaliser(options).count if isinstance(options, Interval) else len(options)
            action = random_action(options, rng)
            if dynamics.exact:
                outcomes = rooted.outcomes(state, action)
                self.chance |= len(outcomes) > 1
                trajectory.append(draw_outcome(outcomes, rng)[1])
            else:
                seeds = rng.integers(2**53, size=SAMPLES).tolist()
                drawn = [dynamics.step(state, action, generator(seed)) for seed in seeds]
                self.chance |= any(other != drawn[0] for other in drawn[1:])
                trajectory.append(Step(action, *drawn[0], seeds[0]))
            state = trajectory[-1].state
            self.rewards |= trajectory[-1].reward != 0
        self.trajectories.append(trajectory)
        return size
