"""What one trial does under a critic, after its first step from the root.

It plays one trajectory, which is of one of three kinds:

- An *audit rollout* follows the critic or a base policy to the very end (`audit_rollouts.py`).
- An exploring one follows the critic's values plus a bonus, and replays steps that are well known.
- One that works on a plan follows the best sequence of actions so far (`plans.py`).

A trial may make about as many calls to the model as a plain rollout would. If its trajectory needs
fewer, the rest go to more comparisons with a base policy, to variations of the plan, or to more
exploring. The critic learns from all those steps.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpvoc.extensions.critic.config import CriticConfig
from gpvoc.extensions.critic.experience import NEITHER, Experience, Players, Sample
from gpvoc.extensions.critic.rollouts.empirical_model import EmpiricalModel
from gpvoc.extensions.critic.rollouts.plans import Plan, PlanSearch
from gpvoc.extensions.critic.rollouts.sampler import Policies, TrajectorySampler, return_of
from gpvoc.problem.base_policy import BasePolicy
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.playout import Estimate, Played
from gpvoc.problem.seeds import generator

# The most trajectories in a trial that explores. Replays cost time, although they cost no calls.
MAX_TRAJECTORIES = 8
# The most in a trial that varies a plan. A variation takes only the steps after its first change.
MAX_VARIATIONS = 64
# The most comparisons with a base policy that one trial adds to its own.
MAX_PAIRS = 8
# Adding a multiple of this to a round's seed gives that round of an independent sequence of rounds.
STREAM = 2**56
# A trial stops once its further trajectories outnumber their calls by more than this, since nearly
# all that they meet is then well known.
IDLE_TRAJECTORIES = 2


@dataclass(frozen=True)
class CriticPlayout:
    """The playout of one trial. It can be pickled, to run in another process.

    Attributes:
        dynamics: The planner's own, which is used only to cut the model down for pickling.
        first: The step from the root, which has already been taken.
        end: The most steps of a trajectory that explores.
        usual_calls: The calls that the trial may make. Only its first trajectory may make more.
        chance: Whether returns are known to vary.
        is_audit: Whether it is an audit rollout.
        base_policy: The policy that the players `by_base` follow, in place of the critic's.
        rivals: If the trial is one of a pair that tests a departure from the base policy, the
            departure's action and the base policy's.
        plan: The plan to beat, if the problem calls for one.
        varies: Whether the trial searches for a better plan by varying that one.
        seeks_novelty: Whether rewards have yet to tell any plans apart.
        waived: For a relaxed plan, the part of each action's cost that does not count against it.
    """

    model: EmpiricalModel
    dynamics: Dynamics | None
    config: CriticConfig
    first: Sample
    end: int
    usual_calls: int
    chance: bool
    is_audit: bool = False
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
        allowance = max(self.end - 1, self.usual_calls)
        sampler = TrajectorySampler(dynamics, self.model, self.config, rng, allowance, self.chance)
        plans = PlanSearch(
            sampler, first.state, self.plan, self.end, self.seeks_novelty, self.waived or {}
        )
        if self.is_audit:
            steps = list(sampler.audit_rollout(first, self._policies))
        elif self.varies:
            steps = plans.complete(first, seed)
        else:  # the trials of a round make the same random choices, since they share this seed
            steps = sampler.explore([first], state, self.end, seed, generator(-seed))
        plans.consider(steps)
        own_calls = len(sampler.calls)
        sampler.allowance = self.usual_calls
        leads = self._more_pairs(sampler) if sampler.replays else []
        if sampler.replays:
            self._spend_the_rest(sampler, plans)
        better_plan = plans.plan if plans.plan is not self.plan else None
        samples = [*steps, *sampler.calls[own_calls:]]
        experience = Experience(samples, len(steps), better_plan, self.by_base, bool(self.waived))
        return self._played(sampler, experience, leads)

    @property
    def _policies(self) -> Policies:
        return Policies(self.base_policy, self.by_base, self.end)

    def _more_pairs(self, sampler: TrajectorySampler) -> list[float]:
        """Compare the `rivals` in as many more rounds as the calls that are left pay for.

        Return how much higher the departure's return was in each of them.
        """
        leads: list[float] = []
        if not (self.rivals and sampler.chance):
            return leads
        # The trial's own step from the root was a call too.
        cost = 2 * (len(sampler.calls) + 1)
        # The two trials of a pair take the odd and the even streams, so that no round is repeated.
        stream = 1 + (self.first.action == self.rivals[0])
        while sampler.calls_left >= cost / 2 and len(leads) < MAX_PAIRS:
            before = len(sampler.calls)
            seed = self.first.draw[0] + (stream + 2 * len(leads)) * STREAM
            leads.append(sampler.compare(self.first.state, self.rivals, seed, self._policies))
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
        """Return the playout's result, which is the return after the trajectory's first step.

        If the trajectory stopped before the end of the episode, the critic's value of its last
        state stands in for the rest.
        """
        dynamics = sampler.dynamics
        steps = experience.samples[: experience.length]
        value = return_of(dynamics, steps[1:])
        weight = dynamics.discount ** (len(steps) - 1)
        estimate = Estimate(value, len(sampler.calls), experience=experience, leads=leads)
        last = sampler.node(steps[-1].after)
        if not last.actions:
            return Played(estimate, steps[-1].after, weight)
        if len(steps) == dynamics.max_depth:
            return Played(estimate)
        scale = self.model.linear.scale if self.model.linear else 0.0
        rest = last.sign * float(last.values.max()) * scale
        return Played(estimate._replace(value=value + weight * rest))
