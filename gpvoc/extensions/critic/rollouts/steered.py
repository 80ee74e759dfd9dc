"""One trial's playout: a line on from its first step, and more walks if calls are left."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpvoc.extensions.critic.config import CriticConfig
from gpvoc.extensions.critic.experience import Experience, Sample
from gpvoc.extensions.critic.rollouts.ground import Ground
from gpvoc.extensions.critic.rollouts.plans import Plan, Planning
from gpvoc.extensions.critic.rollouts.walker import Style, Walker, line_return
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.mdp import State
from gpvoc.problem.playout import Estimate, Played

MOST_WALKS, MOST_VARIATIONS = 8, 64  # in one trial
IDLE_WALKS = 2  # more walks than calls, after which the ground is taken to be well known


@dataclass(frozen=True)
class Steered:
    """A `Playout`.

    Attributes:
        dynamics: The planner's, to make an excerpt of the ground with when this is pickled.
        first: The step from the root, which has been taken.
        end: The most steps of a walk.
        allowance: The most calls to the model. Only a whole line may go past `usual`.
        lines: Root actions to play a whole line from, each with the seed of its round.
        probes: The same, to take one step of.
        plan: The best line so far, while the problem has shown no chance and no opponent.
        varies: Whether the trial varies that plan, in place of following the critic.
        seeking: As in `Planning`, and `watching` as in `Walker`.
    """

    ground: Ground
    dynamics: Dynamics | None
    config: CriticConfig
    first: Sample
    end: int
    allowance: int
    usual: int
    lines: tuple[tuple[int, int], ...] = ()
    probes: tuple[tuple[int, int], ...] = ()
    plan: Plan | None = None
    varies: bool = False
    seeking: bool = False
    watching: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        dynamics, root = self.dynamics, self.first.state
        ground = self.ground.excerpt(dynamics, root) if dynamics else self.ground
        return Steered, tuple(vars(replace(self, ground=ground, dynamics=None)).values())

    def __call__(
        self, dynamics: Dynamics, state: State, steps_left: int, rng: np.random.Generator
    ) -> Played:
        first, seed = self.first, self.first.draw[0]
        # A payoff may be asked for once, and only a call shows which state a step leads to.
        replays = self.config.steered and not dynamics.has_payoff
        walker = Walker(
            dynamics, self.ground, self.config, rng, self.allowance, replays, self.watching
        )
        planning = Planning(walker, first.state, self.plan or Plan(), self.end, self.seeking)
        sketch = self.ground.sketch
        blind = (sketch.distrust if sketch else 0.0) if self.config.steered else 1.0
        if self.varies:
            line = planning.complete(first, seed)
        else:
            line = walker.walk(
                [first], state, self.end, seed, Style.of_round(self.config, seed, blind)
            )
            if self.plan:
                planning.consider(line)
        further = self._further(walker, blind)
        own, walker.allowance = len(walker.calls), self.usual
        actions = dynamics.actions(first.state)
        for choice, probe in self.probes[: max(walker.left, 0)]:
            walker.learn(choice, walker.call(first.state, actions[choice], 0, (probe, 0)))
        if replays and blind < 1:
            self._spend(walker, planning)
        plan = planning.plan if self.plan and planning.plan is not self.plan else None
        samples = [*line, *further, *walker.calls[own:]]
        experience = Experience(samples, len(line), walker.drew, plan, len(further))
        return self._played(walker, line, experience)

    def _further(self, walker: Walker, blind: float) -> list[Sample]:
        """The steps of those `lines` that end before the calls do."""
        root, steps = self.first.state, list[Sample]()
        for choice, seed in self.lines:
            if walker.left <= 0:
                break
            first = walker.call(root, walker.stop(root).actions[choice], 0, (seed, 0))
            line = walker.walk(
                [first], first.after, self.end, seed, Style.of_round(self.config, seed, blind)
            )
            if len(line) == self.end or not walker.stop(line[-1].after).actions:
                steps += line
        return steps

    def _spend(self, walker: Walker, planning: Planning) -> None:
        """Walks start by turns at the root and after the trial's first step."""
        seeds, first = int(walker.rng.integers(2**62)), self.first
        before = len(walker.calls)
        for number in range(1, MOST_VARIATIONS if self.varies else MOST_WALKS):
            if walker.left <= 0 or number - len(walker.calls) + before > IDLE_WALKS:
                return
            seed = seeds + number
            if self.varies and planning.plan.gain > -np.inf and not walker.drew:
                planning.vary(seed)
                continue
            start = ([], first.state) if number % 2 else ([first], first.after)
            line = walker.walk(*start, self.end, seed, Style.exploring(self.config, walker.rng))
            if self.plan:
                planning.consider(line)

    def _played(self, walker: Walker, line: list[Sample], experience: Experience) -> Played:
        dynamics, last = walker.dynamics, walker.stop(line[-1].after)
        weight = dynamics.discount ** (len(line) - 1)
        value = line_return(dynamics, line[1:]) if line[1:] else 0.0
        if not last.actions:
            return Played(
                Estimate(value, len(walker.calls), experience=experience), line[-1].after, weight
            )
        if len(line) < dynamics.max_depth and (sketch := self.ground.sketch):
            value += weight * last.sign * float(last.values.max()) * sketch.scale
        cut = dynamics.endless and len(line) == dynamics.max_depth
        return Played(Estimate(value, len(walker.calls), truncated=cut, experience=experience))
