"""For strategies that keep records of their own, and show only a belief over the root's actions."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.gp.belief import posterior
from gpvoc.gp.critic.effects import Normal
from gpvoc.gp.evidence import Evidence
from gpvoc.gp.leaves import ListedPrior
from gpvoc.policies.base import Situation
from gpvoc.policies.default import Default
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.graph import Graph
from gpvoc.problem.line import Line
from gpvoc.problem.mdp import Action
from gpvoc.problem.moves import Moves
from gpvoc.problem.playout import Estimate
from gpvoc.strategies.base import Outlook, Past, Start, Strategy
from gpvoc.trees.forest import COUNT, Forest
from gpvoc.trees.frontier import Leaf, frontier_at

if TYPE_CHECKING:
    from botorch.models import SingleTaskGP


class Summary(NamedTuple):
    actions: Sequence[Action]
    belief: Normal


class AtRoot(Strategy):
    """A start's `route` is its line.

    Attributes:
        returns: The first action and the return of every result.
    """

    def __init__(self, moves: Moves) -> None:
        self.moves, self.dynamics = moves, moves.dynamics
        self.sign = moves.dynamics.sign(moves.root)
        self.returns: list[tuple[Action, float]] = []

    @abstractmethod
    def _summary(self) -> Summary: ...

    @abstractmethod
    def _take(self, line: Line, estimate: Estimate, value: float) -> None:
        """`value` is the return from the root."""

    def record(self, start: Start, estimate: Estimate) -> Line:
        if start.depth == self.dynamics.max_depth and not start.terminal:
            estimate = estimate._replace(value=0.0)
        offset, weight = self.moves.worth(start.route)
        self.returns.append((start.route[0].action, offset + weight * estimate.value))
        self._take(start.route, estimate, self.returns[-1][1])
        return ()

    def outlook(self) -> Outlook:
        return _Glance(self.moves, self._summary(), self.returns)

    def line(self, start: Start) -> Line:
        return start.route

    def resume(self, line: Line) -> Start:
        state, before = line[-1].state, line[-2].state if line[1:] else self.moves.root
        leaf = Leaf(before, line[-1].action, len(line) - 1)
        return Start(state, not self.dynamics.options(state), len(line), leaf, line)

    def restore(self, past: Past) -> None:
        for result in past.results:
            if result.reached:
                start = self.resume(result.line)
                self.release(start)
                self.record(start, Estimate(result.value))


class _Glance(Outlook):
    def __init__(self, moves: Moves, summary: Summary, returns: list[tuple[Action, float]]) -> None:
        dynamics = Dynamics(moves.dynamics.problem, menus=True)  # looking is not counted
        graph = Graph(dynamics, moves.root, moves.seed, tuple(summary.actions))
        self.frontier = frontier = frontier_at(Forest(graph), 1)
        prior = ListedPrior(*summary.belief, frontier)
        self._belief = posterior(prior, Evidence.none(len(prior.mean)))
        leaf_of = {action: leaf for leaf, action in enumerate(summary.actions)}
        self._leaves = np.array([leaf_of[a] for a, _ in returns if a in leaf_of], np.int64)
        self._returns = np.array([value for action, value in returns if action in leaf_of])
        np.add.at(frontier.forest.table[:, COUNT], frontier.edges[self._leaves], 1)

    def situation(self, rng: np.random.Generator) -> Situation:
        return Situation(self.frontier, self._belief, None, rng)

    def estimates(self) -> Floats:
        return self._belief.means

    def voc(self, rng: np.random.Generator) -> Floats:
        return Default().voc(self.situation(rng))

    def root_draws(self, rng: np.random.Generator) -> Floats:
        return self.situation(rng).root_draws()

    def observations(self) -> tuple[Floats, Floats]:
        return self.frontier.features[self._leaves], self._returns

    def model(self) -> "SingleTaskGP":
        from gpvoc.gp.model import gp_of  # BoTorch is slow to import

        return gp_of(self._belief.prior)
