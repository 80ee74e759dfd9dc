"""A cut that respects the bounds of `proofs.py`.

If a root action has the bounds `low` and `high`, and the GP gives its leaf the value x, the action
is worth min(max(x, low), high). An action whose bounds have met is a constant, and has no leaf.
"""

from functools import cached_property

import numpy as np

from gpvoc.arrays import Floats, Mask
from gpvoc.core.tree.backup import MAX, Edge, TreeBuilder
from gpvoc.core.tree.cut import Branch, Cut, NodeKey, SplitRule, no_split
from gpvoc.core.tree.forest import Forest
from gpvoc.core.tree.ucb import COUNT, MEAN
from gpvoc.extensions.solver.proofs import STEPS, Proofs


class ProvenCut(Cut):
    """A cut at the root's actions, each of which is held within its proven bounds.

    Args:
        learnt: Whether the prior is learnt. It then knows nothing beyond the returns that have been
            seen, so an estimate outside their range may not compete with a proof.
    """

    def __init__(self, forest: Forest, proofs: Proofs, learnt: bool) -> None:
        self._proofs = proofs
        self._learnt = learnt
        self.solved = proofs.solved
        self._bounds: dict[int, tuple[float, float]] = {}
        super().__init__(forest, no_split)

    def closed(self, state: int, depth: int) -> Mask | None:
        return self._proofs.closed(state, depth)

    def choose(self, key: NodeKey, estimates: Floats) -> int | None:
        return self._proofs.choose(*key, estimates)

    def choose_at_root(self, values: Floats) -> int:
        credible = self.forest.returns.span(self.sign) if self._learnt else (-np.inf, np.inf)
        choice = self._proofs.choose(0, 0, values, credible)
        return super().choose_at_root(values) if choice is None else choice

    def clip(self, values: Floats) -> Floats:
        return values.clip(self._root_bounds[:, :1], self._root_bounds[:, 1:])

    def ranking_draws(self, draws: Floats, rng: np.random.Generator) -> Floats:
        """Return `[actions, k]` draws to rank the root's actions by, given the posterior's.

        If the root is solved, the best actions get 1 and the others 0. In a puzzle an action is
        worth its best path, which lies far above the average return that the posterior is about. So
        each action's best path is taken to lie as far above its average as the best known does.
        """
        bounds = self._root_bounds
        returns = self.forest.returns
        surest = np.lexsort((bounds[:, 1], bounds[:, 0]))[-1]
        if self.solved:
            return (bounds == bounds[surest]).all(axis=1, keepdims=True).astype(np.float64)
        if not (self.graph.puzzle_like and returns.count and np.isfinite(bounds[surest, 0])):
            return draws
        rows = self.forest.rows(0, 0)
        averages = self.sign * np.where(rows[:, COUNT], rows[:, MEAN], returns.mean)
        means = bounds[surest, 0] + averages - averages[surest]
        return self.clip(rng.normal(means[:, None], returns.exploration(), draws.shape))

    @cached_property
    def _root_bounds(self) -> Floats:
        """`[actions, 2]` the least and most that each root action is worth to its player."""
        known = self._proofs.action_bounds(0, 0)
        assert known is not None, "the proofs always reach the root"
        return np.sort(self.sign * known[:, :STEPS], axis=1)

    def _branches(self, state: int, depth: int, split: SplitRule) -> dict[int, Branch]:
        known = self._proofs.action_bounds(state, depth)
        assert known is not None, "the proofs always reach the root"
        branches: dict[int, Branch] = {}
        for choice, (low, high) in enumerate(known[:, :STEPS].tolist()):
            branch = low if low == high else self._branch(state, depth, choice, split)
            branches[choice] = branch
            if isinstance(branch, int):
                self._bounds[branch] = low, high
        return branches

    def _leaf_edge(self, builder: TreeBuilder, leaf: int) -> Edge:
        """Return the leaf's edge, below a max node for its floor and a min node for its ceiling."""
        edge = super()._leaf_edge(builder, leaf)
        if bounds := self._bounds.get(leaf):
            kinds = (MAX * self.sign, -MAX * self.sign)
            informative = self._proofs.informative(*bounds)
            for kind, bound, useful in zip(kinds, bounds, informative, strict=True):
                if useful:
                    edge = Edge(builder.add(kind, [Edge(builder.zero, self.sign * bound), edge]))
        return edge
