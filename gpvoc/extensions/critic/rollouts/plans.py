"""Without chance or an opponent, the best line found is a plan: it is kept, and varied."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from gpvoc.extensions.critic.experience import Sample
from gpvoc.extensions.critic.rollouts.walker import Style, Walker, line_return
from gpvoc.problem.mdp import State

REDRAWN_TAIL = 0.3  # the share of variations that do not return to the plan
LONGEST_HOLD = 0.3  # of an action, as a share of the steps ahead
NOVELTY_POINTS = 24  # of a line, at which its novelty is measured


class Plan(NamedTuple):
    """A line from the root, as positions in each state's actions.

    Attributes:
        steps: As many of its first steps as have been taken from this root.
        gain: Its return to its player; -inf until it has been played to its end from this root.
    """

    choices: tuple[int, ...] = ()
    steps: tuple[Sample, ...] = ()
    gain: float = -np.inf

    def after(self, state: State) -> "Plan":
        """What is left of it at a later root. One that it did not foresee is taken for the next."""
        for taken, step in enumerate(self.steps, 1):
            if step.after == state:
                rest = (s._replace(depth=s.depth - taken) for s in self.steps[taken:])
                return Plan(self.choices[taken:], tuple(rest))
        return Plan(self.choices[1:])


class Planning:
    """Keeps the best of the lines that it is shown.

    Args:
        end: The depth at which a line is whole, if no terminal state comes sooner.
        seeking: Whether rewards have yet to tell any lines apart, so that novelty must.
    """

    def __init__(self, walker: Walker, root: State, plan: Plan, end: int, seeking: bool) -> None:
        self.plan, self._walker, self._root, self._end = plan, walker, root, end
        self._seeking, self._sign = seeking, walker.dynamics.sign(root)

    def consider(self, line: Sequence[Sample]) -> None:
        dynamics, plan = self._walker.dynamics, self.plan
        if not line or (len(line) < self._end and dynamics.options(line[-1].after)):
            return
        gain = self._sign * line_return(dynamics, line)
        tied = abs(gain - plan.gain) <= 1e-12 * abs(gain)
        if tied and plan.steps and self._promise(line) <= self._promise(plan.steps):
            return
        if tied or gain > plan.gain:
            choices = (dynamics.actions(s.state).index(s.action) for s in line)
            self.plan = Plan(tuple(choices), tuple(s._replace(paid=False) for s in line), gain)

    def complete(self, first: Sample, seed: int) -> list[Sample]:
        """The plan from its first step on, with the critic's choices where it runs out."""
        walker, plan = self._walker, self.plan
        line = [first, *plan.steps[1:]]
        line = self._follow(line, iter(plan.choices[len(line) :]), seed)
        line = walker.walk(
            line, line[-1].after, self._end, seed, Style.of_round(walker.config, seed)
        )
        self.consider(line)
        return line

    def vary(self, seed: int) -> None:
        """Replay the plan up to some step, hold random actions for a while, and perhaps go back."""
        rng, steps = self._walker.rng, self.plan.steps
        # The calls that are left must reach about as far as the plan does.
        rest = 1 + int(rng.integers(min(len(steps), self._walker.left)))
        cut = len(steps) - rest
        added, dropped = (int((1 + rest / 2) ** rng.random()) for _ in range(2))
        kind = rng.random()
        if kind < REDRAWN_TAIL or (self._seeking and kind < 2 * REDRAWN_TAIL):
            added, dropped = 0, rest
        elif kind < 0.5 + REDRAWN_TAIL / 2:
            dropped = added
        else:
            added = int(added * (rng.random() < 0.5))
        whims = self._whims()
        choices = chain(islice(whims, added), self.plan.choices[cut + dropped :], whims)
        self.consider(self._follow(list(steps[:cut]), choices, seed, hopeless=self._hopeless()))

    def _hopeless(self) -> int:
        """The length past which a line cannot win, if the plan ends and every step of it costs."""
        steps = self.plan.steps
        costs = {self._sign * step.reward for step in steps[:-1]}
        ends = not self._walker.dynamics.options(steps[-1].after)
        return len(steps) if ends and len(costs) == 1 and max(costs) < 0 else self._end

    def _whims(self) -> Iterator[int]:
        """Numbers to take modulo the count of actions, each held for a log-uniform time."""
        rng, longest = self._walker.rng, max(LONGEST_HOLD * self._end, 2)
        longest **= rng.random() ** 0.5
        while True:
            yield from [int(rng.integers(2**31))] * int(longest ** rng.random())

    def _follow(
        self, line: list[Sample], choices: Iterator[int], seed: int, hopeless: float = np.inf
    ) -> list[Sample]:
        walker, state = self._walker, line[-1].after if line else self._root
        for choice in choices:
            actions = walker.dynamics.actions(state)
            if not actions or walker.left <= 0 or len(line) >= min(self._end, hopeless):
                break
            action, depth = actions[choice % len(actions)], len(line)
            line.append(walker.call(state, action, depth, (seed, depth)))
            state = line[-1].after
        return line

    def _promise(self, line: Sequence[Sample]) -> float:
        """Among equal returns: the more novel line, or else the one that ends in a better state."""
        walker, sketch = self._walker, self._walker.ground.sketch
        if self._seeking and sketch and sketch.space.size:
            states = [step.state for step in line[:: -max(len(line) // NOVELTY_POINTS, 1)]]
            return float(np.mean([sketch.position(walker.dynamics, s) ** 2 for s in states]))
        if self._seeking:
            return len({step.state for step in line}) + walker.rng.random()
        values = walker.stop(line[-1].after).values
        return float(values.max()) if len(values) else -1e-9 * len(line)
