"""The states that a search has looked at, and the actions between them."""

from dataclasses import dataclass, field

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.problem.graph import choice_of, distinct_actions
from gpvoc.problem.guide import Guide
from gpvoc.problem.interval import Interval
from gpvoc.problem.mdp import Action, State
from gpvoc.problem.rooted import RootedProblem, hashable
from gpvoc.problem.seeds import generator
from gpvoc.problem.trajectory import Step, Trajectory

CHANCE_PROBES = 16  # sampled steps that are taken twice, to find chance that `rng` does not give
UNROLLED = 8  # steps below a state's first node, past which it is only its evaluation
NOTHING = np.zeros(0)  # shared, as most nodes are never opened


@dataclass(eq=False, slots=True)
class Outcome:
    """One result of an action. `mass` is its probability, or how often it has been sampled."""

    mass: float
    step: Step
    node: "Node"


@dataclass(eq=False, slots=True)
class Node:
    """A state at a depth.

    Attributes:
        sign: The sign of its player; 0 if nothing more is decided.
        forced: Whether it has one action, and so may just pass on the value of what comes next.
        recurs: Whether its state has a node far above it, as on a cycle.
        expected: What logits and features add to each action's value; None until worked out.
        outcomes: For each action, those known so far.
        mean: With `variance`, what its evaluations and all below it say of its value.
        update: How far the best next evaluation at or below it would move `mean`.
    """

    state: State
    depth: int
    sign: int
    evaluations: list[float]
    forced: bool = False
    recurs: bool = False
    actions: tuple[Action, ...] = ()
    logits: Floats = field(default_factory=lambda: NOTHING)
    outcomes: list[list[Outcome]] = field(default_factory=list)
    parents: list[tuple["Node", int]] = field(default_factory=list)
    rows: Floats = field(default_factory=lambda: NOTHING)
    expected: Floats | None = None
    mean: float = 0.0
    variance: float = np.inf
    update: float = 0.0
    next_choice: int = -1
    pending: int = 0
    failed: bool = False
    blocked: bool = False

    @property
    def exact(self) -> bool:
        return self.variance == 0

    @property
    def passes(self) -> bool:
        """Whether it only passes on the value of what its one action leads to."""
        return self.forced and not self.evaluations

    @property
    def busy(self) -> bool:
        """Whether no first evaluation can be started at it, or where it passes on to."""
        return bool(self.pending or self.failed or (self.passes and self.blocked))


class Nodes:
    """The graph of nodes, in which equal states at equal depth are one.

    Unlike a `Graph`, it lists a state's actions only when that is opened, which few states are.
    """

    def __init__(
        self,
        rooted: RootedProblem,
        guide: Guide | None,
        eager_actions: int,
        earlier: "Nodes | None",
    ) -> None:
        self._rooted, self._guide, self.dynamics = rooted, guide, rooted.dynamics
        self._eager_actions = eager_actions
        self.all: dict[tuple[State, int], Node] = {}
        self._first_depth: dict[State, int] = {}
        known = earlier._evaluations.items() if earlier else ()
        self._evaluations: dict[State, list[float]] = {s: found[:] for s, found in known if found}
        self._probes = 0

    @property
    def chance(self) -> bool:
        """Whether an action's outcomes so far are only a sample of them."""
        return self.dynamics.seen.chance and not self.dynamics.exact

    def node(self, state: State, depth: int) -> Node:
        if (node := self.all.get((hashable(state), depth))) is None:
            dynamics = self.dynamics
            ended = not (options := dynamics.options(state))
            sign = 0 if ended or depth == dynamics.max_depth else dynamics.sign(state)
            known = not (sign or (ended and dynamics.has_payoff))
            evaluations = [] if known else self._evaluations.setdefault(state, [])
            node = self.all[state, depth] = Node(state, depth, sign, evaluations)
            first = self._first_depth[state] = min(self._first_depth.get(state, depth), depth)
            node.recurs = depth > first + UNROLLED
            # An evaluation at each doubling of the depth bounds the descent along an endless run.
            single = sign and not isinstance(options, Interval) and len(options) == 1
            at_doubling = depth.bit_count() <= 1
            node.forced = bool(single and not at_doubling and not node.recurs)
            node.variance = 0.0 if known else np.inf
            node.mean = 0.0 if sign else dynamics.horizon_value(state)
        return node

    def open(self, node: Node, guided: bool = True) -> None:
        """List a node's actions. The guide is asked only if `guided`, and once for a state."""
        if not node.actions:
            node.actions = distinct_actions(node.state, tuple(self.dynamics.actions(node.state)))
            node.outcomes = [[] for _ in node.actions]
        if guided and not len(node.logits):
            count = len(node.actions)
            logits = self._guide.logits(node.state, count) if self._guide else np.zeros(count)
            node.logits = logits
            order = np.argsort(-logits, kind="stable")[: self._eager_actions]
            for choice in order[logits[order] > -np.inf].tolist():
                if not node.outcomes[choice]:
                    self.fetch(node, choice)

    def fetch(self, node: Node, choice: int) -> Outcome:
        """Fetch an action's outcomes, or one more sample. Return the likeliest or the newest."""
        state, action = node.state, node.actions[choice]
        if self.dynamics.exact:
            listed = self._rooted.outcomes(state, action)
            return max([self.link(node, choice, step, p) for p, step in listed], key=_mass)
        # The k-th sample of every action at a depth shares a seed.
        seed = self._rooted.seed + (node.depth << 32) + int(sum(map(_mass, node.outcomes[choice])))
        result = self.dynamics.step(state, action, generator(seed))
        if not self.chance and self._probes < CHANCE_PROBES * (1 + len(self.all).bit_length()):
            self._probes += 1
            other = generator(seed + (self._probes << 44))
            self.dynamics.seen.chance |= self.dynamics.step(state, action, other) != result
        return self.link(node, choice, Step(action, *result, seed), 1.0)

    def link(self, node: Node, choice: int, step: Step, mass: float) -> Outcome:
        """Add an outcome to an action, or more mass to one that it has."""
        child = self.node(step.state, node.depth + 1)
        for known in node.outcomes[choice]:
            if known.node is child:
                known.mass += mass
                shift = (step.reward - known.step.reward) * mass / known.mass
                known.step = known.step._replace(reward=known.step.reward + shift)
                return known
        child.parents.append((node, choice))
        node.outcomes[choice].append(Outcome(mass, step, child))
        return node.outcomes[choice][-1]

    def along(self, root: Node, trajectory: Trajectory) -> list[Node]:
        """Return the node after each step, adding any that a journal is the first to tell of."""
        nodes = [root]
        for step in trajectory:
            node, child = nodes[-1], self.node(step.state, len(nodes))
            self.open(node, guided=False)
            choice = choice_of(node.state, node.actions, step.action)
            if not any(outcome.node is child for outcome in node.outcomes[choice]):
                if self.dynamics.exact:
                    self.fetch(node, choice)
                else:
                    self.link(node, choice, step, 1.0)
            nodes.append(child)
        return nodes[1:]


def _mass(outcome: Outcome) -> float:
    return outcome.mass
