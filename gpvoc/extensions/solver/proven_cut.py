"""A cut that respects what is proven."""

from gpvoc.arrays import Floats
from gpvoc.core.tree.backup import MAX, Edge, TreeBuilder
from gpvoc.core.tree.cut import Branch, Cut, Place, SplitRule
from gpvoc.core.tree.forest import Forest
from gpvoc.extensions.solver.proofs import STEPS, Proofs


class ProvenCut(Cut):
    """An action of proven value is a constant, and a leaf stays within its bounds."""

    def __init__(self, forest: Forest, split: SplitRule, proofs: Proofs) -> None:
        self._proofs = proofs
        self._bounds: dict[int, tuple[float, float]] = {}
        super().__init__(forest, split)

    def choose(self, place: Place, estimates: Floats) -> int | None:
        return self._proofs.choose(*place, estimates)

    def _branches(self, state: int, depth: int, split: SplitRule) -> list[Branch]:
        known = self._proofs.action_bounds(state, depth)
        if known is None:
            return super()._branches(state, depth, split)
        branches: list[Branch] = []
        for choice, (low, high) in enumerate(known[:, :STEPS].tolist()):
            branches.append(low if low == high else self._branch(state, depth, choice, split))
            if isinstance(branches[-1], int):
                self._bounds[branches[-1]] = low, high
        return branches

    def _leaf_edge(self, builder: TreeBuilder, leaf: int) -> Edge:
        edge = super()._leaf_edge(builder, leaf)
        if bounds := self._bounds.get(leaf):
            kinds = (MAX * self.sign, -MAX * self.sign)
            for kind, bound, useful in zip(
                kinds, bounds, self._proofs.informative(*bounds), strict=True
            ):
                if useful:
                    edge = Edge(builder.add(kind, [Edge(builder.zero, self.sign * bound), edge]))
        return edge
