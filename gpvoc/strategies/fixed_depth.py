"""The paper's Algorithm 1: a belief over the leaves at a fixed depth, and UCT below them."""

import math
from typing import TYPE_CHECKING

import numpy as np

from gpvoc.arrays import Floats, Ints
from gpvoc.gp.belief import Belief, posterior
from gpvoc.gp.evidence import Evidence
from gpvoc.policies import POLICIES, stopping
from gpvoc.policies.base import Situation
from gpvoc.problem.graph import Graph
from gpvoc.problem.line import Line
from gpvoc.problem.playout import Estimate
from gpvoc.strategies.base import Outlook, Past, Settings, Start, Strategy, Verdict
from gpvoc.strategies.prior_source import PriorSource
from gpvoc.trees.best_line import best_line
from gpvoc.trees.forest import COUNT, MEAN, PENDING, SQUARES, Forest, Route
from gpvoc.trees.frontier import Leaf, frontier_at
from gpvoc.trees.rests import Rests
from gpvoc.voc import psi

if TYPE_CHECKING:
    from botorch.models import SingleTaskGP

REVISION_GROWTH = 1.3  # revising at geometric intervals keeps its share of the time constant


class FixedDepth(Strategy, Outlook):
    """The forest is the record of results; the frontier is a cut through it.

    Each result updates the belief incrementally. Now and then a revision refits a learnt prior and
    rebuilds the belief.

    Args:
        earlier: The strategy of the root before a move, whose knowledge of this one is kept.
    """

    def __init__(self, graph: Graph, settings: Settings, earlier: Strategy | None) -> None:
        self.graph, self.settings, self.forest = graph, settings, Forest(graph)
        self.policy, self.priors = POLICIES[settings.policy](), PriorSource(settings.prior)
        self._rests = Rests()
        self._pending, self._recorded, self._revise_at = 0, 0, 1
        self._belief: Belief | None = None
        if isinstance(earlier, FixedDepth):
            self.forest.inherit(earlier.forest)
            self.priors = PriorSource(settings.prior, earlier.priors.learnt)
        self._begin(earlier)
        self._revise()

    # Which leaves, and what is believed of them

    def _begin(self, earlier: Strategy | None) -> None:
        self.frontier = frontier_at(self.forest, self.settings.depth or 1)

    def _revise(self) -> None:
        self._revise_at = math.floor(self._recorded * REVISION_GROWTH) + 1
        if self.priors.given is None:
            self._belief = None
        self._belief_for_policy()  # now, so that looking at a search cannot change what it does

    @property
    def belief(self) -> Belief:
        if self._belief is None:
            evidence = Evidence(*self.forest.table[self.frontier.edges].T[[COUNT, MEAN, SQUARES]])
            prior = self.priors.prior(self.frontier, evidence, self._trend(evidence))
            self._belief = posterior(prior, evidence)
        return self._belief

    def _trend(self, evidence: Evidence) -> Floats:
        """`[m]` how a learnt prior expects the leaves to differ, before their own rollouts."""
        return np.zeros(len(evidence.counts))

    def _belief_for_policy(self, expectant: bool = False) -> Belief | None:
        """If `expectant`, a copy that counts on the pending trials."""
        return self._counting_on_pending(self.belief) if expectant else self.belief

    def _counting_on_pending(self, belief: Belief) -> Belief:
        pending = self.forest.table[self.frontier.edges, PENDING].astype(np.int64)
        return belief.assuming(np.repeat(np.arange(len(pending)), pending))

    def _situation(
        self, belief: Belief | None, budget: int | None, rng: np.random.Generator
    ) -> Situation:
        return Situation(self.frontier, belief, budget, rng, self._exploration)

    @property
    def _exploration(self) -> float:
        given = self.settings.exploration
        return self.forest.returns.exploration() if given is None else given

    # The way of a rollout

    def propose(self, n: int, budget: int | None, rng: np.random.Generator) -> list[Start]:
        situation = self._situation(
            self._belief_for_policy(n > 1 or self._pending > 0), budget, rng
        )
        if (resting := self._rests.resting(self.frontier.edges)) is not None:
            situation.avoid(resting)
        leaves: list[int] = []
        while situation.open and (leaf := self._choose(situation)) is not None:
            leaves.append(leaf)
            if len(leaves) == n:
                break
            situation.expect(leaf)
        return self._descend(leaves, situation.exploration, rng)

    def _descend(
        self, leaves: list[int], exploration: float, rng: np.random.Generator
    ) -> list[Start]:
        frontier = self.frontier
        routes = [frontier.route_to(leaf) for leaf in leaves]
        choices = [frontier.sites[leaf][2] for leaf in leaves]
        self.forest.descend(routes, choices, exploration, rng)
        return list(map(self._open, routes, map(frontier.leaf, leaves)))

    def _choose(self, situation: Situation) -> int | None:
        if self.priors.informed:
            return self.policy.choose(situation)
        return situation.best(situation.belief.variances)  # with no scale yet, spread out

    def _open(self, route: Route, leaf: Leaf | None) -> Start:
        self.forest.finish(route)
        self._pending += 1
        self._rests.clock += 1
        graph, state = self.graph, route.state
        return Start(graph.states[state], not graph.actions[state], len(route.choices), leaf, route)

    def release(self, start: Start) -> None:
        self._pending -= 1
        self.forest.release(start.route)

    def record(self, start: Start, estimate: Estimate) -> Line:
        line = self._take(start.route, estimate)
        self._rests.wake(start.route.edges)
        if self._recorded >= self._revise_at:
            self._revise()
        return line

    def _take(self, route: Route, estimate: Estimate) -> Line:
        self._observe(route.edges, self.forest.record(route, estimate))
        self._recorded += 1
        return ()

    def _observe(self, edges: list[int], returns: list[float]) -> None:
        leaf_at = self.frontier.leaf_at
        for edge, value in zip(edges, returns, strict=False):
            if edge in leaf_at:
                self.belief.observe(leaf_at[edge], value)
                if self.priors.given is None and self.priors.learnt.surprised_by(value):
                    self._revise_at = 0

    def fail(self, start: Start) -> None:
        self._rests.rest(self.frontier.leaf_at.keys() & start.route.edges)

    # When to stop, and what to recommend

    def worth(self, cost: float, rollouts: int, rng: np.random.Generator) -> bool:
        belief = self._belief_for_policy(self._pending > 0) or self._counting_on_pending(
            self.belief
        )
        situation = self._situation(belief, None, rng)
        if not situation.open:
            return False
        if self.priors.given is None:
            leaves = len(situation.allowed)
            if rollouts < stopping.rollouts_to_learn(self._scale, leaves, cost):
                return True
        return self._pays(situation, cost)

    @property
    def _scale(self) -> float | None:
        return self.priors.learnt.known_scale

    def _pays(self, situation: Situation, cost: float) -> bool:
        return stopping.worth(situation, cost)

    def decide(self, budget: int | None, rng: np.random.Generator) -> Verdict:
        situation, draws = self._situation(self.belief, budget, rng), self.root_draws(rng)
        values = self.policy.values(situation, draws.mean(axis=1))
        choice = self.policy.recommend(situation, values)
        return self._verdict(values, psi.probability_best(draws), choice)

    def _verdict(self, values: Floats, prob_best: Floats | None, choice: int) -> Verdict:
        line = best_line(self.frontier, self.estimates(), choice)
        return Verdict.of(self.graph.actions[0], self.frontier.sign * values, prob_best, line)

    # For looking at

    def outlook(self) -> Outlook:
        return self

    def situation(self, rng: np.random.Generator) -> Situation:
        return self._situation(self.belief, None, rng)

    def estimates(self) -> Floats:
        return self.belief.means

    def voc(self, rng: np.random.Generator) -> Floats:
        return self.policy.voc(self.situation(rng)) if self.frontier.sites else np.zeros(0)

    def root_draws(self, rng: np.random.Generator) -> Floats:
        return self.situation(rng).root_draws()

    def observations(self) -> tuple[Floats, Floats]:
        leaves, returns = self._seen()
        return self.frontier.features[leaves], returns

    def model(self) -> "SingleTaskGP":
        from gpvoc.gp.model import exact_gp, gp_of  # BoTorch is slow to import

        prior, (leaves, returns) = self.belief.prior, self._seen()
        if not len(leaves):
            return gp_of(prior)
        return exact_gp(
            prior.modules(),
            prior.inputs[leaves],
            returns,
            prior.noise[leaves],
            prior.variance[leaves],
        )

    def _seen(self) -> tuple[Ints, Floats]:
        """The leaf and the return of every rollout through the present frontier."""
        leaf_at = self.frontier.leaf_at
        seen = [
            (leaf_at[edge], value)
            for edges, returns in self.forest.history
            for edge, value in zip(edges, returns, strict=False)
            if edge in leaf_at
        ]
        return np.array([leaf for leaf, _ in seen], np.int64), np.array([v for _, v in seen])

    # For journals

    def line(self, start: Start) -> Line:
        return self.graph.spell(zip(start.route.choices, start.route.outcomes, strict=True))

    def resume(self, line: Line) -> Start:
        return self._open(self._route(line), None)

    def restore(self, past: Past) -> None:
        for result in past.results:
            start = self.resume(result.line)
            self.release(start)
            route, found = start.route, len(result.line)
            if not result.reached:
                route.edges, route.rows = route.edges[:found], route.rows[:found]
            self._take(route, Estimate(result.value))
        if past.results:
            self._revise()

    def _route(self, line: Line) -> Route:
        route = Route.at_root()
        for step in line:
            self.forest.extend(route, *self.graph.locate(route.state, step))
        return route
