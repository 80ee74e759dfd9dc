"""Without chance or an opponent, the best trajectory found is a plan: it is kept, and varied."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from gpvoc.extensions.critic.experience import Sample
from gpvoc.extensions.critic.rollouts.sampler import TrajectorySampler, return_of
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.seeds import generator

REDRAWN_TAIL = 0.3  # the share of variations that do not return to the plan
LONGEST_HOLD = 0.3  # of an action, as a share of the steps ahead
NOVELTY_POINTS = 24  # of a trajectory, at which its novelty is measured


class Plan(NamedTuple):
    """Actions from the root, as positions in each state's actions.

    Attributes:
        steps: As many of its first steps as have been taken from this root.
        gain: Its return to its player; -inf until it has been played to its end from this root.
    """

    choices: tuple[int, ...] = ()
    steps: tuple[Sample, ...] = ()
    gain: float = -np.inf

    def after(self, state: State) -> "Plan":
        """Return what is left of it at a later root. An unforeseen one is taken for the next."""
        for taken, step in enumerate(self.steps, 1):
            if step.after == state:
                rest = (s._replace(depth=s.depth - taken) for s in self.steps[taken:])
                return Plan(self.choices[taken:], tuple(rest))
        return Plan(self.choices[1:])


class PlanSearch:
    """A local search for plans, which keeps the best trajectory that it is shown.

    Args:
        plan: The plan to beat, or None if the problem does not call for one.
        end: The depth at which a trajectory is whole, if no terminal state comes sooner.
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
        self.plan, self._sampler, self._root, self._end = plan, sampler, root, end
        self._dynamics, self._seeks_novelty = sampler.dynamics, seeks_novelty
        self._waived = waived
        self._sign = sampler.dynamics.sign(root)

    @property
    def can_vary(self) -> bool:
        return self.plan is not None and self.plan.gain > -np.inf and not self._sampler.chance

    def consider(self, steps: Sequence[Sample]) -> None:
        """Make a trajectory the plan, if it is whole and better."""
        dynamics, plan = self._dynamics, self.plan
        if not (plan and steps):
            return
        if len(steps) < dynamics.max_depth and dynamics.options(steps[-1].after):
            return
        gain = self._sign * return_of(dynamics, steps)
        relief = self._relief(steps)
        lead = gain + relief - plan.gain - self._relief(plan.steps)
        tied = abs(lead) <= 1e-12 * (abs(gain) + relief)
        if tied and plan.steps and self._tie_break(steps) <= self._tie_break(plan.steps):
            return
        if (tied or lead > 0) and all(step.on_grid for step in steps):
            choices = (dynamics.actions(s.state).index(s.action) for s in steps)
            self.plan = Plan(tuple(choices), tuple(s._replace(paid=False) for s in steps), gain)

    def complete(self, first: Sample, seed: int) -> list[Sample]:
        """Return the plan from its first step on, with the critic's choices where it runs out."""
        assert self.plan
        steps = [first, *self.plan.steps[1:]]
        steps = self._follow(steps, iter(self.plan.choices[len(steps) :]), seed, self._end)
        return self._sampler.explore(steps, steps[-1].after, self._end, seed, generator(-seed))

    def vary(self, seed: int) -> None:
        """Replay the plan up to some step, hold random actions for a while, and perhaps go back."""
        assert self.plan
        rng, steps = self._sampler.rng, self.plan.steps
        # The calls that are left must reach about as far as the plan does.
        rest = 1 + int(rng.integers(min(len(steps), self._sampler.calls_left)))
        kept = len(steps) - rest
        added, dropped = (int((1 + rest / 2) ** rng.random()) for _ in range(2))
        kind = rng.random()
        if kind < REDRAWN_TAIL or (self._seeks_novelty and kind < 2 * REDRAWN_TAIL):
            added, dropped = 0, rest
        elif kind < 0.5 + REDRAWN_TAIL / 2:
            dropped = added
        elif rng.random() >= 0.5:
            added = 0
        random = self._random_choices()
        choices = chain(islice(random, added), self.plan.choices[kept + dropped :], random)
        self.consider(self._follow(list(steps[:kept]), choices, seed, self._longest_useful(steps)))

    def _relief(self, steps: Sequence[Sample]) -> float:
        """Return the discounted costs that some steps are let off."""
        if not self._waived:
            return 0.0
        discount = self._dynamics.discount
        return sum(discount**step.depth * self._waived.get(step.action, 0.0) for step in steps)

    def _longest_useful(self, steps: Sequence[Sample]) -> int:
        """Return the length past which no trajectory can win, if every step costs the same."""
        costs = {self._sign * step.reward for step in steps[:-1]}
        ends = not self._dynamics.options(steps[-1].after)
        return len(steps) if ends and len(costs) == 1 and max(costs) < 0 else self._end

    def _random_choices(self) -> Iterator[int]:
        """Yield numbers to take modulo the count of actions, each for a log-uniform time."""
        rng, longest = self._sampler.rng, max(LONGEST_HOLD * self._end, 2)
        longest **= rng.random() ** 0.5
        while True:
            yield from [int(rng.integers(2**31))] * int(longest ** rng.random())

    def _follow(
        self, steps: list[Sample], choices: Iterator[int], seed: int, end: int
    ) -> list[Sample]:
        sampler, state = self._sampler, steps[-1].after if steps else self._root
        for choice in choices:
            actions = self._dynamics.actions(state)
            if not actions or sampler.calls_left <= 0 or len(steps) >= end:
                break
            action, depth = actions[choice % len(actions)], len(steps)
            steps.append(sampler.call(state, action, depth, (seed, depth)))
            state = steps[-1].after
        return steps

    def _tie_break(self, steps: Sequence[Sample]) -> float:
        """Return a trajectory's novelty, or once rewards differ, the value of its last state."""
        sampler, linear = self._sampler, self._sampler.model.linear
        if self._seeks_novelty and linear and linear.space.size:
            states = [step.state for step in steps[:: -max(len(steps) // NOVELTY_POINTS, 1)]]
            return float(np.mean([linear.position(self._dynamics, s) ** 2 for s in states]))
        if self._seeks_novelty:
            return len({step.state for step in steps}) + sampler.rng.random()
        values = sampler.node(steps[-1].after).values
        return float(values.max()) if len(values) else -1e-9 * len(steps)
