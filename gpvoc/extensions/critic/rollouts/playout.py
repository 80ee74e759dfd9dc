"""One trial's playout: a trajectory from its first step, and more samples if calls are left."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpvoc.extensions.critic.config import CriticConfig
from gpvoc.extensions.critic.experience import NEITHER, Experience, Players, Sample
from gpvoc.extensions.critic.rollouts.empirical_model import EmpiricalModel
from gpvoc.extensions.critic.rollouts.plans import Plan, PlanSearch
from gpvoc.extensions.critic.rollouts.sampler import Lineup, TrajectorySampler, return_of
from gpvoc.problem.base_policy import BasePolicy
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.playout import Estimate, Played
from gpvoc.problem.seeds import generator

MAX_TRAJECTORIES, MAX_VARIATIONS = 8, 64  # in one trial
MAX_PAIRS = 8  # that one trial adds to its own
STREAM = 2**56  # added to a round's seed, it gives the same round of other random numbers
IDLE_TRAJECTORIES = 2  # more of them than calls, after which all is taken to be well known


@dataclass(frozen=True)
class CriticPlayout:
    """A playout that evaluates a policy, explores, or varies a plan.

    Attributes:
        dynamics: The planner's own, to make an excerpt of the model with when this is pickled.
        first: The step from the root, which has been taken.
        end: The most steps of a trajectory that explores.
        usual: The calls that a trial may make. Only its own trajectory may go past that.
        chance: Whether a step is known to draw random numbers.
        evaluates: Whether its trajectory is fresh and whole, and follows a policy faithfully.
        base_policy: The policy that the players `by_base` follow, in place of the critic's.
        rivals: A departure and the base policy's action, if the trial is one of their pairs.
        plan: The best plan so far, while the problem has shown no chance and no opponent.
        varies: Whether the trial varies that plan.
        seeks_novelty: Whether rewards have yet to tell any plans apart.
        waived: For a scout, the part of each action's cost that does not count against it.
    """

    model: EmpiricalModel
    dynamics: Dynamics | None
    config: CriticConfig
    first: Sample
    end: int
    usual: int
    chance: bool
    evaluates: bool = False
    base_policy: BasePolicy | None = None
    by_base: Players = NEITHER
    rivals: tuple[Action, Action] | None = None
    plan: Plan | None = None
    varies: bool = False
    seeks_novelty: bool = False
    waived: Mapping[Action, float] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        model = self.model.excerpt(self.dynamics, self.first.state) if self.dynamics else self.model
        return CriticPlayout, tuple(vars(replace(self, model=model, dynamics=None)).values())

    def __call__(
        self, dynamics: Dynamics, state: State, steps_left: int, rng: np.random.Generator
    ) -> Played:
        first = self.first
        seed = self.first.draw[0]
        allowance = max(self.end - 1, self.usual)
        sampler = TrajectorySampler(dynamics, self.model, self.config, rng, allowance, self.chance)
        plans = PlanSearch(
            sampler, first.state, self.plan, self.end, self.seeks_novelty, self.waived or {}
        )
        if self.evaluates:
            steps = list(sampler.evaluate(first, self._lineup))
        elif self.varies:
            steps = plans.complete(first, seed)
        else:  # the trials of a round explore alike
            steps = sampler.explore([first], state, self.end, seed, generator(-seed))
        plans.consider(steps)
        own_calls = len(sampler.calls)
        sampler.allowance = self.usual
        leads = self._more_pairs(sampler) if sampler.replays else []
        if sampler.replays:
            self._spend_the_rest(sampler, plans)
        better_plan = plans.plan if plans.plan is not self.plan else None
        samples = [*steps, *sampler.calls[own_calls:]]
        experience = Experience(samples, len(steps), better_plan, self.by_base, bool(self.waived))
        return self._played(sampler, experience, leads)

    @property
    def _lineup(self) -> Lineup:
        return Lineup(self.base_policy, self.by_base, self.end)

    def _more_pairs(self, sampler: TrajectorySampler) -> list[float]:
        """Return the departure's leads in as many more pairs as the calls that are left pay for."""
        leads: list[float] = []
        if not (self.rivals and sampler.chance):
            return leads
        # The trial's own step from the root was a call too.
        cost = 2 * (len(sampler.calls) + 1)
        # Each further pair of either trial has a sequence of stratified rounds to itself.
        stream = 1 + (self.first.action == self.rivals[0])
        while sampler.calls_left >= cost / 2 and len(leads) < MAX_PAIRS:
            before = len(sampler.calls)
            seed = self.first.draw[0] + (stream + 2 * len(leads)) * STREAM
            leads.append(sampler.compare(self.first.state, self.rivals, seed, self._lineup))
            cost = len(sampler.calls) - before
        return leads

    def _spend_the_rest(self, sampler: TrajectorySampler, plans: PlanSearch) -> None:
        """Vary the plan, or explore by turns from the root and from the trial's first step."""
        seeds = int(sampler.rng.integers(2**62))
        first = self.first
        before = len(sampler.calls)
        for number in range(1, MAX_VARIATIONS if self.varies else MAX_TRAJECTORIES):
            if sampler.calls_left <= 0 or number - len(sampler.calls) + before > IDLE_TRAJECTORIES:
                return
            if self.varies and plans.can_vary:
                plans.vary(seeds + number)
            else:
                start, state = ([], first.state) if number % 2 else ([first], first.after)
                plans.consider(sampler.explore(start, state, self.end, seeds + number, sampler.rng))

    def _played(
        self, sampler: TrajectorySampler, experience: Experience, leads: list[float]
    ) -> Played:
        dynamics, steps = sampler.dynamics, experience.samples[: experience.length]
        value, weight = return_of(dynamics, steps[1:]), dynamics.discount ** (len(steps) - 1)
        estimate = Estimate(value, len(sampler.calls), experience=experience, leads=leads)
        if not (last := sampler.node(steps[-1].after)).actions:
            return Played(estimate, steps[-1].after, weight)
        if len(steps) == dynamics.max_depth:
            return Played(estimate)
        scale = self.model.linear.scale if self.model.linear else 0.0
        rest = last.sign * float(last.values.max()) * scale
        return Played(estimate._replace(value=value + weight * rest))
