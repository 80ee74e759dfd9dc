"""For exact models without payoffs: proofs that run beside the rollouts."""

import math

import numpy as np

from gpvoc.core.frontier import Result
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.tree.backup import node_values
from gpvoc.core.tree.cut import Cut, SplitRule
from gpvoc.core.tree.forest import COUNT, Descent, Forest
from gpvoc.core.voc.shortlist import promise
from gpvoc.extensions.solver.expansion import explore
from gpvoc.extensions.solver.proofs import Proofs
from gpvoc.extensions.solver.proven_cut import ProvenCut
from gpvoc.problem.dynamics import Dynamics
from gpvoc.problem.trajectory import Trajectory


class Prover:
    """The steps that rollouts take pay for exploring transitions, `lookahead` outcomes each."""

    def __init__(self, forest: Forest, lookahead: float) -> None:
        self._forest, self._graph, self._lookahead = forest, forest.graph, lookahead
        self.proofs = Proofs(forest.graph)
        forest.closed = self.proofs.closed
        self._steps, self._best_return = 0, -math.inf

    @staticmethod
    def suits(dynamics: Dynamics, lookahead: float) -> bool:
        return dynamics.exact and not dynamics.has_payoff and lookahead > 0

    @property
    def puzzle(self) -> bool:
        """Whether returns are being kept as proven lower bounds."""
        return self._graph.puzzle_like and self._best_return > -math.inf

    def cut(self, split: SplitRule) -> Cut:
        visits = self._forest.rows(0, 0)[:, COUNT] + 1
        explore(self._graph, self.proofs, self._lookahead * self._steps, visits)
        return ProvenCut(self._forest, split, self.proofs)

    def record(self, route: Descent, result: Result, value: float) -> Trajectory:
        """The line of a record return. It is checked against `transitions`, and so is a proof."""
        graph, estimate = self._graph, result.estimate
        self._steps += 1 + result.length
        gain = graph.sign[0] * value
        played_out = estimate.choices is not None or not graph.actions[route.state]
        if not (graph.puzzle_like and played_out) or estimate.cut or gain <= self._best_return:
            return ()
        self._best_return = gain
        return graph.spell(graph.follow(0, [*route.choices, *(estimate.choices or ())]))

    def recall(self, line: Trajectory, value: float) -> None:
        """A line that `record` gave, with its return."""
        self._forest.route_of(line)
        self._best_return = max(self._best_return, self._graph.sign[0] * value)


class PuzzleState(KnowledgeState):
    """A puzzle keeps a rollout's return itself, noise and all: VOC is expected improvement."""

    @property
    def deterministic(self) -> bool:
        return True

    def best_phi(self, repeats: int = 1) -> tuple[int, float]:
        tree, belief = self.tree, self.belief
        spreads = np.sqrt(belief.variances + belief.noises)
        scores = promise(tree, node_values(tree, belief.means), spreads)
        leaf = self.best(scores)
        return leaf, scores[leaf]
