"""For payoffs behind chance or an opponent: the GP's belief is backed up through the tree."""

import math
from collections.abc import Sequence

import numpy as np

from gpvoc.core.frontier import Frontier, Settings, Start, next_revision
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.tree.backoff import Backoff
from gpvoc.extensions.designs.chance.sparse_sampling import sparse_sample
from gpvoc.extensions.designs.leaves import DesignCut, PayoffLeaves
from gpvoc.extensions.designs.model.encoders import Encoder
from gpvoc.extensions.designs.model.observations import Design
from gpvoc.extensions.designs.payoff_frontier import PayoffFrontier
from gpvoc.extensions.designs.subproblem import lines_to_leaves
from gpvoc.gp.model import Hyperprior
from gpvoc.problem.rooted import RootedProblem

PLANS, ROOT_SAMPLES = 2, 256


class ChanceFrontier(PayoffFrontier):
    """The cut is the `whole` tree, or else a sparse sample of it that each revision draws anew."""

    effort = 0.5
    hyperprior = Hyperprior(noise=(0.1, 2.0))  # repeats are rare, and could alone show the noise

    def __init__(
        self,
        moves: RootedProblem,
        encoder: Encoder,
        stock: Sequence[Design],
        whole: DesignCut | None,
        settings: Settings,
        earlier: Frontier | None,
    ) -> None:
        size = len(whole.leaf_of) if whole else math.inf
        super().__init__(moves, encoder, stock, size, False, settings, earlier)
        self._whole, self._rests, self._revise_at = whole, Backoff(), 0
        self._leaves: PayoffLeaves | None = None
        self._shown: tuple[object, PayoffLeaves] | None = None
        self._full: dict[int, DesignCut] = {}  # a sample with every action, by its size

    def knowledge(self, n: int, budget: int | None, rng: np.random.Generator) -> KnowledgeState:
        results = len(self.observations.results)
        if n and (self._leaves is None or results >= self._revise_at):
            self._revised, self._leaves = self.payoffs, self._look()
            self._revise_at = next_revision(results)
        leaves = self._leaves or self._look()
        state = leaves.knowledge(n, budget, rng)
        state.avoid(self._rests.resting(leaves.ends.firsts) if n else None)
        return state

    def fallback(self, state: KnowledgeState) -> int | None:
        return None if self._whole and self.informed else state.least_known()

    def start(self, leaves: list[int], state: KnowledgeState) -> list[Start]:
        assert self._leaves
        self._rests.clock += len(leaves)
        return [self.open(self._leaves.ends.designs[leaf]) for leaf in leaves]

    def _take(self, number: int, payoff: float) -> None:
        super()._take(number, payoff)
        key = self.observations.designs[number].key
        if self._leaves and (leaf := self._leaves.ends.leaf_of.get(key)) is not None:
            self._leaves.observe(leaf, number, payoff)
            self._rests.wake([leaf])
        if not self.informed:
            self._revise_at = 0

    def fail(self, start: Start) -> None:
        super().fail(start)
        key = self._key(start.route)
        if self._leaves and key in self._leaves.ends.leaf_of:
            self._rests.rest([self._leaves.ends.leaf_of[key]])

    @property
    def scale(self) -> float | None:
        return (self._revised if self._leaves else self.payoffs).learner.scale

    def leaves(self) -> PayoffLeaves:
        if self._shown is None or self._shown[0] is not self.payoffs:
            self._shown = self.payoffs, self._look()
        return self._shown[1]

    def _look(self) -> PayoffLeaves:
        return PayoffLeaves(self._whole or self._sample(), self.payoffs, self.observations)

    def _sample(self) -> DesignCut:
        observations = self.observations
        results = len(observations.results)
        samples = max(ROOT_SAMPLES, 4 ** math.ceil(math.log(4 * results + 1, 4)))
        if samples in self._full:
            return self._full[samples]
        best = self.payoffs.ranking(observations, self.sign)[:PLANS]
        plans = [observations.designs[number].line for number in best]
        rng = np.random.default_rng([self.moves.seed, results])
        subproblem, full = sparse_sample(self.moves, plans, samples, rng)
        cut = subproblem.cut()
        ends = DesignCut(cut, self.designs(list(map(subproblem.original, lines_to_leaves(cut)))))
        self._full = {samples: ends} if full else {}
        return ends
