"""A cut through the forest: which actions are leaves (Γₙ), and the tree above them.

A cut is built in two passes. The first goes down from the root, and asks a `SplitRule` about each
action. An action that is *split* is replaced by its outcomes, whose own actions are asked about in
turn, and any other action becomes a leaf. The second pass goes back up, and builds the arrays of a
`Tree`. Equal states at equal depth share one node.
"""

import copy
from collections.abc import Callable, Collection, Iterator, Sequence, Set
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.core.tree.backup import CHANCE, Edge, Tree, TreeBuilder
from gpvoc.core.tree.forest import Descent, Forest
from gpvoc.errors import warn
from gpvoc.problem.dynamics import TooLargeError
from gpvoc.problem.graph import Outcome
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.options import MAX_ACTIONS
from gpvoc.problem.trajectory import Trajectory

# If transitions can only be sampled, a leaf's features are averaged over this many sampled steps.
FEATURE_SAMPLES = 4
# The outcomes of an action above the leaves are estimated from this many sampled steps.
TREE_SAMPLES = 64
# The GP sees only this many of the first steps on the path to a leaf.
LINEAGE = 16
# The code of one step of a path has at most this many features.
PATH_CODE_WIDTH = 64

# A node is identified by its state's number and its depth.
NodeKey = tuple[int, int]
# An action has a list of outcomes if it is split, a leaf's number, or else a known value.
Branch = list[Outcome] | int | float
# Given a state, a depth and a choice, a rule returns the outcomes to split into, or None for a
# leaf.
SplitRule = Callable[[int, int, int], list[Outcome] | None]


class Leaf(NamedTuple):
    """An action whose value the search estimates.

    Attributes:
        action: None if the leaf is the payoff of a terminal state.
        depth: Steps from the root to `state`.
    """

    state: State
    action: Action
    depth: int


class LeafKey(NamedTuple):
    """A leaf in the graph's numbers. Its choice is None if it is a terminal state's payoff."""

    state: int
    depth: int
    choice: int | None


class Origin(NamedTuple):
    """The first step found to a node, and the node's rank among its parent's successors."""

    parent: NodeKey
    choice: int
    outcome: Outcome
    rank: int


class Cut:
    """The leaves at one moment, and the tree that backs their values up to the root.

    Attributes:
        tree: The arrays that back leaf values up to the root.
        sign: The factor from returns to the tree's values; -1 if the root's player minimises.
        leaf_keys: The state, depth and choice of each leaf.
        edges: `[m]` row of each leaf in the forest.
        all_leaves: `[m]` mask of all leaves.
        nodes: The tree's node for each state and depth at which a choice is made.
        origins: For each state and depth but the root, the first step found to it.
        branches: For each state and depth with a choice, a `Branch` for each action that the
            tree has. At the root it has them all.
        payoffs: The leaf's number for each terminal state and depth whose payoff is a leaf.
        leaf_at: The leaf's number for each row of the forest that is a leaf.
        drawn_once: The nodes and choices for which one drawn outcome stands for several.
        shares_draws: Whether the sampled steps of all nodes have the same random numbers.
        solved: Whether the best root action is proven.
    """

    solved = False
    shares_draws = True
    drawn_once: Set[tuple[NodeKey, int]] = frozenset()

    def __init__(self, forest: Forest, split: SplitRule) -> None:
        self.forest = forest
        self.graph = forest.graph
        self.sign = self.graph.sign[0]
        self.leaf_keys: list[LeafKey] = []
        self.branches: dict[NodeKey, dict[int, Branch]] = {}
        self.nodes: dict[NodeKey, int] = {}
        self.payoffs: dict[NodeKey, int] = {}
        self.origins: dict[NodeKey, Origin] = {}
        self._descents: dict[int, Descent] = {}
        self._unfold(split)
        self.tree = self._fold()
        self.edges = np.array(
            [forest.node(s, d) + (k or 0) for s, d, k in self.leaf_keys], np.int64
        )
        self.all_leaves = np.ones(len(self.leaf_keys), np.bool_)
        self.leaf_at = {edge: leaf for leaf, edge in enumerate(self.edges.tolist())}

    def leaf(self, number: int) -> Leaf:
        state, depth, choice = self.leaf_keys[number]
        action = None if choice is None else self.graph.actions[state][choice]
        return Leaf(self.graph.states[state], action, depth)

    def samples(self, key: NodeKey, choice: int) -> Sequence[Outcome]:
        """Return the single steps behind the outcomes of a split action; none if it is listed."""
        return self.graph.samples(key[0], choice)

    def closed(self, state: int, depth: int) -> Mask | None:
        """Return the actions at a node that a descent is to leave out, if there are any."""
        return None

    def choose(self, key: NodeKey, estimates: Floats) -> int | None:
        """Return the best action at a node by its mover's estimates, or None if none is finite."""
        return int(estimates.argmax()) if estimates.max() > -np.inf else None

    def choose_at_root(self, values: Floats) -> int:
        """Return the root action to take, given the `[actions]` values."""
        return self.forest.soonest(values, int(values.argmax()))

    def clip(self, values: Floats) -> Floats:
        """Return `[actions, k]` values of the root's actions, within any bounds known of them."""
        return values

    def ranking_draws(self, draws: Floats, rng: np.random.Generator) -> Floats:
        """Return `[actions, k]` draws to rank the root's actions by, given the posterior's."""
        return draws

    def without_failures(self) -> Self:
        """Return the cut without the actions below the root whose every rollout has failed.

        Such an action is dropped only if another action at its node has had a result.
        """
        if not self.forest.failed:
            return self
        cut = copy.copy(self)
        cut.branches = {}
        for key, branches in self.branches.items():
            failed = self.forest.only_failed(*key) if key[1] else None
            kept = {k: branch for k, branch in branches.items() if failed is None or not failed[k]}
            cut.branches[key] = kept or branches
        cut.nodes = {}
        cut.tree = cut._fold()
        return cut

    def trajectories(self) -> list[Trajectory]:
        """Return the first trajectory found to each leaf's state."""
        found: dict[NodeKey, Trajectory] = {(0, 0): ()}
        for key, (parent, choice, outcome, _) in self.origins.items():
            found[key] = (*found[parent], *self.graph.trajectory([(choice, outcome)], parent[0]))
        return [found[state, depth] for state, depth, _ in self.leaf_keys]

    def leaves_passed(self, edges: list[int], returns: list[float]) -> Iterator[tuple[int, float]]:
        """Yield the leaves among a rollout's edges, each with the return from it."""
        for edge, value in zip(edges, returns, strict=False):
            if edge in self.leaf_at:
                yield self.leaf_at[edge], value

    def results(self) -> tuple[Ints, Floats]:
        """Return the leaf and the return of every rollout through the cut."""
        seen = [
            result for rollout in self.forest.history for result in self.leaves_passed(*rollout)
        ]
        return np.array([leaf for leaf, _ in seen], np.int64), np.array([v for _, v in seen])

    def observations(self) -> tuple[Floats, Floats]:
        """Return the features and the return of every rollout through the cut."""
        leaves, returns = self.results()
        return self.features[leaves], returns

    def descent_to(self, leaf: int) -> Descent:
        """Return a new descent from the root to a leaf's state."""
        if leaf not in self._descents:
            origins = []
            key = self.leaf_keys[leaf][:2]
            while key in self.origins:
                origins.append(self.origins[key])
                key = origins[-1].parent
            descent = self._descents[leaf] = Descent(self.graph)
            for origin in reversed(origins):
                self.forest.extend(descent, origin.choice, origin.outcome)
        return self._descents[leaf].copy()

    @cached_property
    def features(self) -> Floats:
        """`[m, d]` features of the states that the leaves lead to, or else a code of the path."""
        graph = self.graph
        if not graph.dynamics.has_features:
            return self._path_code()
        if self.leaf_keys:
            return np.array([self._expected_features(key) for key in self.leaf_keys])
        # With no leaves left, the root's successors show how many features there are.
        outcomes = (o for k in range(len(graph.actions[0])) for o in graph.outcomes(0, k))
        return np.array([graph.features(outcome.state) for outcome in outcomes])[:0]

    @cached_property
    def lineage(self) -> Ints:
        """`[m, levels]` rank of each step on the way to a leaf's state; -1 past its depth."""
        ranks: dict[NodeKey, tuple[int, ...]] = {(0, 0): ()}
        for key, origin in self.origins.items():
            ranks[key] = (*ranks[origin.parent], origin.rank)[:LINEAGE]
        rows = [ranks[state, depth] for state, depth, _ in self.leaf_keys]
        levels = max(map(len, rows), default=0)
        padded = [row + (-1,) * (levels - len(row)) for row in rows]
        return np.array(padded, np.int64).reshape(len(rows), levels)

    def _expected_features(self, key: LeafKey) -> Floats:
        if key.choice is None:
            return self.graph.features(key.state)
        outcomes = self.graph.outcomes(key.state, key.choice, FEATURE_SAMPLES)
        return np.sum([o.probability * self.graph.features(o.state) for o in outcomes], axis=0)

    def _path_code(self) -> Floats:
        """Return features that encode each leaf's path, for a problem that has none of its own.

        Each step has a one-hot code. Earlier steps have codes of larger norm, so that two leaves
        lie further apart the earlier their paths part.
        """
        choices = np.array([-1 if k is None else k for _, _, k in self.leaf_keys], np.int64)
        steps = np.column_stack([self.lineage, choices])
        blocks = [np.zeros((len(steps), 0))]
        for level, column in enumerate(steps.T):
            width = column.max(initial=0) + 1
            if width <= PATH_CODE_WIDTH:
                codes = np.eye(width)
            else:
                # One-hot codes of a wide level would take quadratic memory. Random unit vectors are
                # nearly orthogonal too.
                codes = np.random.default_rng(level).normal(size=(width, PATH_CODE_WIDTH))
                codes /= np.linalg.norm(codes, axis=1, keepdims=True)
            length = np.sqrt((steps.shape[1] - level) / 2)
            blocks.append(codes[column] * (column >= 0)[:, None] * length)
        return np.hstack(blocks)

    def _unfold(self, split: SplitRule) -> None:
        """Go down from the root a layer at a time, and split each action or make it a leaf."""
        graph = self.graph
        keys = [(0, 0)]
        size = len(graph.actions[0])
        for key in keys:  # The list grows as the loop runs.
            state, depth = key
            if not graph.actions[state] and graph.dynamics.has_payoff:
                self.payoffs[key] = len(self.leaf_keys)
                self.leaf_keys.append(LeafKey(state, depth, None))
            if not graph.actions[state] or depth == graph.dynamics.max_depth:
                continue
            known = len(keys)
            if not (branches := self._branches(state, depth, split)):
                continue
            self.branches[key] = branches
            for choice, branch in branches.items():
                if not isinstance(branch, list):
                    continue
                for outcome in branch:
                    below = outcome.state, depth + 1
                    if below not in self.origins:
                        self.origins[below] = Origin(key, choice, outcome, len(keys) - known)
                        keys.append(below)
                        size += len(self._choices(*below)) or 1
            if size > MAX_ACTIONS:
                raise TooLargeError(
                    f"the tree passes the limit of {MAX_ACTIONS:,} actions at depth {depth + 2}; "
                    f"use depth={depth + 1} or less, or depth=None."
                )

    def _branches(self, state: int, depth: int, split: SplitRule) -> dict[int, Branch]:
        choices = self._choices(state, depth)
        return {choice: self._branch(state, depth, choice, split) for choice in choices}

    def _choices(self, state: int, depth: int) -> Collection[int]:
        """Return the actions that the tree has at a node."""
        return range(len(self.graph.actions[state]))

    def _branch(self, state: int, depth: int, choice: int, split: SplitRule) -> Branch:
        if outcomes := split(state, depth, choice):
            return outcomes
        self.leaf_keys.append(LeafKey(state, depth, choice))
        return len(self.leaf_keys) - 1

    def _fold(self) -> Tree:
        """Build the arrays from the deepest layer up."""
        builder = TreeBuilder(len(self.leaf_keys))
        for key, branches in reversed(self.branches.items()):
            edges = []
            for branch in branches.values():
                if isinstance(branch, float):
                    edges.append(Edge(builder.zero, self.sign * branch))
                elif isinstance(branch, int):
                    edges.append(self._leaf_edge(builder, branch))
                else:
                    results = [self._outcome_edge(builder, o, key[1] + 1) for o in branch]
                    if len(results) == 1:
                        edges.append(results[0])
                    else:
                        edges.append(Edge(builder.add(CHANCE, results)))
            self.nodes[key] = builder.add(self.sign * self.graph.sign[key[0]], edges)
        return builder.finish()

    def _leaf_edge(self, builder: TreeBuilder, leaf: int) -> Edge:
        return Edge(leaf, 0.0, self.sign)

    def _outcome_edge(self, builder: TreeBuilder, outcome: Outcome, depth: int) -> Edge:
        key = (outcome.state, depth)
        weight = self.graph.dynamics.discount
        reward = outcome.reward
        if depth == self.graph.dynamics.max_depth:
            reward += weight * self.graph.horizon_value(outcome.state)
        if key in self.payoffs:
            child = self.payoffs[key]
            weight = self.sign * weight
        else:
            child = self.nodes.get(key, builder.zero)
        return Edge(child, self.sign * reward, weight, outcome.probability)


def no_split(state: int, depth: int, choice: int) -> None:
    """Split no action, so that the leaves are the root's actions."""


def cut_at(forest: Forest, depth: int) -> Cut:
    """Return the paper's cut: every action `depth` steps from the root, its own included.

    If the calls to the model are limited, the cut may use only half of them, and leaves the rest
    for rollouts. Where that is too few, some leaves lie less deep, and the user is warned.
    """
    graph = forest.graph
    dynamics = forest.graph.dynamics
    split_calls = 1 if dynamics.exact else TREE_SAMPLES
    feature_calls = 1 if dynamics.exact else FEATURE_SAMPLES
    leaf_calls = feature_calls if dynamics.has_features else 0
    leaves = len(graph.actions[0])

    def split(state: int, level: int, choice: int) -> list[Outcome] | None:
        nonlocal leaves
        if level + 1 >= depth:
            return None
        if dynamics.calls + split_calls <= dynamics.call_limit / 2:
            outcomes = graph.outcomes(state, choice, TREE_SAMPLES)
            more = sum(len(graph.actions[outcome.state]) for outcome in outcomes) - 1
            if dynamics.calls + (leaves + more) * leaf_calls <= dynamics.call_limit / 2:
                leaves += more
                return outcomes
        shortened.append(level)
        return None

    shortened: list[int] = []
    cut = Cut(forest, split)
    if shortened:
        warn(f"depth={depth} would take over half of model_calls, so some leaves lie less deep.")
    return cut
