"""All that a search knows from one root: its forest, frontier, proofs and belief."""

import math
from dataclasses import dataclass

import numpy as np

from gpvoc import growth
from gpvoc.arrays import Floats, Ints
from gpvoc.dynamics import Dynamics
from gpvoc.errors import ProblemError
from gpvoc.explore import explore
from gpvoc.frontier import Frontier
from gpvoc.gp.belief import Belief, posterior
from gpvoc.gp.evidence import Evidence
from gpvoc.gp.leaf_prior import GivenPrior, LeafPrior
from gpvoc.gp.learning import Hyperparameters, Layout, LearntPrior
from gpvoc.gp.prior import Prior
from gpvoc.graph import Graph, Outcome
from gpvoc.hindsight import Hindsight
from gpvoc.mdp import Action, State
from gpvoc.policies import POLICIES
from gpvoc.policies.base import Situation
from gpvoc.proofs import Proofs
from gpvoc.rollouts import Estimate
from gpvoc.uct import COUNT, MEAN, PENDING, SQUARES, Forest, Route

REVISION_GROWTH = 1.3  # revising at geometric intervals keeps its share of the time constant
EXPLORATION = 1.0  # UCT's constant, in standard deviations of the returns
SURPRISE = 8.0  # a return this many learnt scales out triggers a refit at once
EXPLORING_ROUNDS, LEAST_ROUND = 6, 24


@dataclass(frozen=True)
class Settings:
    """The options of a `Planner` that shape a search."""

    policy: str | None
    depth: int | None
    prior: Prior | None
    exploration: float | None
    lookahead: float


class Spread:
    """Running statistics of the returns."""

    def __init__(self) -> None:
        self.count, self.mean, self._squares = 0, 0.0, 0.0
        self.span = (math.inf, -math.inf)

    def add(self, value: float) -> None:
        self.count += 1
        surprise = value - self.mean
        self.mean += surprise / self.count
        self._squares += surprise * (value - self.mean)
        self.span = (min(self.span[0], value), max(self.span[1], value))

    @property
    def std(self) -> float:
        return math.sqrt(self._squares / max(self.count, 1))


class Knowledge:
    """The knowledge state. The forest is the record; the frontier and belief derive from it.

    Each result updates the belief incrementally. Now and then a revision explores for proofs,
    moves the frontier, refits a learnt prior and rebuilds the belief on them.
    """

    frontier: Frontier

    def __init__(
        self,
        dynamics: Dynamics,
        root: State,
        settings: Settings,
        seed: int,
        earlier: "Knowledge | None" = None,
    ) -> None:
        self.settings, self.dynamics = settings, dynamics
        self.graph = Graph(dynamics, root, seed)
        if not self.graph.actions[0]:
            raise ProblemError(
                f"the root state {root!r} is terminal: there is no action to choose."
            )
        self.forest = Forest(self.graph)
        self.posterior = POLICIES[settings.policy].posterior
        self.learnt: Hyperparameters = earlier.learnt if earlier else Hyperparameters()
        self.spread, self._hindsight = Spread(), Hindsight()
        self.playouts: dict[tuple[int, int], tuple[int, ...]] = {}
        self.proofs: Proofs | None = None
        self.solved = False
        self._history: list[tuple[list[int], list[float]]] = []
        self.steps, self._best_return, self._revise_at = 0, -math.inf, 1
        self._belief: Belief | None = None
        self._layout: Layout | None = None
        if earlier:
            self._inherit(earlier)

        depth = settings.depth if self.posterior else 1
        fixed = growth.fixed_frontier(self.forest, depth) if depth else None
        if not depth and dynamics.exact and dynamics.has_payoff:
            fixed = growth.whole_frontier(self.forest)
        elif not depth and dynamics.exact and settings.lookahead:
            self.proofs = Proofs(self.graph)
        self._grows = fixed is None
        if fixed:
            self.frontier = fixed
        self.revise()

    @property
    def belief(self) -> Belief:
        if self._belief is None:
            evidence = self.evidence()
            self._belief = posterior(self._leaf_prior(evidence), evidence)
        return self._belief

    @property
    def informed(self) -> bool:
        return not self.posterior or self.settings.prior is not None or self.learnt.logs is not None

    @property
    def puzzle(self) -> bool:
        """Whether returns are being kept as proven lower bounds."""
        return self.graph.solitary and self._best_return > -math.inf

    @property
    def exploration(self) -> float:
        if self.settings.exploration is not None:
            return self.settings.exploration
        # While all returns are equal, any constant well above their rounding visits in turn.
        return EXPLORATION * (self.spread.std or abs(self.spread.mean) or 1.0)

    def evidence(self) -> Evidence:
        return Evidence(*self.forest.table[self.frontier.edges].T[[COUNT, MEAN, SQUARES]])

    def observations(self) -> tuple[Ints, Floats]:
        """The leaf and the return of every rollout through the present frontier."""
        leaf_at = self.frontier.leaf_at
        seen = [
            (leaf_at[edge], value)
            for edges, returns in self._history
            for edge, value in zip(edges, returns, strict=False)
            if edge in leaf_at
        ]
        return np.array([leaf for leaf, _ in seen], np.int64), np.array([v for _, v in seen])

    def expectant_belief(self) -> Belief:
        """A copy of the belief that counts on the pending trials."""
        pending = self.forest.table[self.frontier.edges, PENDING].astype(np.int64)
        return self.belief.assuming(np.repeat(np.arange(len(pending)), pending))

    def situation(
        self, belief: Belief | None, budget: int | None, rng: np.random.Generator
    ) -> Situation:
        learnt, span = self.settings.prior is None, self.spread.span
        return Situation(
            self.frontier,
            self.forest,
            belief,
            learnt,
            self.puzzle,
            self.exploration,
            span,
            budget,
            rng,
        )

    def descend(self, leaves: list[int], rng: np.random.Generator) -> list[Route]:
        """For each leaf, the route through it to where its rollout starts."""
        frontier, closed = self.frontier, self.proofs.closed if self.proofs else None
        if len(leaves) == 1:
            route, choice = frontier.route_to(leaves[0]), frontier.sites[leaves[0]][2]
            self.forest.descend(route, choice, self.exploration, rng, closed)
            return [route]
        routes = [frontier.route_to(leaf) for leaf in leaves]
        choices = [frontier.sites[leaf][2] for leaf in leaves]
        self.forest.descend_batch(routes, choices, self.exploration, rng, closed)
        return routes

    def record(self, route: Route, estimate: Estimate) -> list[tuple[int, Outcome]]:
        """Take in a result. Returns its steps if it is a puzzle's best line so far."""
        beyond = len(route.choices) == self.dynamics.max_depth == len(route.edges)
        returns = route.returns(0.0 if beyond else estimate.value, self.dynamics.discount)
        self.forest.record(route, returns)
        self._history.append((route.edges, returns))
        self.spread.add(returns[0])
        self.steps += 1 + len(estimate.line or ())
        if not self.posterior:
            self._belief = None
        elif self._grows and estimate.first_movers is not None:
            moves = self._moves(route)
            # The root action's own rollouts reach the belief directly, and must not count twice.
            first_movers = estimate.first_movers | dict(reversed(moves))
            del first_movers[moves[0][0]]
            self._hindsight.add(returns[0], first_movers)
        for edge, value in zip(route.edges, returns, strict=False):
            leaf = self.frontier.leaf_at.get(edge)
            if leaf is not None and self._belief is not None:
                self._belief.observe(leaf, value)
                if self.settings.prior is None and self.learnt.surprised_by(value, SURPRISE):
                    self._revise_at = 0
        if not (self.graph.solitary and self.dynamics.exact) or estimate.cut:
            return []
        if self.proofs is None:
            if estimate.line:
                self.playouts[route.state, len(route.choices)] = tuple(estimate.line)
            return []
        ended = estimate.line is not None or not self.graph.actions[route.state]
        if not ended or self.frontier.sign * returns[0] <= self._best_return:
            return []
        self._best_return, self._revise_at = self.frontier.sign * returns[0], 0
        return self.graph.follow(0, [*route.choices, *(estimate.line or ())])

    def revise_if_due(self) -> None:
        if self.spread.count >= self._revise_at:
            self.revise()

    def revise(self) -> None:
        self._revise_at = math.floor(self.spread.count * REVISION_GROWTH) + 1
        if self.proofs:
            self._explore(self.proofs)
        if self._grows:
            self.frontier = growth.grown_frontier(self.forest, self.proofs, self._noise_ratio())
            self._layout = None
        if self._grows or self.settings.prior is None:
            self._belief = None
        if self.posterior:
            _ = self.belief  # now, so that looking at a search cannot change what it does next

    def _explore(self, proofs: Proofs) -> None:
        allowance = self.settings.lookahead * self.steps
        visits = self.forest.rows(0, 0)[:, COUNT] + 1
        proofs.update()
        stride = max((allowance - self.graph.fetched) / EXPLORING_ROUNDS, LEAST_ROUND)
        for _ in range(4 * EXPLORING_ROUNDS):
            before = self.graph.fetched
            if proofs.solved or before >= allowance:
                break
            explore(self.graph, proofs, min(before + stride, allowance), visits)
            if self.graph.fetched == before:
                break
            proofs.update()
        self.solved = proofs.solved

    def _noise_ratio(self) -> float:
        if self.settings.prior is None:
            return self.learnt.noise_ratio
        variances = self._belief.prior.variance if self._belief else np.zeros(0)
        return self.settings.prior.noise / variances.mean() if variances.any() else 0.0

    def _leaf_prior(self, evidence: Evidence) -> LeafPrior:
        frontier, given = self.frontier, self.settings.prior
        if not frontier.sites:
            return GivenPrior(Prior.independent(), frontier.features)
        if given is not None:
            given.check_features(frontier.features.shape[1], self.dynamics.problem.feature_names)
            return GivenPrior(given, frontier.features)
        if self._layout is None:
            self._layout = Layout(
                frontier.features,
                frontier.lineage,
                self.dynamics.has_features,
                direct=len(frontier.payoffs) == len(frontier.sites),
            )
        trend = self._trend(evidence) if self._grows else np.zeros(len(frontier.sites))
        self.learnt = self.learnt.refit(self._layout, evidence._replace(mean=evidence.mean - trend))
        return LearntPrior(self.learnt, self._layout, trend)

    def _trend(self, evidence: Evidence) -> Floats:
        """`[m]` how a growing frontier's leaves are expected to differ, before their own rollouts."""
        frontier, graph, usual = self.frontier, self.graph, self.spread.mean
        # A deeper leaf has less left to earn, by about one step's reward a level.
        fall = frontier.mean_reward - (1 - self.dynamics.discount) * usual
        trend = np.zeros(len(frontier.sites))
        for leaf, (state, depth, choice) in enumerate(frontier.sites):
            moves = self._moves(frontier.route_to(leaf))
            moves += [] if choice is None else [(graph.actions[state][choice], graph.sign[state])]
            first = dict(reversed(moves))
            trend[leaf] = (
                sum(self._hindsight.gain(*move, usual) for move in first.items()) - fall * depth
            )
        return trend - np.average(trend, weights=(evidence.counts > 0) + 1e-9)

    def _moves(self, route: Route) -> list[tuple[Action, int]]:
        """Each action on a route, with the sign of its player."""
        graph, states = self.graph, [0, *(outcome.state for outcome in route.outcomes)]
        return [
            (graph.actions[s][k], graph.sign[s])
            for s, k in zip(states, route.choices, strict=False)
        ]

    def _inherit(self, earlier: "Knowledge") -> None:
        """Keep what an earlier root knew of this one's future."""
        self.graph.inherit(earlier.graph)
        there = earlier.graph.find(self.graph.states[0])
        depths = [depth for state, depth in earlier.forest.nodes if state == there]
        if not depths:
            return
        # In a problem with cycles the state may also be the old root; a move was made, though.
        steps = min(depths, key=lambda depth: depth or math.inf)
        moved = self.forest.inherit(earlier.forest, steps)
        for edges, returns in earlier._history:
            kept = [(moved[e], r) for e, r in zip(edges, returns, strict=False) if e in moved]
            if kept:
                self._history.append(([e for e, _ in kept], [r for _, r in kept]))
                if edges[steps:] and edges[steps] in moved:
                    self.spread.add(returns[steps])
