"""The frontier for payoffs behind chance or an opponent: the GP is backed up through the tree."""

import math
from collections.abc import Sequence

import numpy as np

from gpvoc.core.frontier import Frontier, next_refit
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import Leaves, TreeModel
from gpvoc.core.policies.base import BuiltInPolicy, LeastKnown
from gpvoc.core.recommendation import Inflation, Recommendation, recommend
from gpvoc.core.settings import Settings
from gpvoc.core.stopping import Learning
from gpvoc.core.tree.backoff import Backoff
from gpvoc.core.tree.cut import Cut
from gpvoc.core.trials import Start
from gpvoc.extensions.designs.candidates.base import designs_of
from gpvoc.extensions.designs.chance.sparse_sampling import sparse_sample
from gpvoc.extensions.designs.finalists import BELIEFS
from gpvoc.extensions.designs.leaves import DesignCut
from gpvoc.extensions.designs.model.encoders import choose_encoder
from gpvoc.extensions.designs.model.observations import PENDING, Design
from gpvoc.extensions.designs.model.payoffs import PayoffModel, Recipe
from gpvoc.extensions.designs.payoff_frontier import PayoffFrontier
from gpvoc.extensions.designs.space.declaration import Declaration
from gpvoc.extensions.designs.subproblem import trajectories_to_leaves
from gpvoc.gp.model import Hyperprior
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.trajectory import Trajectory

PLANS, ROOT_SAMPLES = 2, 256  # that a sparse sample follows; the fewest of each root action
UNMEASURED = 4.0  # how many times wider the inflated draws are, of a payoff without a result
# Repeats are rare here and could alone show the noise, so more of it is expected.
RECIPE = Recipe(0.12, hyperprior=Hyperprior(noise=(0.1, 2.0)))


class ChanceFrontier(PayoffFrontier):
    """The leaves of the whole tree, or else of a sparse sample that each refit draws anew.

    Args:
        tree: The cut through every payoff; or if there are too many, some random trajectories.
    """

    def __init__(
        self,
        rooted: RootedProblem,
        declared: Declaration | None,
        tree: Cut | Sequence[Trajectory],
        settings: Settings,
        earlier: Frontier | None,
    ) -> None:
        trajectories = trajectories_to_leaves(tree) if isinstance(tree, Cut) else tree
        encoder = choose_encoder(rooted, declared, settings.spec.given, trajectories, False)
        sample = designs_of(rooted, encoder, trajectories)
        self._whole = DesignCut(tree, sample) if isinstance(tree, Cut) else None
        size = len(self._whole.leaf_of) if self._whole else math.inf
        super().__init__(rooted, declared, encoder, sample, size, RECIPE, settings)
        self._backoff = Backoff()
        self._refit_at = 0
        self._current: tuple[DesignCut, TreeModel] | None = None  # as of the latest refit
        self._shown: tuple[object, DesignCut] | None = None
        self._complete: dict[int, DesignCut] = {}  # a sample with every action, by its size
        self._inherit(earlier)

    def knowledge(self, n: int, budget: int | None, rng: np.random.Generator) -> KnowledgeState:
        results = len(self.observations.results)
        if n and (self._current is None or results >= self._refit_at):
            self.overall.keep_fit()
            self._current = self._latest_model()
            self._refit_at = next_refit(results)
        ends, model = self._current or self._latest_model()
        pending, informed = self._pending_leaves(ends), self.overall.fitted.learner.guides
        state = KnowledgeState(
            lambda: model,
            len(ends.designs),
            rng,
            belief=model.belief.with_fantasies(pending) if pending or n > 1 else model.belief,
            informed=informed,
            fallback=None if self._whole and informed else LeastKnown(),
        )
        if self._in_use.exact:
            state.forbid(model.counts > 0)
        if n:
            state.avoid(self._backoff.waiting(ends.firsts))
        return state

    def start(self, leaves: list[int], state: KnowledgeState) -> list[Start]:
        assert self._current
        for _ in leaves:
            self._backoff.tick()
        return [self._open(self._current[0].designs[leaf]) for leaf in leaves]

    def leaves(self) -> Leaves:
        return self._cut().leaves(self.payoffs, self.observations)

    def decide(self, policy: BuiltInPolicy, rng: np.random.Generator) -> Recommendation:
        ends, model = self._latest_model()
        process = self.payoffs.central
        # The more of the results is noise, the likelier it is that a learnt pattern is chance.
        share = float(np.clip(process.noise[0] / process.units.scale**2, 0.25, 1))
        inflation = Inflation(np.where(model.counts > 0, 1.0, UNMEASURED), share)
        beliefs = model.surrogate.samples(BELIEFS)
        return recommend(ends.cut, model.belief, policy, inflation, rng, beliefs)

    @property
    def learning(self) -> Learning:
        return Learning(self._in_use.learner.scale, self._unknowns)

    @property
    def _in_use(self) -> PayoffModel:
        """The GP that leaves are chosen by: that of the latest refit, if there has been one."""
        return self.overall.fitted if self._current else self.payoffs

    def _take(self, design: Design, payoff: float) -> None:
        super()._take(design, payoff)
        if self._current and (leaf := self._current[0].leaf_of.get(design.key)) is not None:
            model = self._current[1]
            model.belief.observe(leaf, payoff)
            model.counts[leaf] += 1
            model.averages[leaf] += (payoff - model.averages[leaf]) / model.counts[leaf]
            self._backoff.succeed([leaf])
        if not self.overall.fitted.informed:
            self._refit_at = 0

    def _fail(self, start: Start) -> None:
        super()._fail(start)
        if start.terminal and self._current and start.origin.key in self._current[0].leaf_of:
            self._backoff.fail([self._current[0].leaf_of[start.origin.key]])

    def _pending_leaves(self, ends: DesignCut) -> list[int]:
        pending, designs = self.observations.table[:, PENDING], self.observations.designs
        leaves: list[int] = []
        for number in np.flatnonzero(pending):
            if designs[number].key in ends.leaf_of:
                leaves += [ends.leaf_of[designs[number].key]] * int(pending[number])
        return leaves

    def _latest_model(self) -> tuple[DesignCut, TreeModel]:
        ends = self._cut()
        return ends, ends.model(self.payoffs, self.observations)

    def _cut(self) -> DesignCut:
        """Return the cut for all results so far."""
        if self._shown is None or self._shown[0] is not self.payoffs:
            self._shown = self.payoffs, self._whole or self._sample()
        return self._shown[1]

    def _sample(self) -> DesignCut:
        observations, results = self.observations, len(self.observations.results)
        samples = max(ROOT_SAMPLES, 4 ** math.ceil(math.log(4 * results + 1, 4)))
        if samples in self._complete:
            return self._complete[samples]
        best = self.payoffs.ranking(observations, self.sign)[:PLANS]
        plans = [observations.designs[number].trajectory for number in best]
        rng = np.random.default_rng([self.rooted.seed, results])
        cut, complete = sparse_sample(self.rooted, plans, samples, rng)
        ends = DesignCut(cut, designs_of(self.rooted, self.encoder, trajectories_to_leaves(cut)))
        self._complete = {samples: ends} if complete else {}
        return ends
