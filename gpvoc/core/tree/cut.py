"""The top of the search: which actions are leaves, and the tree above them."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.core.tree.backup import CHANCE, Edge, Tree, TreeBuilder
from gpvoc.core.tree.forest import Descent, Forest
from gpvoc.problem.dynamics import MAX_ACTIONS, TooLargeError
from gpvoc.problem.graph import Outcome
from gpvoc.problem.mdp import Action, State

FEATURE_SAMPLES = 4  # steps behind a leaf's features, if the problem can only be sampled
TREE_SAMPLES = 64  # and behind each inner action
LINEAGE = 16  # levels from the root that a kernel on the path looks at
PATH_CODE_WIDTH = 64

Place = tuple[int, int]  # a state's number and a depth
Branch = list[Outcome] | int | float  # an action's outcomes, leaf number or known value
# Given a state, a depth and a choice: the outcomes to branch on, or None to make it a leaf.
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


class Origin(NamedTuple):
    """The first way found to a place, and the place's rank among its parent's successors."""

    parent: Place
    choice: int
    outcome: Outcome
    rank: int


class Cut:
    """A frontier at one moment, as a cut through the forest.

    Attributes:
        tree: The arrays that back leaf values up to the root.
        sign: The factor from returns to the tree's values; -1 if the root's player minimises.
        sites: The state, depth and choice of each leaf; the choice is None for a payoff.
        edges: `[m]` row of each leaf in the forest.
        everywhere: `[m]` mask of all leaves.
        nodes: The tree's node for each place where a choice is made.
        origins: For each place but the root, the first way found to it.
        branches: For each place with a choice, and each action there, a `Branch`.
    """

    def __init__(self, forest: Forest, split: SplitRule, limit: int = MAX_ACTIONS) -> None:
        self.forest, self.graph = forest, forest.graph
        self.sign = self.graph.sign[0]
        self.sites: list[tuple[int, int, int | None]] = []
        self.branches: dict[Place, list[Branch]] = {}
        self.nodes: dict[Place, int] = {}
        self.payoffs: dict[Place, int] = {}
        self.origins: dict[Place, Origin] = {}
        self._routes: dict[int, Descent] = {}
        self._unfold(split, limit)
        self.tree = self._fold()
        self.edges = np.array([forest.node(s, d) + (k or 0) for s, d, k in self.sites], np.int64)
        self.everywhere = np.ones(len(self.sites), np.bool_)
        self.leaf_at = {edge: leaf for leaf, edge in enumerate(self.edges.tolist())}

    def leaf(self, number: int) -> Leaf:
        state, depth, choice = self.sites[number]
        action = None if choice is None else self.graph.actions[state][choice]
        return Leaf(self.graph.states[state], action, depth)

    def choose(self, place: Place, estimates: Floats) -> int | None:
        """The best action at a place by its mover's estimates; None if none is finite."""
        return int(estimates.argmax()) if estimates.max() > -np.inf else None

    def route_to(self, leaf: int) -> Descent:
        """A new route from the root to the leaf's state."""
        if leaf not in self._routes:
            origins, place = [], self.sites[leaf][:2]
            while place in self.origins:
                origins.append(self.origins[place])
                place = origins[-1].parent
            route = self._routes[leaf] = Descent.at_root()
            for origin in reversed(origins):
                self.forest.extend(route, origin.choice, origin.outcome)
        return self._routes[leaf].copy()

    @cached_property
    def features(self) -> Floats:
        """`[m, d]` features of the states that the leaves lead to, or else a code of the path."""
        graph = self.graph
        if not graph.dynamics.has_features:
            return self._path_code()
        rows = [
            graph.features(state)
            if choice is None
            else sum(
                outcome.probability * graph.features(outcome.state)
                for outcome in graph.outcomes(state, choice, FEATURE_SAMPLES)
            )
            for state, _, choice in self.sites
        ]
        if rows:
            return np.array(rows)
        # With no leaves left, the root's successors show how many features there are.
        outcomes = (o for k in range(len(graph.actions[0])) for o in graph.outcomes(0, k))
        return np.array([graph.features(outcome.state) for outcome in outcomes])[:0]

    @cached_property
    def lineage(self) -> Ints:
        """`[m, levels]` rank of each step on the way to a leaf's state; -1 past its depth."""
        ranks: dict[Place, tuple[int, ...]] = {(0, 0): ()}
        for place, origin in self.origins.items():
            ranks[place] = (*ranks[origin.parent], origin.rank)[:LINEAGE]
        rows = [ranks[state, depth] for state, depth, _ in self.sites]
        levels = max(map(len, rows), default=0)
        padded = [row + (-1,) * (levels - len(row)) for row in rows]
        return np.array(padded, np.int64).reshape(len(rows), levels)

    @cached_property
    def mean_reward(self) -> float:
        """The average reward of a step above the leaves."""
        rewards = [origin.outcome.reward for origin in self.origins.values()]
        return sum(rewards) / max(len(rewards), 1)

    def _path_code(self) -> Floats:
        """Each step one-hot, and longer the earlier it is, so that siblings lie closest."""
        choices = np.array([-1 if k is None else k for _, _, k in self.sites], np.int64)
        steps = np.column_stack([self.lineage, choices])
        blocks = [np.zeros((len(steps), 0))]
        for level, column in enumerate(steps.T):
            width = column.max(initial=0) + 1
            if width <= PATH_CODE_WIDTH:
                codes = np.eye(width)
            else:  # nearly orthogonal codes keep a wide level's memory linear
                codes = np.random.default_rng(level).normal(size=(width, PATH_CODE_WIDTH))
                codes /= np.linalg.norm(codes, axis=1, keepdims=True)
            length = np.sqrt((steps.shape[1] - level) / 2)
            blocks.append(codes[column] * (column >= 0)[:, None] * length)
        return np.hstack(blocks)

    def _unfold(self, split: SplitRule, limit: int) -> None:
        """Go down a layer at a time, sorting actions into split and leaf."""
        graph = self.graph
        places, size = [(0, 0)], len(graph.actions[0])
        for place in places:  # the list grows as the loop runs
            state, depth = place
            if not graph.actions[state] and graph.dynamics.has_payoff:
                self.payoffs[place] = len(self.sites)
                self.sites.append((state, depth, None))
            if not graph.actions[state] or depth == graph.dynamics.max_depth:
                continue
            known = len(places)
            self.branches[place] = branches = self._branches(state, depth, split)
            for choice, branch in enumerate(branches):
                for outcome in branch if isinstance(branch, list) else ():
                    below = outcome.state, depth + 1
                    if below not in self.origins:
                        self.origins[below] = Origin(place, choice, outcome, len(places) - known)
                        places.append(below)
                        size += len(graph.actions[outcome.state]) or 1
            if size > limit:
                raise TooLargeError(
                    f"the tree passes the limit of {limit:,} actions at depth {depth + 2}; "
                    f"use depth={depth + 1} or less, or depth=None."
                )

    def _branches(self, state: int, depth: int, split: SplitRule) -> list[Branch]:
        choices = range(len(self.graph.actions[state]))
        return [self._branch(state, depth, choice, split) for choice in choices]

    def _branch(self, state: int, depth: int, choice: int, split: SplitRule) -> Branch:
        if outcomes := split(state, depth, choice):
            return outcomes
        self.sites.append((state, depth, choice))
        return len(self.sites) - 1

    def _fold(self) -> Tree:
        """Build the arrays from the deepest layer up."""
        builder = TreeBuilder(len(self.sites))
        for place, branches in reversed(self.branches.items()):
            edges = []
            for branch in branches:
                if isinstance(branch, float):
                    edges.append(Edge(builder.zero, self.sign * branch))
                elif isinstance(branch, int):
                    edges.append(self._leaf_edge(builder, branch))
                else:
                    ways = [self._outcome_edge(builder, o, place[1] + 1) for o in branch]
                    edges.append(ways[0] if len(ways) == 1 else Edge(builder.add(CHANCE, ways)))
            self.nodes[place] = builder.add(self.sign * self.graph.sign[place[0]], edges)
        return builder.finish()

    def _leaf_edge(self, builder: TreeBuilder, leaf: int) -> Edge:
        return Edge(leaf, 0.0, self.sign)

    def _outcome_edge(self, builder: TreeBuilder, outcome: Outcome, depth: int) -> Edge:
        place, weight = (outcome.state, depth), self.graph.dynamics.discount
        reward = outcome.reward
        if depth == self.graph.dynamics.max_depth:
            reward += weight * self.graph.horizon_value(outcome.state)
        if place in self.payoffs:
            child, weight = self.payoffs[place], self.sign * weight
        else:
            child = self.nodes.get(place, builder.zero)
        return Edge(child, self.sign * reward, weight, outcome.probability)


def no_split(state: int, depth: int, choice: int) -> None:
    """The rule under which the leaves are the root's actions."""


def cut_at(forest: Forest, depth: int) -> Cut:
    """The paper's cut: every action `depth` steps from the root, its own included."""

    def split(state: int, level: int, choice: int) -> list[Outcome] | None:
        return forest.graph.outcomes(state, choice, TREE_SAMPLES) if level + 1 < depth else None

    return Cut(forest, split)
