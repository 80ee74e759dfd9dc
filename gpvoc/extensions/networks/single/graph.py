"""The states that a search has looked at, and their places in the arrays of a `Tree`.

Equal states at equal depth are one node. An action that may have several outcomes leads to a node
that averages them. That has player 0's view, as do the states in which no one is to move.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.compiling import in_place
from gpvoc.extensions.networks.backup import back_up, settle, settle_all
from gpvoc.extensions.networks.layout import (
    AVERAGE,
    DECISION,
    EXACT,
    LEAF,
    PAYOFF,
    SAMPLE,
    Tree,
    add_edge,
    add_evaluation,
    add_logits,
    add_node,
)
from gpvoc.problem.graph import choice_of, distinct_actions
from gpvoc.problem.guide import Guide
from gpvoc.problem.interval import Interval
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.rooted import RootedProblem, hashable
from gpvoc.problem.seeds import generator
from gpvoc.problem.trajectory import Step, Trajectory

ROOT = 0  # the number of the root's node
# So many steps are sampled again each time the graph doubles, to find chance that is not `rng`'s.
REPEATED_STEPS = 8
# So many steps below a state's first node, it is only its evaluation. That ends every cycle.
UNROLLED = 8


@dataclass(slots=True)
class Known:
    """What is known of a state: its evaluations for player 0, and its node at each depth."""

    evaluations: list[float]
    nodes: dict[int, int]


@dataclass(eq=False, slots=True)
class Node:
    """A state at a depth, or the outcomes of one of its actions, half a step deeper.

    Attributes:
        number: Its place in the tree's arrays.
        edges: Their numbers, by the action's place among `actions`, or by the outcome's node.
    """

    number: int
    state: State
    depth: float
    kind: int
    sign: int
    known: Known
    actions: tuple[Action, ...] = ()
    edges: dict[int, int] = field(default_factory=dict)


@dataclass(eq=False, slots=True)
class Edge:
    """An action or an outcome. An action that leads to a node of outcomes has no `step`.

    Attributes:
        mass: Where there are several outcomes, the probability, or the number of samples.
    """

    number: int
    child: Node
    choice: int
    step: Step | None
    mass: float = 0.0


class StateGraph:
    """Grows a tree's arrays from a problem's states, and keeps the beliefs in them up to date.

    Unlike a `Graph`, it lists a state's actions only when that is opened, which few states are.
    After a change to a node or to its edges, `refresh` passes that on.

    Attributes:
        hints: Gives what a user's kernel expects of each of a node's edges, for its player.
        solved: Whether the root's value is proven.
    """

    def __init__(
        self,
        rooted: RootedProblem,
        guide: Guide | None,
        eager_actions: int,
        model: np.ndarray,
        earlier: "StateGraph | None",
    ) -> None:
        self._rooted = rooted
        self.dynamics = rooted.dynamics
        self._guide = guide
        self._eager_actions = eager_actions
        self.tree = Tree.empty(1024, 1024, model)
        self.nodes: list[Node] = []
        self.edges: list[Edge] = []
        self.hints: Callable[[StateGraph, Node], Floats] | None = None
        self.solved = False
        self._known: dict[State, Known] = {}
        for state, known in earlier._known.items() if earlier else ():
            if known.evaluations:
                self._known[state] = Known(known.evaluations[:], {})
        self._logits_used = 0
        self._repeated_steps = 0
        self._outcomes_kind = AVERAGE
        self._unopened: list[Node] = []
        self._unsettled: list[Node] = []
        self.root = self.node(rooted.root, 0)
        self._unopened = [self.root]
        self.refresh(self.root)

    def node(self, state: State, depth: int) -> Node:
        """Return a state's node at a depth, adding it if it is new."""
        known = self._known.get(hashable(state))
        if known is None:
            known = self._known[state] = Known([], {})
        elif depth in known.nodes:
            return self.nodes[known.nodes[depth]]
        kind = self._kind_of(state, depth, known)
        sign = self.dynamics.sign(state) if kind in (DECISION, AVERAGE) else 1
        node = self._add_node(state, depth, kind, sign, known)
        known.nodes[depth] = node.number
        if kind == EXACT:
            self.tree.nodes["evaluation"][node.number] = self.dynamics.horizon_value(state)
            self._unsettled.append(node)
        elif known.evaluations:
            for place, value in enumerate(known.evaluations):
                self._add_evaluation(node, value, first=not place)
        return node

    def evaluate(self, node: Node, value: float) -> None:
        """Take in an evaluation of a node's state, at every depth where that has been met."""
        known = node.known
        known.evaluations.append(value)
        for twin in [self.nodes[number] for number in known.nodes.values()]:
            if twin.kind != EXACT:
                self._add_evaluation(twin, value, first=len(known.evaluations) == 1)
                self.refresh(twin)

    def mark_busy(self, node: Node, change: int) -> None:
        """Count a rollout that is under way at a node, or that has failed there, in or out."""
        self.tree.nodes["busy"][node.number] += change
        self.refresh(node)

    def refresh(self, changed: Node) -> None:
        """Bring a node up to date, with the new nodes below it and all that lie above it."""
        for node in self._unopened:  # the list grows as the loop runs
            self._open(node)
        self._unopened = []
        if self._outcomes_kind == AVERAGE and self.dynamics.seen.chance and not self.dynamics.exact:
            self._outcomes_kind = SAMPLE
            for node in self.nodes:
                if node.depth % 1:
                    self._set_kind(node, SAMPLE)
            self._unsettled = self.nodes[:]
        if self._unsettled and self._unsettled != [changed]:
            settle_all(self.tree, _deepest_first(self._unsettled))
        self._unsettled = []
        self.solved = _refresh(self.tree, changed.number)

    def refresh_all(self) -> None:
        """Bring every node up to date with a new model."""
        self._unsettled = self.nodes[:]
        self.refresh(self.root)

    def ask_for_hints(self) -> None:
        """Give every edge the hint that it has now."""
        for node in self.nodes:
            self._ask_for_hints(node)

    def list_actions(self, node: Node) -> tuple[Action, ...]:
        """Return a node's actions, for which the problem is asked once."""
        if not node.actions:
            node.actions = distinct_actions(node.state, tuple(self.dynamics.actions(node.state)))
        return node.actions

    def fetch(self, node: Node, choice: int) -> Edge:
        """Fetch an action's outcomes, or one more sample. Return the likeliest or the newest."""
        action = node.actions[choice]
        if self.dynamics.exact:
            listed = self._rooted.outcomes(node.state, action)
            if len(listed) == 1:
                return self._add_action(node, choice, listed[0][1])
            return max([self._add_outcome(node, choice, step, p) for p, step in listed], key=_mass)
        # The k-th sample of every action at a depth shares a seed.
        drawn = sum(map(_mass, self.outcomes(node, choice)))
        seed = self._rooted.seed + (int(node.depth) << 32) + int(drawn)
        after, reward = self.dynamics.step(node.state, action, generator(seed))
        wanted = REPEATED_STEPS * len(self.nodes).bit_length()
        if not self.dynamics.seen.chance and self._repeated_steps < wanted:
            self._repeated_steps += 1
            self._rooted.outcomes(node.state, action, samples=2)  # which notes any chance
        return self._add_outcome(node, choice, Step(action, after, reward, seed), 1.0)

    def outcomes(self, node: Node, choice: int) -> list[Edge]:
        """Return the edges of those of an action's outcomes that are known."""
        if choice not in node.edges:
            return []
        edge = self.edges[node.edges[choice]]
        return [edge] if edge.step else [self.edges[number] for number in edge.child.edges.values()]

    def along(self, trajectory: Trajectory) -> list[Node]:
        """Return the node after each step, adding any that a journal is the first to tell of."""
        nodes = [self.root]
        for step in trajectory:
            node = nodes[-1]
            child = self.node(step.state, len(nodes))
            choice = choice_of(node.state, self.list_actions(node), step.action)
            if not any(edge.child is child for edge in self.outcomes(node, choice)):
                if not self.dynamics.exact:
                    self._add_outcome(node, choice, step, 1.0)
                elif choice not in node.edges:
                    self.fetch(node, choice)
                self.refresh(node)
            nodes.append(child)
        return nodes[1:]

    def _kind_of(self, state: State, depth: int, known: Known) -> int:
        dynamics = self.dynamics
        options = dynamics.options(state)
        if not options:
            return PAYOFF if dynamics.has_payoff else EXACT
        if depth == dynamics.max_depth:
            return LEAF if dynamics.estimates_cut_states else EXACT
        if known.nodes and depth > min(known.nodes) + UNROLLED:
            return LEAF
        # A forced move passes its value on. An evaluation at each doubling of the depth bounds the
        # descent along an endless run of them.
        forced = not isinstance(options, Interval) and len(options) == 1
        return AVERAGE if forced and depth.bit_count() > 1 else DECISION

    def _open(self, node: Node) -> None:
        """Give a node its logits, and fetch the outcomes of its likeliest actions."""
        count = len(self.list_actions(node))
        logits = self._guide.logits(node.state, count) if self._guide else np.zeros(count)
        listed = logits.tolist()
        choices = sorted(range(count), key=listed.__getitem__, reverse=True)
        for choice in choices[: self._eager_actions]:
            if choice not in node.edges and listed[choice] > -math.inf:
                self.fetch(node, choice)
        if self._logits_used + count > len(self.tree.logits):
            self.tree = self.tree.with_room(0, 0, self._logits_used + count)
        add_logits(self.tree, node.number, self._logits_used, logits)
        self._logits_used += count
        self._ask_for_hints(node)
        self._unsettled.append(node)

    def _ask_for_hints(self, node: Node) -> None:
        if self.hints and node.kind == DECISION and node.edges:
            self.tree.edges["hint"][list(node.edges.values())] = self.hints(self, node)

    def _add_evaluation(self, node: Node, value: float, first: bool) -> None:
        add_evaluation(self.tree, node.number, node.sign * value)
        if node.kind == PAYOFF and self.dynamics.problem.noisy is False:
            self._set_kind(node, EXACT)
        elif node.kind == AVERAGE:  # a forced move that was evaluated after all
            self._set_kind(node, DECISION)
        if node.kind != DECISION:
            self._unsettled.append(node)
        elif first and node.number != ROOT:
            self._unopened.append(node)

    def _set_kind(self, node: Node, kind: int) -> None:
        node.kind = kind
        self.tree.nodes["kind"][node.number] = kind

    def _add_action(self, node: Node, choice: int, step: Step) -> Edge:
        """Add an action that has only one outcome."""
        child = self.node(step.state, int(node.depth) + 1)
        discount = node.sign * child.sign * self.dynamics.discount
        node.edges[choice] = len(self.edges)
        return self._add_edge(node, child, choice, step, node.sign * step.reward, discount)

    def _add_outcome(self, node: Node, choice: int, step: Step, mass: float) -> Edge:
        """Add one of an action's outcomes, or more mass to one that it has."""
        if choice not in node.edges:
            chance = self._add_node(
                node.state, node.depth + 0.5, self._outcomes_kind, 1, Known([], {})
            )
            node.edges[choice] = len(self.edges)
            self._add_edge(node, chance, choice, None, 0.0, node.sign * self.dynamics.discount)
        action = self.edges[node.edges[choice]]
        chance = action.child
        child = self.node(step.state, int(node.depth) + 1)
        if child.number not in chance.edges:
            chance.edges[child.number] = len(self.edges)
            self._add_edge(chance, child, choice, step, 0.0, float(child.sign))
        outcome = self.edges[chance.edges[child.number]]
        outcome.mass += mass
        assert outcome.step
        shift = (step.reward - outcome.step.reward) * mass / outcome.mass
        if shift:
            outcome.step = outcome.step._replace(reward=outcome.step.reward + shift)
        # The action's own edge has the mean reward, and all the mass.
        action.mass += mass
        rewards = self.tree.edges["reward"]
        gap = node.sign * step.reward - rewards[action.number]
        rewards[action.number] += gap * (mass / action.mass)
        self.tree.edges["mass"][outcome.number] = outcome.mass
        self._unsettled.append(chance)
        return outcome

    def _add_node(self, state: State, depth: float, kind: int, sign: int, known: Known) -> Node:
        number = len(self.nodes)
        if number == len(self.tree.nodes):
            self.tree = self.tree.with_room(number + 1, 0, 0)
        add_node(self.tree, number, kind, sign)
        self.nodes.append(Node(number, state, depth, kind, sign, known))
        return self.nodes[-1]

    def _add_edge(
        self,
        parent: Node,
        child: Node,
        choice: int,
        step: Step | None,
        reward: float,
        discount: float,
    ) -> Edge:
        number = len(self.edges)
        if number == len(self.tree.edges):
            self.tree = self.tree.with_room(0, number + 1, 0)
        add_edge(self.tree, number, parent.number, child.number, choice, reward, discount)
        self.edges.append(Edge(number, child, choice, step))
        return self.edges[-1]


def _mass(edge: Edge) -> float:
    return edge.mass


def _deepest_first(nodes: list[Node]) -> Ints:
    distinct = sorted(dict.fromkeys(nodes), key=lambda node: -node.depth)
    return np.array([node.number for node in distinct])


@in_place
def _refresh(tree: Tree, number: int) -> bool:
    """Back a node up to the root, and return whether that is proven."""
    back_up(tree, number)
    settle(tree, ROOT)
    return tree.nodes[ROOT].variance == 0
