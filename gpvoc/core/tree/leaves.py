"""The leaves of a cut through the forest, within what is proven of them."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import Leaves, Path, catalogue_by_label
from gpvoc.core.policies.base import Policy
from gpvoc.core.tree.best_line import best_line
from gpvoc.core.tree.cut import Cut, cut_at
from gpvoc.core.tree.forest import COUNT, MEAN
from gpvoc.extensions.solver.proofs import STEPS, Proofs
from gpvoc.gp.belief import Belief
from gpvoc.gp.export import Catalogue
from gpvoc.gp.surrogate import Surrogate


class TreeLeaves(Leaves):
    """The surrogate and the belief are given as functions, since a bandit rule needs neither.

    Args:
        belief: The surrogate's, as kept up to date by the results. None if a critic leads.
        learnt: Whether the prior is, so that it knows nothing of values beyond the returns seen.
        plan: A line that is known to reach its first action's value.
    """

    def __init__(
        self,
        cut: Cut,
        surrogate: Callable[[], Surrogate],
        belief: Callable[[], Belief] | None,
        proofs: Proofs | None,
        learnt: bool,
        plan: Path = (),
    ) -> None:
        self._cut, self._surrogate, self._belief = cut, surrogate, belief
        self._proofs, self._learnt, self._plan = proofs, learnt, plan

    @property
    def cut(self) -> Cut:
        return self._cut

    @cached_property
    def surrogate(self) -> Surrogate:
        return self._surrogate()

    @property
    def belief(self) -> Belief:
        return self._belief() if self._belief else self.surrogate.belief

    def beliefs(self) -> list[Belief]:
        return [self.belief]

    def observations(self) -> tuple[Floats, Floats]:
        leaves, returns = self._seen()
        return self.cut.features[leaves], returns

    def catalogue(self) -> Catalogue:
        # A critic also has data for the root's actions that are proven, and so are no leaves.
        cut = self.cut if self._belief else cut_at(self.cut.forest, 1)
        return catalogue_by_label(self.surrogate, cut.features)

    def training_rows(self) -> tuple[Ints, Floats]:
        if not self._belief:
            return super().training_rows()
        leaves, returns = self._seen()
        return np.searchsorted(self.surrogate.data.inputs.labels[:, 0], leaves), returns

    def estimates(self) -> Floats:
        return self.belief.means

    def as_returns(self, values: Floats) -> Floats:
        return values if (bounds := self._bounds) is None else values.clip(*bounds.T[:, :, None])

    def doubt(self) -> Floats:
        """A critic's belief has its held-out errors in it already."""
        return super().doubt() if self._belief else np.ones(self.tree.num_leaves)

    def under_proofs(self, draws: Floats, rng: np.random.Generator) -> Floats:
        if self._proofs is None or (bounds := self._bounds) is None:
            return draws
        surest, forest = np.lexsort(bounds.T[::-1])[-1], self.cut.forest
        if self._proofs.solved:
            return (bounds == bounds[surest]).all(axis=1, keepdims=True).astype(np.float64)
        if not (
            forest.graph.puzzle_like and forest.returns.count and np.isfinite(bounds[surest, 0])
        ):
            return draws
        # A puzzle's best line lies far above its action's average, and so may the others' best.
        rows = forest.rows(0, 0)
        averages = self.cut.sign * np.where(rows[:, COUNT], rows[:, MEAN], forest.returns.mean)
        hopes = bounds[surest, 0] + averages - averages[surest]
        return self.as_returns(
            rng.normal(hopes[:, None], forest.returns.exploration(), draws.shape)
        )

    def answer(self, policy: Policy, state: KnowledgeState, dynamic: Floats) -> tuple[Floats, Path]:
        cut, choice = self.cut, None
        values = self.as_returns(policy.values(state, dynamic)[:, None])[:, 0]
        if self._proofs:
            credible = cut.forest.returns.span(cut.sign) if self._learnt else (-np.inf, np.inf)
            choice = self._proofs.choose(0, 0, values, credible)
        choice = policy.recommend(state, values) if choice is None else choice
        if self._plan[:1] == (self.actions[choice],):
            return values, self._plan
        means = self.estimates() if policy.posterior else cut.forest.table[cut.edges, MEAN]
        return values, best_line(cut, means, choice)

    @cached_property
    def _bounds(self) -> Floats | None:
        """`[actions, 2]` the least and most that each root action is worth to its player."""
        known = self._proofs.action_bounds(0, 0) if self._proofs else None
        return None if known is None else np.sort(self.cut.sign * known[:, :STEPS], axis=1)

    def _seen(self) -> tuple[Ints, Floats]:
        """The leaf and the return of every rollout through the cut."""
        leaf_at = self.cut.leaf_at
        seen = [
            (leaf_at[edge], value)
            for edges, returns in self.cut.forest.history
            for edge, value in zip(edges, returns, strict=False)
            if edge in leaf_at
        ]
        return np.array([leaf for leaf, _ in seen], np.int64), np.array([v for _, v in seen])
