"""A first look at a problem with payoffs, by random lines that evaluate nothing."""

import math
from dataclasses import dataclass, field

import numpy as np

from gpvoc.problem.interval import Interval, normaliser
from gpvoc.problem.mdp import draw_outcome
from gpvoc.problem.rooted import RootedProblem, random_action
from gpvoc.problem.seeds import generator
from gpvoc.problem.trajectory import Step, Trajectory

PROBES, PROBE_STEPS = 96, 4000  # lines, and steps in them all after which no more are begun
LONGEST_LINE = 1000
SAMPLES = 3  # of each step, to see whether a sampled one has chance in it


@dataclass
class Survey:
    """What the lines have met.

    Attributes:
        size: Knuth's estimate of the number of lines.
        open_ended: Whether one was cut before it reached a terminal state.
    """

    lines: list[Trajectory] = field(default_factory=list)
    size: float = 0.0
    chance: bool = False
    opponent: bool = False
    rewards: bool = False
    open_ended: bool = False

    @property
    def plain(self) -> bool:
        return not (self.chance or self.opponent or self.open_ended)

    @classmethod
    def of(cls, moves: RootedProblem, while_plain: bool = False) -> "Survey":
        survey, rng = cls(), np.random.default_rng([moves.seed, 2])
        sizes: list[float] = []
        while len(sizes) < PROBES and sum(map(len, survey.lines)) < PROBE_STEPS:
            sizes.append(survey._probe(moves, rng))
            if survey.open_ended or (while_plain and not survey.plain):
                break
        survey.size = sum(sizes) / len(sizes)
        return survey

    def _probe(self, moves: RootedProblem, rng: np.random.Generator) -> float:
        dynamics, state, size = moves.dynamics, moves.root, 1.0
        sign, line = dynamics.sign(state), list[Step]()
        while options := dynamics.options(state):
            if len(line) == min(dynamics.max_depth, LONGEST_LINE):
                self.open_ended = True
                return math.inf
            self.opponent |= dynamics.sign(state) != sign
            size *= normaliser(options).count if isinstance(options, Interval) else len(options)
            action = random_action(options, rng)
            if dynamics.exact:
                outcomes = moves.outcomes(state, action)
                self.chance |= len(outcomes) > 1
                line.append(draw_outcome(outcomes, rng)[1])
            else:
                seeds = rng.integers(2**53, size=SAMPLES).tolist()
                drawn = [dynamics.step(state, action, generator(seed)) for seed in seeds]
                self.chance |= any(other != drawn[0] for other in drawn[1:])
                line.append(Step(action, *drawn[0], seeds[0]))
            state = line[-1].state
            self.rewards |= line[-1].reward != 0
        self.lines.append(line)
        return size
