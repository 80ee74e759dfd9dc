"""A local search over sequences of actions, for problems with no chance and no opponent.

In such a problem a sequence of actions is sure of its return, so the best trajectory that has been
found is a *plan*. The search changes one stretch of the plan at a time, and keeps the new
trajectory if it is better. `incumbent.py` says when a plan is used.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from gpvoc.extensions.critic.experience import Sample
from gpvoc.extensions.critic.rollouts.sampler import TrajectorySampler, return_of
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.seeds import generator

# The share of the variations that replace the whole rest of the plan. It is doubled while the
# search seeks novelty.
REDRAWN_TAIL = 0.3
# The longest time for which a random action is held, as a share of a trajectory's greatest length.
LONGEST_HOLD = 0.3
# A trajectory's novelty is measured at about this many of its states, which saves time on long
# ones.
NOVELTY_POINTS = 24


class Plan(NamedTuple):
    """A sequence of actions from the root.

    Attributes:
        choices: The position of each action among those of its state.
        steps: The steps of as many of the first choices as are known to follow from this root.
        gain: Its return for its player. It is -inf until the plan has been played to its end from
            this root.
    """

    choices: tuple[int, ...] = ()
    steps: tuple[Sample, ...] = ()
    gain: float = -np.inf

    def after(self, state: State) -> "Plan":
        """Return what is left of the plan at a later root.

        If the plan does not pass through that state, it is taken to be one step further on.
        """
        for taken, step in enumerate(self.steps, 1):
            if step.after == state:
                rest = (s._replace(depth=s.depth - taken) for s in self.steps[taken:])
                return Plan(self.choices[taken:], tuple(rest))
        return Plan(self.choices[1:])


class PlanSearch:
    """One trial's search for a better plan. It keeps the best trajectory that it is shown.

    Args:
        plan: The plan to beat, or None if the problem does not call for one.
        end: The greatest length of a trajectory.
        seeks_novelty: Whether rewards have yet to tell any plans apart, so that novelty must.
        waived: The part of each action's cost that does not count when plans are compared.
    """

    def __init__(
        self,
        sampler: TrajectorySampler,
        root: State,
        plan: Plan | None,
        end: int,
        seeks_novelty: bool,
        waived: Mapping[Action, float],
    ) -> None:
        self.plan = plan
        self._sampler = sampler
        self._root = root
        self._end = end
        self._dynamics = sampler.dynamics
        self._seeks_novelty = seeks_novelty
        self._waived = waived
        self._sign = sampler.dynamics.sign(root)

    @property
    def can_vary(self) -> bool:
        return self.plan is not None and self.plan.gain > -np.inf and not self._sampler.chance

    def consider(self, steps: Sequence[Sample]) -> None:
        """Make a trajectory the plan, if it reaches the end of the episode and is better."""
        dynamics = self._dynamics
        plan = self.plan
        if not (plan and steps):
            return
        if len(steps) < dynamics.max_depth and dynamics.options(steps[-1].after):
            return
        gain = self._sign * return_of(dynamics, steps)
        waived = self._waived_costs(steps)
        lead = gain + waived - plan.gain - self._waived_costs(plan.steps)
        tied = abs(lead) <= 1e-12 * (abs(gain) + waived)
        if tied and plan.steps and self._tie_break(steps) <= self._tie_break(plan.steps):
            return
        if (tied or lead > 0) and all(step.on_grid for step in steps):
            choices = (dynamics.actions(s.state).index(s.action) for s in steps)
            self.plan = Plan(tuple(choices), tuple(s._replace(called=False) for s in steps), gain)

    def complete(self, first: Sample, seed: int) -> list[Sample]:
        """Return the plan's trajectory from its first step on. Where it runs out, explore."""
        assert self.plan
        steps = [first, *self.plan.steps[1:]]
        steps = self._follow(steps, iter(self.plan.choices[len(steps) :]), seed, self._end)
        return self._sampler.explore(steps, steps[-1].after, self._end, seed, generator(-seed))

    def vary(self, seed: int) -> None:
        """Try one variation of the plan, and keep it if it is better.

        The plan is kept up to a random step. Then `added` random actions are taken, and the plan
        goes on without its next `dropped` actions. Random actions follow when it runs out.
        """
        assert self.plan
        rng = self._sampler.rng
        steps = self.plan.steps
        # The calls that are left must reach about as far as the plan does.
        rest = 1 + int(rng.integers(min(len(steps), self._sampler.calls_left)))
        kept = len(steps) - rest
        added, dropped = (int((1 + rest / 2) ** rng.random()) for _ in range(2))
        kind = rng.random()
        if kind < REDRAWN_TAIL or (self._seeks_novelty and kind < 2 * REDRAWN_TAIL):
            # Replace the whole rest of the plan.
            added = 0
            dropped = rest
        elif kind < 0.5 + REDRAWN_TAIL / 2:
            # Replace a stretch by one of the same length.
            dropped = added
        elif rng.random() >= 0.5:
            # Only delete a stretch. Otherwise it is replaced by one of another length.
            added = 0
        random = self._random_choices()
        choices = chain(islice(random, added), self.plan.choices[kept + dropped :], random)
        self.consider(self._follow(list(steps[:kept]), choices, seed, self._longest_useful(steps)))

    def _waived_costs(self, steps: Sequence[Sample]) -> float:
        """Return the discounted sum of the costs that are waived for some steps."""
        if not self._waived:
            return 0.0
        discount = self._dynamics.discount
        return sum(discount**step.depth * self._waived.get(step.action, 0.0) for step in steps)

    def _longest_useful(self, steps: Sequence[Sample]) -> int:
        """Return the length at which to give a variation up.

        If the plan ends the episode and every step before that costs the same, a longer trajectory
        is taken to be worse.
        """
        costs = {self._sign * step.reward for step in steps[:-1]}
        ends = not self._dynamics.options(steps[-1].after)
        return len(steps) if ends and len(costs) == 1 and max(costs) < 0 else self._end

    def _random_choices(self) -> Iterator[int]:
        """Yield random choices for ever, and repeat each for a log-uniform number of steps.

        They are large numbers, to be taken modulo the number of a state's actions.
        """
        rng = self._sampler.rng
        longest = max(LONGEST_HOLD * self._end, 2)
        longest **= rng.random() ** 0.5
        while True:
            yield from [int(rng.integers(2**31))] * int(longest ** rng.random())

    def _follow(
        self, steps: list[Sample], choices: Iterator[int], seed: int, end: int
    ) -> list[Sample]:
        """Extend `steps` by some choices, until the episode ends, no call is left, or at `end`."""
        sampler = self._sampler
        state = steps[-1].after if steps else self._root
        for choice in choices:
            actions = self._dynamics.actions(state)
            if not actions or sampler.calls_left <= 0 or len(steps) >= end:
                break
            action = actions[choice % len(actions)]
            depth = len(steps)
            steps.append(sampler.call(state, action, depth, (seed, depth)))
            state = steps[-1].after
        return steps

    def _tie_break(self, steps: Sequence[Sample]) -> float:
        """Return a score that ranks trajectories of equal return.

        While the search seeks novelty, it is how far the states' features lie from the usual ones,
        or without features the number of distinct states. After that it is the critic's value of
        the last state. Among trajectories that end the episode, the shorter one wins.
        """
        sampler = self._sampler
        linear = self._sampler.model.linear
        if self._seeks_novelty and linear and linear.space.size:
            states = [step.state for step in steps[:: -max(len(steps) // NOVELTY_POINTS, 1)]]
            return float(np.mean([linear.position(self._dynamics, s) ** 2 for s in states]))
        if self._seeks_novelty:
            return len({step.state for step in steps}) + sampler.rng.random()
        values = sampler.node(steps[-1].after).values
        return float(values.max()) if len(values) else -1e-9 * len(steps)
