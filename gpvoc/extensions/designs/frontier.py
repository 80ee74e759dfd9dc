"""For one player without chance: a frontier of finished designs that moves with the GP."""

from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np

from gpvoc.arrays import Ints
from gpvoc.core.frontier import Forecast, Frontier, Settings, Start
from gpvoc.core.knowledge import KnowledgeState
from gpvoc.core.leaves import Leaves
from gpvoc.extensions.designs.acquisition import Acquisition, Improvement
from gpvoc.extensions.designs.candidates.base import Pool, Source
from gpvoc.extensions.designs.candidates.listed import Listed
from gpvoc.extensions.designs.finalists import Finalists
from gpvoc.extensions.designs.initial_design import spread_out, start_size
from gpvoc.extensions.designs.leaves import DesignCut, PayoffLeaves
from gpvoc.extensions.designs.model.observations import COUNT, MEAN, PENDING, STREAK, Design
from gpvoc.extensions.designs.model.payoffs import ENSEMBLE
from gpvoc.extensions.designs.payoff_frontier import PayoffFrontier
from gpvoc.extensions.designs.space.space import space_of
from gpvoc.extensions.designs.subproblem import Subproblem, lines_to_leaves
from gpvoc.problem.interval import Interval
from gpvoc.problem.mdp import Action
from gpvoc.problem.trajectory import Trajectory

PARENTS, RUNNERS_UP = 8, 8  # that are varied: measured designs, and candidates that scored well
BATCH_PER_EFFORT, MOST_EFFORT = 24, 6
FULL_EFFORT_POINTS = 400  # past so many results, fewer candidates are scored
SHOWN = 256  # candidates in a cut
# Rounds without a new best suggest a model that is too sure of the rest. So a share of the choices
# widen its belief: by one more standard deviation for every PATIENCE rounds, up to WIDEST.
PATIENCE, WIDEST = 6, 5


class DesignFrontier(PayoffFrontier):
    """Candidates are bred from the best designs, and the policy picks among them."""

    # Samples that disagree about which choices matter are much of what makes the search explore.
    chains, effort = ENSEMBLE, 0.75

    def __init__(
        self,
        source: Source,
        stock: Sequence[Design],
        size: float,
        settings: Settings,
        earlier: Frontier | None,
    ) -> None:
        tame = all(design[2:] == (0, 1) for design in stock)
        super().__init__(source.moves, source.encoder, stock, size, tame, settings, earlier)
        self._source, self._stock, self._named = source, stock, settings.policy is not None
        space = space_of(self.dynamics.problem)
        self._may_repeat = space is None or space.repeats
        self._spacing = space.spacing if space else 0.0
        self._runners_up: list[Design] = []
        self._offered: Sequence[Design] = ()
        self._shown: tuple[object, PayoffLeaves] | None = None

    # Choosing

    def due(self, n: int, budget: int | None, rng: np.random.Generator) -> list[Start]:
        self._revised = self.payoffs
        observations, columns, chosen = self.observations, self.encoder.columns, list[Design]()
        count = min(start_size(columns) - len(observations), n) if self._ready else n
        if count > 0 and not self.payoffs.given:
            pool = self._source.pool((), observations, max(_effort(n) / 4, n / 50), rng)
            chosen = spread_out(pool, observations, columns, count, rng)
        return list(map(self.open, chosen))

    def knowledge(
        self, n: int, budget: int | None, rng: np.random.Generator
    ) -> KnowledgeState | None:
        if not self._ready:
            return None
        if self._named and n:
            return self._unsorted(n, budget, rng)
        share = min(FULL_EFFORT_POINTS / max(self.payoffs.data.size, 1), 1)
        pool = self._pool(_effort(n) * share, rng)
        for design in pool.shortcuts if n else ():
            self.observations.number(design, self.sign)
        state = self._acquisition(pool, rng)
        state.spacing = self._spacing
        state.expect_pending()
        if not self._may_repeat:
            state.log_chance[: len(state.known)] = -np.inf
        if n:
            state.widening = min(1 + self._since_best() / n / PATIENCE, WIDEST)
            state.forks = self._source.forks
        return state

    @property
    def _ready(self) -> bool:
        """Whether the results so far can guide a choice."""
        return self.payoffs.informed

    def _acquisition(self, pool: Pool, rng: np.random.Generator) -> Acquisition:
        return Improvement(self.payoffs, self.observations, pool, self.sign, rng)

    def _since_best(self) -> int:
        return self.observations.since_best(self.sign)

    def _unsorted(self, n: int, budget: int | None, rng: np.random.Generator) -> KnowledgeState:
        """A named policy gets a cut of the same candidates, taken at random."""
        observations, pool = self.observations, self._pool(max(n / SHOWN, 1), rng)
        order = rng.permutation(len(pool.points)).tolist()
        candidates = islice(filter(None, map(pool.design, order)), SHOWN + n)
        pending = [observations.designs[i] for i in np.flatnonzero(observations.table[:, PENDING])]
        leaves = self._leaves_of([*self._leaders(SHOWN // 4), *pending, *candidates])
        self._offered, state = leaves.ends.designs, leaves.knowledge(n, budget, rng)
        state.forbid(leaves.failed)
        if self.dynamics.unfiltered:
            state.forbid(~np.array([self.moves.obeys(design.line) for design in self._offered]))
        return state

    def start(self, leaves: list[int], state: KnowledgeState) -> list[Start]:
        if not isinstance(state, Acquisition):
            return [self.open(self._offered[leaf]) for leaf in leaves]
        if not self._source.complete:
            scores = state.ranked
            scores[: len(state.known)] = scores[leaves[-1]] = -np.inf
            self._runners_up = [d for _, d in islice(state.in_order(scores), RUNNERS_UP)]
        return list(map(self.open, filter(None, map(state.design, leaves))))

    def spare(self, n: int, rng: np.random.Generator) -> list[Start]:
        """With no new design to turn to, those least tried, unless they can teach nothing."""
        observations, results = self.observations, self.observations.results
        settled = (self._exact and results) or self.size < 2 <= len(results)
        if settled or not self._may_repeat:
            return []
        tries = observations.table[:, [COUNT, PENDING, STREAK]].sum(axis=1)
        order = np.argsort(tries, kind="stable")
        order = order[observations.admitted[order]]
        if self._exact:  # every one has failed, or is under way
            order = order[observations.table[order, PENDING] == 0][:n]
        elif self._ready and self._named:
            return []
        else:
            order = np.resize(order, n)
        designs = observations.designs if observations.admitted.any() else self._stock
        return [self.open(design) for design in [designs[i] for i in order.tolist()]]

    def _pool(self, effort: float, rng: np.random.Generator) -> Pool:
        parents = [*self._parents(rng), *self._runners_up]
        return self._source.pool(parents, self.observations, effort, rng)

    def _parents(self, rng: np.random.Generator) -> list[Design]:
        """A good design that breaks a constraint may have a good variation that does not."""
        others = self.payoffs.ranking(self.observations, self.sign, admitted=False)[: PARENTS // 2]
        return [*self._leaders(PARENTS), *(self.observations.designs[i] for i in others)]

    def _answers(self) -> Ints:
        """The measured designs, best first: by their results until there is a sign of noise."""
        observations = self.observations
        believed = self.payoffs.ranking(observations, self.sign)
        if self.payoffs.noisy:
            return believed
        offsets, weights = observations.terms[believed].T
        values = self.sign * (offsets + weights * observations.table[believed, MEAN])
        return believed[np.argsort(-values, kind="stable")]

    def _leaders(self, count: int) -> list[Design]:
        return [self.observations.designs[number] for number in self._answers()[:count]]

    # For deciding, and for looking at

    def finalists(self, rng: np.random.Generator) -> Leaves:
        return self._finalists(self._shortlist(rng))

    def forecast(
        self, lines: Sequence[Trajectory], rng: np.random.Generator
    ) -> list[Forecast | None]:
        return [self._finalists(self.designs(lines)).forecast(rng) if self._ready else None]

    def leaves(self) -> PayoffLeaves:
        moment = self.payoffs, len(self.observations)
        if self._shown is None or self._shown[0] != moment:
            shortlist = self._shortlist(np.random.default_rng(self.moves.seed))
            self._shown = moment, self._leaves_of(shortlist)
        return self._shown[1]

    def _finalists(self, designs: Sequence[Design]) -> Finalists:
        actions, observations = self._first_actions(designs), self.observations
        return Finalists(
            designs, actions, self.payoffs, observations, self.sign, self.size, self.leaves
        )

    def _first_actions(self, designs: Sequence[Design]) -> Sequence[Action]:
        """The root's; of an interval, or where some may lead nowhere, only those that are known."""
        observations, actions = self.observations, self.dynamics.options(self.moves.root)
        if isinstance(actions, Interval):
            numbers = observations.measured[observations.admitted[observations.measured]]
            tried = [observations.designs[number] for number in numbers] or designs
            return list(dict.fromkeys(design.line[0].action for design in tried))
        if self.dynamics.unfiltered:
            firsts = {design.line[0].action for design in designs}
            return [action for action in actions if action in firsts]
        return actions

    def _shortlist(self, rng: np.random.Generator) -> list[Design]:
        """The measured designs, best first, and the most promising others."""
        source, leaders = self._source, self._leaders(4 * SHOWN)
        if isinstance(source, Listed) and source.complete:
            return distinct([*leaders, *source.all])
        state = self._acquisition(self._pool(1, rng), rng)
        state.best_phi()
        found = [*leaders, *(d for _, d in islice(state.in_order(state.ranked), SHOWN))]
        found = found or list(self._stock)
        return distinct([*found, *source.across_root(found[0], rng)])

    def _leaves_of(self, designs: Sequence[Design]) -> PayoffLeaves:
        source = self._source
        if isinstance(source, Listed) and source.complete:
            # In the problem's own order, and the same each time.
            designs = distinct([*source.all, *designs])
        known = {design.line[-1].state: design for design in designs or self._stock}
        cut = Subproblem(self.moves).keep_lines(d.line for d in designs or self._stock).cut()
        lines = lines_to_leaves(cut)
        ends = [known.get(line[-1].state) or self.designs([line])[0] for line in lines]
        return PayoffLeaves(DesignCut(cut, ends), *self._shown_model)


def _effort(batch: int) -> float:
    return min(1 + max(batch - 1, 0) / BATCH_PER_EFFORT, MOST_EFFORT)


def distinct(designs: Iterable[Design]) -> list[Design]:
    first: dict[object, Design] = {}
    for design in designs:
        first.setdefault(design.key, design)
    return list(first.values())
