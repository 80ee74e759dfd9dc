"""The paper's Algorithm 1, on any frontier."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.core import stopping
from gpvoc.core.frontier import Frontier, Past, Result, Settings, Start
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import Front
from gpvoc.core.policies import POLICIES
from gpvoc.core.recommendation import prob_best, root_draws
from gpvoc.dispatch import assemble
from gpvoc.problem.mdp import Action
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Trajectory

FREE_CHOICES = 32  # in a row that only move the frontier, before the engine gives up


class Recommendation(NamedTuple):
    """For each root action its value and its probability of being best, and the best line."""

    values: dict[Action, float]
    prob_best: dict[Action, float] | None
    path: tuple[Action, ...]
    front: Front | None


class Engine:
    """A frontier and a policy, for one root.

    Args:
        earlier: The frontier before a move, whose knowledge of this root is kept.
    """

    def __init__(self, moves: RootedProblem, settings: Settings, earlier: Frontier | None) -> None:
        self.frontier, self.policy = assemble(moves, settings, earlier), POLICIES[settings.policy]()

    def propose(self, n: int, budget: int | None, rng: np.random.Generator) -> list[Start]:
        """Up to `n` starts, chosen with the pending ones in mind."""
        starts: list[Start] = []
        while len(starts) < n and (more := self._next_starts(n - len(starts), budget, rng)):
            starts += more
        if len(starts) < n and not self.frontier.solved:
            starts += self.frontier.spare(n - len(starts), rng)
        return starts

    def record(self, start: Start, result: Result) -> Trajectory:
        """Returns a line to keep, if one proves more than its return."""
        kept = self.frontier.record(start, result)
        self.frontier.update()
        return kept

    def replay(self, past: Past) -> list[Start]:
        """Bring a new engine to the state that some events led to. Returns a start for each."""
        frontier, starts = self.frontier, []
        frontier.recall(past)
        for line, result in past.events:
            if result and not (result.reached or frontier.takes_unreached):
                starts.append(frontier.end_of(line))
                continue
            starts.append(frontier.resume(line))
            frontier.release(starts[-1])
            if result:
                frontier.record(starts[-1], result)
            else:
                frontier.fail(starts[-1])
        frontier.update()
        return starts

    def worth(self, cost: float, results: int, rng: np.random.Generator) -> bool:
        """Whether some number of further rollouts would gain more than `cost` each."""
        frontier = self.frontier
        if frontier.solved:
            return False
        state = frontier.knowledge(0, None, rng)
        if state is None or not state.open:
            return state is None
        unknowns = frontier.unknowns
        learning = unknowns and results < stopping.rollouts_to_learn(frontier.scale, unknowns, cost)
        return bool(learning) or stopping.worth(state, cost)

    def decide(self, budget: int | None, rng: np.random.Generator) -> Recommendation:
        leaves, chances = self.frontier.finalists(rng), None
        if self.policy.posterior:
            draws, state = root_draws(leaves, rng), KnowledgeState(leaves.tree, leaves.belief, rng)
            dynamic, chances = draws.posterior.mean(axis=1), prob_best(leaves, draws, rng)
        else:
            dynamic, state = np.zeros(0), KnowledgeState(leaves.cut, None, rng, budget)
        values, path = leaves.answer(self.policy, state, dynamic)
        return Recommendation(
            _by_action(leaves.actions, self.frontier.sign * values),
            None if chances is None else _by_action(leaves.actions, chances),
            path,
            leaves.front,
        )

    def voc(self, rng: np.random.Generator) -> Floats:
        """`[m]` value of one more rollout at each leaf."""
        leaves = self.frontier.leaves()
        if not leaves.tree.num_leaves:
            return np.zeros(0)
        return self.policy.voc(KnowledgeState(leaves.tree, leaves.belief, rng))

    def _next_starts(self, n: int, budget: int | None, rng: np.random.Generator) -> list[Start]:
        frontier = self.frontier
        if starts := frontier.due(n, budget, rng):
            return starts
        for _ in range(FREE_CHOICES):
            if frontier.solved or (state := frontier.knowledge(n, budget, rng)) is None:
                break
            if not (leaves := self._choose(state, min(n, frontier.at_once))):
                break
            if starts := frontier.start(leaves, state):
                return starts
        return []

    def _choose(self, state: KnowledgeState, n: float) -> list[int]:
        leaves: list[int] = []
        while state.open:
            leaf = self.policy.choose(state) if self.frontier.informed else None
            if leaf is None and (leaf := self.frontier.fallback(state)) is None:
                break
            leaves.append(leaf)
            if len(leaves) == n:
                break
            state.expect(leaf)
        return leaves


def _by_action(actions: Sequence[Action], numbers: Floats) -> dict[Action, float]:
    return dict(zip(actions, (numbers + 0.0).tolist(), strict=True))  # -0.0 prints badly
