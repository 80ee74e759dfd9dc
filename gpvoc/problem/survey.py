"""A first look at a problem, by random trajectories that evaluate no payoff."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gpvoc.problem.interval import Interval, normaliser
from gpvoc.problem.mdp import draw_outcome
from gpvoc.problem.rooted import RootedProblem, random_action
from gpvoc.problem.seeds import generator
from gpvoc.problem.trajectory import Step, Trajectory

PROBES, PROBE_STEPS = 96, 4000  # trajectories, and steps in all after which none is begun
MAX_LENGTH = 1000
SAMPLES = 3  # of each sampled step, to find chance that does not come from its `rng`


@dataclass
class Survey:
    """What some random trajectories have met. Chance and an opponent go to `Dynamics.seen`.

    Attributes:
        size: Knuth's estimate of the number of trajectories.
        rewards: Whether some step had a reward.
        open_ended: Whether one was cut before it reached a terminal state.
    """

    trajectories: list[Trajectory] = field(default_factory=list)
    size: float = 0.0
    rewards: bool = False
    open_ended: bool = False

    @classmethod
    def of(cls, rooted: RootedProblem, until: Callable[[], bool] = lambda: False) -> "Survey":
        """Return a survey, which ends early once `until` is true after some trajectory."""
        survey = cls()
        rng = np.random.default_rng([rooted.seed, 2])
        sizes: list[float] = []
        while len(sizes) < PROBES and sum(map(len, survey.trajectories)) < PROBE_STEPS:
            sizes.append(survey._probe(rooted, rng))
            rooted.dynamics.check_limit()
            if survey.open_ended or until():
                break
        survey.size = sum(sizes) / len(sizes)
        return survey

    def _probe(self, rooted: RootedProblem, rng: np.random.Generator) -> float:
        dynamics = rooted.dynamics
        state = rooted.root
        size = 1.0
        trajectory: list[Step] = []
        while options := dynamics.options(state):
            if len(trajectory) == min(dynamics.max_depth, MAX_LENGTH):
                self.open_ended = True
                return math.inf
            dynamics.sign(state)  # which notes an opponent
            size *= normaliser(options).count if isinstance(options, Interval) else len(options)
            action = random_action(options, rng)
            if dynamics.exact:
                outcomes = rooted.outcomes(state, action)
                trajectory.append(draw_outcome(outcomes, rng)[1])
            else:
                seeds = rng.integers(2**53, size=SAMPLES).tolist()
                seeds = seeds[:1] if dynamics.seen.chance else seeds
                drawn = [dynamics.step(state, action, generator(seed)) for seed in seeds]
                dynamics.seen.chance |= any(other != drawn[0] for other in drawn[1:])
                trajectory.append(Step(action, *drawn[0], seeds[0]))
            state = trajectory[-1].state
            self.rewards |= trajectory[-1].reward != 0
        self.trajectories.append(trajectory)
        return size
