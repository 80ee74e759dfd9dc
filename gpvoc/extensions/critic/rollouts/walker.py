"""Walks from the root that pay for a step only where another sample is worth it."""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, in_place
from gpvoc.extensions.critic.config import CriticConfig
from gpvoc.extensions.critic.experience import Sample
from gpvoc.extensions.critic.rollouts.ground import Ground, Stop
from gpvoc.problem.crn import Draw, set_to
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.mdp import State
from gpvoc.problem.rooted import hashable
from gpvoc.problem.seeds import generator

CAUTION = 0.1  # the factor of optimism in a trial's own line


class Style(NamedTuple):
    """How a walk chooses.

    Attributes:
        optimism: What is unknown counts so many times the critic's scale.
        blind: The share of its actions that are simply random.
    """

    whims: np.random.Generator
    optimism: float
    blind: float = 0.0

    @classmethod
    def exploring(cls, config: CriticConfig, whims: np.random.Generator) -> "Style":
        least, most = config.optimism
        return cls(whims, least * (most / least) ** whims.random())

    @classmethod
    def of_round(cls, config: CriticConfig, seed: int, blind: float = 0.0) -> "Style":
        """For lines that are compared with each other, and so act alike."""
        whims, optimism, _ = cls.exploring(config, generator(-seed))
        return cls(whims, CAUTION * optimism, blind)


class Walker:
    """The calls of one trial. It leaves the ground as it is, and remembers its own steps.

    A pair's linearised VOC-ψ is how often good play reaches it times how much one more sample would
    tell. Walks supply the first by how often they come by, and call the model in proportion to the
    second.

    Args:
        replays: Whether known samples may stand in for calls.
        watching: Whether to look out for a call that draws random numbers.

    Attributes:
        calls: Those made so far, in order.
        drew: Whether one was seen to draw.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        ground: Ground,
        config: CriticConfig,
        rng: np.random.Generator,
        allowance: int,
        replays: bool,
        watching: bool,
    ) -> None:
        self.dynamics, self.ground, self.config, self.rng = dynamics, ground, config, rng
        self.allowance, self._replays, self.drew = allowance, replays, not watching
        self.calls: list[Sample] = []
        self._stops: dict[State, Stop] = {}
        self._chance: np.random.Generator | None = None

    @property
    def left(self) -> int:
        return self.allowance - len(self.calls)

    def stop(self, state: State) -> Stop:
        return self._stops.get(hashable(state)) or self.ground.stop(self.dynamics, state)

    def walk(
        self, line: Sequence[Sample], state: State, end: int, seed: int, style: Style
    ) -> list[Sample]:
        """Go on from a line until depth `end`, a terminal state, or the last call.

        Now and then it holds a random action for a while (εz-greedy; Dabney et al., 2021).
        """
        whims, optimism, blind = style
        optimism *= self.ground.sketch.curiosity if self.ground.sketch else 1
        line, held, whim = list(line), 0, 0.0
        while len(line) < end and (stop := self.stop(state)).actions:
            held -= 1
            if (toss := whims.random()) < max(self.config.epsilon, blind) and held <= 0:
                whim, held = whims.random(), 1 if toss < blind else int(1 / (1 - whims.random()))
            if held > 0:
                choice = int(whim * len(stop.actions))
            else:
                choice = _most_hopeful(stop.values, stop.unknown, optimism, toss * 2**20 % 1)
            if (sample := self._take(state, stop, choice, len(line), seed)) is None:
                break
            line.append(sample)
            state = sample.after
        return line

    def call(self, state: State, action: object, depth: int, draw: Draw) -> Sample:
        rng = self._chance = self._chance or generator(2 * draw[0] + 1)  # seeds only `rng.spawn`
        numbers = set_to(rng, draw)
        after, reward = self.dynamics.step(state, action, rng)
        self.drew = self.drew or rng.bit_generator.state != numbers
        self.calls.append(Sample(state, action, after, reward, depth, draw))
        return self.calls[-1]

    def learn(self, choice: int, sample: Sample) -> None:
        self._stops[sample.state] = self.stop(sample.state).knowing(choice, sample)

    def _take(self, state: State, stop: Stop, choice: int, depth: int, seed: int) -> Sample | None:
        action, draw = stop.actions[choice], (seed, depth)
        known = stop.known.get(choice) if self._replays else None
        worth = known.worth if known and self.config.calls_by_value else self.config.call_rate
        rate = self.config.call_rate * worth * self.drew
        if known and (draw in known.samples or self.rng.random() >= rate):
            if draw not in known.samples:
                skipped = int(self.rng.random() * len(known.samples))
                draw = next(islice(known.samples, skipped, None))
            return Sample(state, action, *known.samples[draw], depth, draw, paid=False)
        if self.left <= 0:
            return None
        if self._replays:  # a state's actions are compared under the same numbers
            had = known.samples if known else ()
            draw = next((other for other in stop.draws if other not in had), draw)
        self.learn(choice, sample := self.call(state, action, depth, draw))
        return sample


@in_place
def _most_hopeful(values: Floats, unknown: Floats, optimism: float, uniform: float) -> int:
    """Ties go to the first one on from `uniform` of the way through."""
    best, top = 0, -np.inf
    for turn in range(len(values)):
        choice = (int(uniform * len(values)) + turn) % len(values)
        score = values[choice] + optimism * unknown[choice]
        if score > top:
            best, top = choice, score
    return best


def line_return(dynamics: Dynamics, line: Sequence[Sample]) -> float:
    """Its rewards, and the horizon's value if it gets there."""
    total = (
        dynamics.horizon_value(line[-1].after) if line[-1].depth + 1 == dynamics.max_depth else 0.0
    )
    for sample in reversed(line):
        total = sample.reward + dynamics.discount * total
    return total
