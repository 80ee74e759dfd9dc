"""What rollouts know of each state: the samples of its actions, and the critic's values."""

import pickle
from typing import Any, NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.extensions.critic.experience import Sample
from gpvoc.extensions.critic.learning.fitted_q import FittedQ
from gpvoc.extensions.critic.learning.induction import count_bonus
from gpvoc.extensions.critic.learning.state_space import StateSpace
from gpvoc.problem.crn import Draw
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.numbering import Numbering

# A worker in another process gets only a part of the model, which is pickled for every trial. Its
# size goes by this many states, or by as many as fit into this many bytes if that is fewer.
SENT_STATES = 512
SENT_BYTES = 2**20
# The latest samples of an action that rollouts may replay. The critic is still fitted to all.
KEPT_SAMPLES = 512

Successor = tuple[State, float]  # the state that a step led to, and its reward


class Node(NamedTuple):
    """A state as rollouts see it. A *choice* is a position in its `actions`.

    Attributes:
        values: `[actions]` the critic's values for the mover, in units of `LinearCritic.scale`.
        bonuses: `[actions]` the exploration bonuses.
        samples: The outcomes that have been seen, by choice and then by their random numbers.
        endgame: The best choice by the number of steps left, where the horizon is so near that it
            is not the best under `values`.
    """

    actions: tuple[Action, ...]
    sign: int
    values: Floats
    bonuses: Floats
    samples: dict[int, dict[Draw, Successor]]
    endgame: dict[int, int] | None = None

    def adding(self, choice: int, sample: Sample) -> "Node":
        """Return the node with one more sample of a choice, whose bonus falls accordingly."""
        known = self.samples.get(choice, {})
        bonuses = self.bonuses.copy()
        more = known | {sample.draw: (sample.after, sample.reward)}
        if len(more) > KEPT_SAMPLES:
            del more[next(iter(more))]
        bonuses[choice] -= count_bonus(len(known)) - count_bonus(len(more))
        samples = self.samples | {choice: more}
        return Node(self.actions, self.sign, self.values, bonuses, samples, self.endgame)


class LinearCritic(NamedTuple):
    """A least-squares fit to the critic that is linear in a state's scaled features.

    Rollouts use it in the states that the critic was not fitted to, since calling the GP's kernel
    at every step would be too slow.

    Attributes:
        weights: `[2, actions + 1, 1 + d]` an intercept and slopes, for the values and then for the
            bonuses. The last row is the mean of the others, and serves any unknown action.
        scale: The unit of the values, which is `FittedQ.scale`.
    """

    space: StateSpace
    actions: Numbering
    weights: Floats
    scale: float

    @classmethod
    def of(cls, critic: FittedQ) -> "LinearCritic":
        """Return the projection of a critic onto the first of its basis functions, 1 and x."""
        basis = critic.basis
        last = critic.last
        linear = basis[:, : 1 + critic.space.size]
        gram = linear.T @ linear + 1e-3 * np.eye(linear.shape[1])
        projection = np.linalg.solve(gram, linear.T @ basis).T
        prior = np.linalg.solve(gram, linear.T @ last.prior).T
        scale = critic.scale
        weights = np.stack([last.weights / scale, critic.exploration.weights]) @ projection
        weights[0] += prior / scale
        weights[1, :, 0] += 1  # in a new state, every action has the bonus of an untried one
        weights = np.concatenate([weights, weights.mean(axis=1, keepdims=True)], axis=1)
        return cls(critic.space.without_states(), critic.actions, weights, scale)

    def position(self, dynamics: Dynamics, state: State) -> Floats:
        """Return a state's scaled features."""
        return self.space.scaled(dynamics.features(state)) if self.space.size else np.zeros(0)


class EmpiricalModel:
    """The nodes of the states that rollouts have met, under one fit of the critic.

    A node may be replaced, but is never changed, so threads may read it while results come in.

    Args:
        sampled: The latest node of each state in which a call was made. This model keeps that
            dictionary up to date, and so passes the samples on to the model of the next fit.
    """

    def __init__(self, critic: FittedQ | None, sampled: dict[State, Node]) -> None:
        self._critic = critic
        self._sampled = sampled
        self._nodes: dict[State, Node] = {}
        self.linear = LinearCritic.of(critic) if critic else None
        self._numbers: dict[Any, Ints] = {}
        self._latest: tuple[Any, int, Any] = None, 0, None

    def node(self, dynamics: Dynamics, state: State) -> Node:
        if (node := self._nodes.get(state)) is None:
            node = self._nodes.setdefault(state, self.valued_node(dynamics, state))
        return node

    def add(self, dynamics: Dynamics, sample: Sample) -> None:
        """Take in a call that the critic has not been fitted to."""
        node = self.node(dynamics, sample.state)
        if sample.action in node.actions:
            node = node.adding(node.actions.index(sample.action), sample)
            self._nodes[sample.state] = self._sampled[sample.state] = node

    def excerpt(self, dynamics: Dynamics, root: State) -> "EmpiricalModel":
        """Return a model with only the states nearest to the root, to send to a worker."""
        part = EmpiricalModel(None, {})
        queue = [root]
        try:
            room = min(SENT_STATES, SENT_BYTES // len(pickle.dumps(root)))
        except Exception:  # the executor's own pickler may manage
            room = 0
        for state in queue:  # the list grows as the loop runs
            if state in part._nodes:
                continue
            node = self.node(dynamics, state)
            onward = {a: 0 for known in node.samples.values() for a, _ in known.values()}
            if len(queue) + len(onward) <= 8 * room:
                part._nodes[state] = node
                queue += onward
        part.linear = self.linear
        return part

    def valued_node(self, dynamics: Dynamics, state: State) -> Node:
        """Return a state's node with the critic's values, without keeping it.

        They come from the critic's table if it was fitted to the state, and else from `linear`.
        """
        if (node := self._sampled.get(state)) is None:
            actions = tuple(dynamics.actions(state))
            sign = dynamics.sign(state) if actions else 0
            node = Node(actions, sign, np.zeros(len(actions)), np.ones(len(actions)), {})
        critic = self._critic
        linear = self.linear
        sign = node.sign
        if not (sign and linear):
            return node
        numbers = self._action_numbers(linear, node.actions, sign)
        endgame = None
        row = critic.states.find(state) if critic else None
        if critic and row is not None and row < len(critic.last.values):
            values = critic.last.values[row, numbers] / linear.scale
            bonuses = critic.exploration.bonuses[row, numbers]
            endgame = critic.endgame(row, numbers)
        else:
            intercepts = linear.weights[..., 0]
            slopes = linear.weights[..., 1:]
            values, bonuses = (slopes @ linear.position(dynamics, state) + intercepts)[:, numbers]
        return Node(node.actions, sign, sign * values, bonuses, node.samples, endgame)

    def _action_numbers(self, linear: LinearCritic, actions: tuple[Action, ...], sign: int) -> Ints:
        """Return the critic's numbers for some actions, with -1 for any that it has not met."""
        latest = self._latest  # most problems hand out the same tuple, which is slow to hash
        if latest[0] is actions and latest[1] == sign:
            return latest[2]
        if (numbers := self._numbers.get((actions, sign))) is None:
            size = linear.weights.shape[1] - 1
            found = (linear.actions.find((action, sign)) for action in actions)
            numbers = np.array([-1 if n is None or n >= size else n for n in found])
            self._numbers[actions, sign] = numbers
        self._latest = actions, sign, numbers
        return numbers
