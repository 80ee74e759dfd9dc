"""Takes the steps of one trial, by trajectory sampling (Sutton and Barto, 2018, section 8.6).

A step is either a *call* to the problem's model, or a *replay* of an outcome that the same state
and action have given before. A replay costs no call, so exploring can cross what is well known and
spend its calls on what is not. If returns vary, a step with n samples is called again with the
probability

    max(call_rate / √n, min_call_rate).

If they do not, one sample is enough.
"""

from collections.abc import Iterator, Sequence
from itertools import islice, zip_longest
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.compiling import in_place
from gpvoc.extensions.critic.config import CriticConfig
from gpvoc.extensions.critic.experience import Players, Sample
from gpvoc.extensions.critic.rollouts.empirical_model import EmpiricalModel, Node
from gpvoc.problem.base_policy import BasePolicy, base_action
from gpvoc.problem.crn import Draw, set_to
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.interval import Interval
from gpvoc.problem.mdp import Action, State, draw_outcome
from gpvoc.problem.rooted import hashable
from gpvoc.problem.seeds import generator
from gpvoc.problem.trajectory import returns_along


class Policies(NamedTuple):
    """The policies that the players follow in an audit rollout.

    Attributes:
        by_base: The players who follow the base policy. The others follow the critic.
        random_after: The depth after which the critic is taken to go in circles, if the problem has
            no horizon to end that. Its actions are random from there on.
    """

    base_policy: BasePolicy | None
    by_base: Players
    random_after: int


class TrajectorySampler:
    """Makes one trial's calls. It remembers its own steps, and leaves the shared model as it is.

    Args:
        allowance: The most calls that exploring may bring the trial to.
        chance: Whether returns were known to vary when the trial began.

    Attributes:
        calls: The calls made so far, in order.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        model: EmpiricalModel,
        config: CriticConfig,
        rng: np.random.Generator,
        allowance: int,
        chance: bool,
    ) -> None:
        self.dynamics = dynamics
        self.model = model
        self.config = config
        self.rng = rng
        self.allowance = allowance
        self._chance = chance
        # With a payoff there are no replays. A trial gets one payoff, for the state in which its
        # trajectory ends, and only a call shows which state that is.
        self.replays = config.steered and not dynamics.has_payoff
        self.calls: list[Sample] = []
        self._nodes: dict[State, Node] = {}
        self._step_rng: np.random.Generator | None = None

    @property
    def chance(self) -> bool:
        return self._chance or self.dynamics.seen.chance

    @property
    def calls_left(self) -> int:
        return self.allowance - len(self.calls)

    def node(self, state: State) -> Node:
        return self._nodes.get(hashable(state)) or self.model.node(self.dynamics, state)

    def audit_rollout(self, first: Sample, policies: Policies) -> Iterator[Sample]:
        """Yield the steps of an audit rollout, from its `first` to the end of the episode.

        Every step has the random numbers of the rollout's round, so the return is a fair sample.
        """
        dynamics = self.dynamics
        seed = first.draw[0]
        rng = generator(-seed)  # the rollouts of a round break ties alike
        step = first
        yield step
        for depth in range(1, dynamics.max_depth):
            state = step.after
            if not (options := dynamics.options(state)):
                return
            if policies.base_policy and dynamics.sign(state) in policies.by_base:
                action = base_action(policies.base_policy, dynamics, state, rng)
            elif not self.config.steered or (dynamics.endless and depth > policies.random_after):
                actions = self.node(state).actions
                action = actions[int(rng.random() * len(actions))]
            else:
                node = self.node(state)
                best = _best_choice(node.values, node.bonuses, 0.0, rng.random())
                if node.endgame:
                    best = node.endgame.get(dynamics.max_depth - depth, best)
                action = node.actions[best]
            step = self._in_round(state, options, action, depth, seed)
            yield step

    def compare(
        self, root: State, actions: tuple[Action, Action], seed: int, policies: Policies
    ) -> float:
        """Return how much higher the first action's return is than the second's, in a round.

        Once the two rollouts are in the same state, the rest is the same for both and is left out.
        """
        rollouts = [self.audit_rollout(self.call(root, a, 0, (seed, 0)), policies) for a in actions]
        steps: list[Sample] = []
        rivals: list[Sample] = []
        for step, rival in zip_longest(*rollouts):
            if step:
                steps.append(step)
            if rival:
                rivals.append(rival)
            if step and rival and step.after == rival.after:
                break
        return return_of(self.dynamics, steps) - return_of(self.dynamics, rivals)

    def explore(
        self,
        start: Sequence[Sample],
        state: State,
        end: int,
        seed: int,
        rng: np.random.Generator,
    ) -> list[Sample]:
        """Return the steps `start`, extended from `state` by an exploring policy.

        It takes the action with the greatest value + optimism · bonus, where the optimism is drawn
        once for the trajectory. Now and then it holds a random action for a number of steps that
        has a heavy tail (εz-greedy; Dabney et al., 2021). It stops at the depth `end`, in a
        terminal state, or when it needs a call and none is left.
        """
        least, most = self.config.optimism
        optimism = least * (most / least) ** rng.random()
        steps = list(start)
        held_for = 0
        held = 0.0  # the held action, as a share of the way through a state's actions
        while len(steps) < end and (node := self.node(state)).actions:
            held_for -= 1
            if not self.config.steered:
                held = rng.random()
                held_for = 1
            elif rng.random() < self.config.epsilon and held_for <= 0:
                held = rng.random()
                held_for = int(1 / (1 - rng.random()))
            if held_for > 0:
                choice = int(held * len(node.actions))
            else:
                choice = _best_choice(node.values, node.bonuses, optimism, rng.random())
            if (sample := self._replay_or_call(state, node, choice, len(steps), seed)) is None:
                break
            steps.append(sample)
            state = sample.after
        return steps

    def call(
        self, state: State, action: object, depth: int, draw: Draw, on_grid: bool = True
    ) -> Sample:
        """Take a step in the simulator, with the random numbers of a draw."""
        rng = self._step_rng = self._step_rng or generator(2 * draw[0] + 1)  # only for `rng.spawn`
        set_to(rng, draw)
        listed = self.dynamics.transitions(state, action) if self.dynamics.exact else []
        if listed:
            _, after, reward = draw_outcome(listed, rng)
        else:
            after, reward = self.dynamics.step(state, action, rng)
        self.calls.append(Sample(state, action, after, reward, depth, draw, True, on_grid, listed))
        return self.calls[-1]

    def _in_round(
        self, state: State, options: object, action: object, depth: int, seed: int
    ) -> Sample:
        """Return a step with the random numbers of a round.

        If another rollout of that round has taken the same step at the same depth, it had the same
        numbers. Its outcome is then reused without a call.
        """
        node = self.node(state)
        draw = (seed, depth)
        if self.replays and node.samples and action in node.actions:
            known = node.samples.get(node.actions.index(action), {})
            if draw in known:
                return Sample(state, action, *known[draw], depth, draw, False)
        # Only a base policy leaves an interval's grid.
        off_grid = isinstance(options, Interval) and action not in node.actions
        return self.call(state, action, depth, draw, not off_grid)

    def _call_rate(self, samples: int) -> float:
        """Return the probability of a call for a step that already has so many samples."""
        rate = max(self.config.call_rate / samples**0.5, self.config.min_call_rate)
        return rate if self.chance else 0.0

    def _replay_or_call(
        self, state: State, node: Node, choice: int, depth: int, seed: int
    ) -> Sample | None:
        """Return a replayed step or a new one, or None if it needs a call and none is left."""
        known = node.samples.get(choice, {}) if self.replays else {}
        draw = (seed, depth)
        if known and (draw in known or self.rng.random() >= self._call_rate(len(known))):
            if draw not in known:
                draw = next(islice(known, int(self.rng.random() * len(known)), None))
            return Sample(state, node.actions[choice], *known[draw], depth, draw, False)
        if self.calls_left <= 0:
            return None
        sample = self.call(state, node.actions[choice], depth, draw)
        self._nodes[state] = node.adding(choice, sample)
        return sample


@in_place
def _best_choice(values: Floats, bonuses: Floats, optimism: float, uniform: float) -> int:
    """Return the choice with the greatest value + optimism · bonus.

    Ties are broken at random: the scan starts at the share `uniform` of the way through the
    choices.
    """
    best = 0
    top = -np.inf
    for turn in range(len(values)):
        choice = (int(uniform * len(values)) + turn) % len(values)
        score = values[choice] + optimism * bonuses[choice]
        if score > top:
            best = choice
            top = score
    return best


def return_of(dynamics: Dynamics, steps: Sequence[Sample]) -> float:
    """Return some steps' discounted rewards, plus the horizon's value if they reach it."""
    last = 0.0
    if steps and steps[-1].depth + 1 == dynamics.max_depth:
        last = dynamics.horizon_value(steps[-1].after)
    return returns_along(steps, last, dynamics.discount)[0]
