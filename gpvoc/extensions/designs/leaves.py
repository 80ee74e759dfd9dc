"""A cut whose leaves are finished lines, with the GP's belief over it."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np

from gpvoc.arrays import Floats, Ints, Mask
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import UNMEASURED_DOUBT, Leaves
from gpvoc.core.tree.cut import Cut
from gpvoc.extensions.designs.model.observations import (
    COUNT,
    FAILURES,
    MEAN,
    PENDING,
    Design,
    Observations,
)
from gpvoc.extensions.designs.model.payoffs import PayoffModel
from gpvoc.gp.surrogate import Surrogate

LEAST_DOUBTED = 0.25


class DesignCut:
    """A cut, and the design at each of its leaves.

    Attributes:
        firsts: `[m]` the first leaf that has the same design as each.
    """

    def __init__(self, cut: Cut, designs: Sequence[Design]) -> None:
        self.cut, self.designs = cut, designs
        self.points = np.array([design.point for design in designs])
        self.leaf_of: dict[Hashable, int] = {}
        self.firsts = np.array([self.leaf_of.setdefault(d.key, i) for i, d in enumerate(designs)])

    def numbers(self, observations: Observations) -> Ints:
        """`[m]` each leaf's number among the observations, or one past them."""
        numbers = len(observations) + np.arange(len(self.designs))
        for key, number in observations.numbers.items():
            if key in self.leaf_of:
                numbers[self.leaf_of[key]] = number
        return numbers[self.firsts]


class PayoffLeaves(Leaves):
    """The belief is of warped payoffs."""

    samples = 6

    def __init__(self, ends: DesignCut, payoffs: PayoffModel, observations: Observations) -> None:
        self.ends, self._payoffs, self._observations = ends, payoffs, observations
        self._numbers = ends.numbers(observations)
        self._rows = observations.rows(self._numbers)

    @property
    def cut(self) -> Cut:
        cut = self.ends.cut  # other leaves of other moments may share it
        cut.forest.table[cut.edges, :PENDING] = self._rows[:, :PENDING]
        return cut

    @cached_property
    def surrogate(self) -> Surrogate:
        return self._payoffs.at(self.ends.points, self._numbers)

    @property
    def failed(self) -> Mask:
        """`[m]` the leaves that have given nothing but failures."""
        return (self._rows[:, FAILURES] > 0) & (self._rows[:, COUNT] == 0)

    def observe(self, leaf: int, number: int, payoff: float) -> None:
        """Take in a design's result without a revision. Only for payoffs that are not warped."""
        self.belief.observe(leaf, payoff)
        self._rows[leaf] = self._observations.table[number]

    def knowledge(self, n: int, budget: int | None, rng: np.random.Generator) -> KnowledgeState:
        """For choosing `n` leaves, with pending trials counted in and settled leaves left out."""
        table, designs = self._observations.table, self._observations.designs
        pending = [
            self.ends.leaf_of[key]
            for number in np.flatnonzero(table[:, PENDING])
            if (key := designs[number].key) in self.ends.leaf_of
            for _ in range(int(table[number, PENDING]))
        ]
        belief = self.belief.with_fantasies(np.array(pending)) if pending or n > 1 else self.belief
        state = KnowledgeState(self.cut, belief, rng, budget)
        if self._payoffs.exact:
            state.forbid(self._rows[:, COUNT] > 0)
        return state

    def doubt(self) -> Floats:
        return np.where(self._rows[:, COUNT] > 0, 1.0, UNMEASURED_DOUBT)

    @property
    def doubted_share(self) -> float:
        """The more of the results is noise, the likelier that a learnt pattern is chance."""
        process = self._payoffs.central
        return float(np.clip(process.noise[0] / process.units.scale**2, LEAST_DOUBTED, 1))

    def as_returns(self, values: Floats) -> Floats:
        sign = self.ends.cut.sign
        return sign * self._payoffs.warp.undo(sign * values)

    def observations(self) -> tuple[Floats, Floats]:
        numbers, payoffs = self._results()
        return self._payoffs.columns.features(self._observations.points[numbers]), payoffs

    def training_rows(self) -> tuple[Ints, Floats]:
        numbers, payoffs = self._results()
        kept, model = np.isin(numbers, self._payoffs.numbers), self._payoffs
        rows = np.searchsorted(model.numbers, numbers[kept])
        means = self._observations.table[numbers[kept], MEAN]
        return rows, model.data.targets.mean[rows] + model.warp.slope(means) * (
            payoffs[kept] - means
        )

    def _results(self) -> tuple[Ints, Floats]:
        numbers, payoffs = np.array(self._observations.results).reshape(-1, 2).T
        return numbers.astype(np.int64), payoffs.copy()
