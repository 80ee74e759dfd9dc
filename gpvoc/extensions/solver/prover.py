"""Proofs that run beside the rollouts, for problems that list their transitions."""

import math

from gpvoc.core.settings import Settings
from gpvoc.core.tree.cut import Cut
from gpvoc.core.tree.forest import Descent, Forest
from gpvoc.core.tree.ucb import COUNT
from gpvoc.core.trials import Result
from gpvoc.extensions.solver.config import SolverConfig
from gpvoc.extensions.solver.expansion import explore
from gpvoc.extensions.solver.proofs import Proofs
from gpvoc.extensions.solver.proven_cut import ProvenCut
from gpvoc.problem.trajectory import Trajectory


class Prover:
    """Explores the listed transitions beside the rollouts, and keeps the bounds that follow.

    For each step that the rollouts have taken, it may fetch `lookahead` outcomes.
    """

    def __init__(self, forest: Forest, settings: Settings) -> None:
        self._forest = forest
        self._graph = forest.graph
        self._lookahead = settings.lookahead
        self._config = settings.config(SolverConfig)
        self._learnt = not settings.spec.given
        self.proofs = Proofs(forest.graph)
        self._steps = 0
        self._best_return = -math.inf
        self._call_limit = math.inf

    def cut(self) -> Cut:
        """Explore as far as the rollouts so far allow, and return a cut within the bounds."""
        visits = self._forest.rows(0, 0)[:, COUNT] + 1
        # Each call fetches at least one outcome, so this keeps within any limit on the calls.
        affordable = self._graph.fetched + self._call_limit - self._graph.dynamics.calls
        allowance = min(self._lookahead * self._steps, affordable)
        explore(self._graph, self.proofs, allowance, visits, self._config.incumbent_share)
        # A proof may rest on transitions that were fetched before a move, and have changed since.
        if self.proofs.solved and not self._graph.confirm():
            explore(self._graph, self.proofs, allowance, visits, self._config.incumbent_share)
        return ProvenCut(self._forest, self.proofs, self._learnt)

    def record(self, descent: Descent, result: Result, value: float) -> Trajectory:
        """Take in a result. If it is a puzzle's best so far, return its trajectory.

        That trajectory is followed once more through `transitions`, so that the proofs have its
        return as a guarantee.
        """
        graph = self._graph
        estimate = result.estimate
        self._steps += 1 + result.model_calls
        self._call_limit = result.call_limit
        gain = graph.sign[0] * value
        played_out = estimate.choices is not None or not graph.actions[descent.state]
        if not (graph.puzzle_like and played_out and gain > self._best_return):
            return ()
        self._best_return = gain
        return graph.trajectory(graph.follow(0, [*descent.choices, *(estimate.choices or ())]))

    def recall(self, trajectory: Trajectory, value: float) -> None:
        """Take in a trajectory that `record` gave before, with its return."""
        self._forest.descent_along(trajectory)
        self._best_return = max(self._best_return, self._graph.sign[0] * value)
